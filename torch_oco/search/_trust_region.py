"""A trust region: boxes that stand in for sets that are unbounded, or far wider than the solution.

The boxed problem is solved by a search of its own. Each side of a box grows tenfold when the point
presses on it, and shrinks if it is never used. The sides thus end up in each entry's own units,
which mirror prox and the level method need. The method ends when the boxed problem is solved with
no side pressed, and what that proves holds as far as the boxes reach.

The players measure all entries alike, so they overlook an entry whose units are far larger than the
others'. A point that they take for stationary is accepted only if it is so in such a box too.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torch_oco.functions import random_like
from torch_oco.maps import VAST, Block
from torch_oco.proofs import Ending, Evidence, Halt, Point, Status
from torch_oco.search._driver import Judge, Method, Search
from torch_oco.search._players import Players

# Unless they meet a kink, the players get so many rounds on an unbounded set, in which most smooth
# problems are solved.
_PATIENCE = 300
# A side starts at this multiple of its entry or unit, and changes by this factor.
_GROWTH = 10.0
# A point presses on a side when it is within this share of the half-width.
_PRESSED = 0.1
# A bounded set that is wider than its solution by less than this factor costs few digits.
_SNUG = 300
# A unit changes the value by at least this many times the gap that is asked for. In a box too small
# for that, as around a point stuck beside 0, every point would pass for optimal.
_MARKED = 1e3
# Slopes are sampled at so many points around x, and the units refined at most so often.
_SAMPLES, _REFINEMENTS = 3, 8


class TrustBox:
    """A box within the set of `whole`, which follows a point."""

    def __init__(self, whole: Block, point: Tensor, units: Tensor) -> None:
        self._whole, self._center, self._units = whole, point, units
        self._halves = _GROWTH * point.abs().maximum(units)
        self._place()

    @property
    def vast(self) -> bool:
        return bool(self._halves.max() > VAST)

    def clearance(self, point: Tensor) -> float:
        """How far every entry of `point` can move before it meets a side that is not the set's."""
        return float(self._slack(point).min())

    def follow(self, point: Tensor, units: Tensor | None, shrink: bool) -> bool:
        """Move to `point` if a side is pressed or too short, or with `shrink` too long."""
        units = self._units = self._units if units is None else units
        pressed = self._slack(point) < _PRESSED * self._halves.maximum(units / _GROWTH)
        loose = (point.abs().maximum(units) < self._halves / _GROWTH**2) & shrink
        if not pressed.any() and not loose.any():
            return False
        factors = torch.where(pressed, _GROWTH, torch.where(loose, 1 / _GROWTH, 1.0))
        self._center, self._halves = point, (self._halves * factors).maximum(units)
        self._place()
        return True

    def widen(self) -> None:
        self._halves = self._halves * _GROWTH
        self._place()

    def _place(self) -> None:
        center, halves = self._center, self._halves
        self.block = self._whole.within(center - halves, center + halves, center)

    def _slack(self, point: Tensor) -> Tensor:
        (low, high), (least, most) = (b.geometry.ranges(point) for b in (self.block, self._whole))
        below = (point - low).where(low > least, torch.inf)
        return below.minimum((high - point).where(high < most, torch.inf))


class TrustRegion(Method):
    """Takes over from players who are slow or doubtful, once `solver` has had its turn.

    Args:
        players: Those on the whole sets.
        solver: A method that goes first if it applies.
        judge: That of the whole problem.
        blocks: The problem's variables.
        places: Those of them that may be boxed.
    """

    decisive = True

    def __init__(
        self,
        players: Players,
        solver: Method,
        judge: Judge,
        blocks: Sequence[Block],
        places: Sequence[int],
    ) -> None:
        self._players, self._solver, self._judge, self._blocks = players, solver, judge, blocks
        self._places = places
        self.boxes: dict[int, TrustBox] = {}
        self._inner: Search | None = None

    def forecast(self) -> float:
        players, unbounded = self._players, {b for b, z in enumerate(self._blocks) if not z.bounded}
        crawling = players.rounds >= _PATIENCE or (players.rounds and players.game.nonsmooth)
        slow = unbounded and crawling and not players.halt
        doubtful = players.halt in (Halt.STALLED, Halt.ROUNDING, Halt.STATIONARY)
        if not (slow or doubtful) or self._solver.forecast() < math.inf:
            return math.inf
        boxable = {b for b in self._places if self._blocks[b].boxable}
        return players.forecast() if boxable and unbounded <= boxable else math.inf

    def advance(self) -> Iterator[None]:
        point = self._best()
        for b in self._places:
            if (block := self._blocks[b]).boxable:
                units = self._units(b, point)
                size = float((point[b].abs() + units).norm())
                if not block.bounded or block.width >= (_SNUG * size) ** 2:
                    self.boxes[b] = TrustBox(block, point[b], units)
        if not self.boxes or (self._players.halt is Halt.STATIONARY and self._confirmed(point)):
            self.halt = self._players.halt
        moved = True
        while not (self.halt or self._judge.verdict()):
            if moved:
                inner = self._inner = self._boxed(self._boxed_blocks(self._blocks), point)
                earlier, next_look = self.rounds, _PATIENCE // 3
            ending = None
            while not ending and inner.rounds < next_look:
                yield
                ending = inner.advance()
                self.rounds = earlier + inner.rounds
            next_look, point = 2 * next_look, self._carry_over()
            moved = self._move(inner, point, ending)

    def conclude(self) -> None:
        if self._inner:
            self._inner.conclude()
            self._carry_over()

    def _move(self, inner: Search, point: Point, ending: Ending | None) -> bool:
        """Move the boxes if the boxed problem calls for that. Otherwise its halt is this one's."""
        boxes = self.boxes.items()
        vast = any(box.vast for _, box in boxes)
        if ending and ending.status == Status.INFEASIBLE:
            if vast or all(box.clearance(point[b]) == math.inf for b, box in boxes):
                self.halt = Halt.NONE_FEASIBLE
            for _, box in boxes:
                box.widen()
            return True
        if vast:
            self.halt = self._far_out(point)
            return False
        shrink = not ending and inner.rounds > 2 * _PATIENCE
        moves = [box.follow(point[b], self._units(b, point), shrink) for b, box in boxes]
        if not any(moves):
            self.halt = self._settled(inner, point, ending)
        return any(moves)

    def _boxed_blocks(self, blocks: Sequence[Block]) -> list[Block]:
        return [self.boxes[b].block if b in self.boxes else z for b, z in enumerate(blocks)]

    def _confirmed(self, point: Point) -> bool:
        """Whether the players' linearisation leaves at most the target to gain in the boxes."""
        best = self._players.game.best
        boxed = Evidence(self._boxed_blocks(best.blocks), best.record, best.terms)
        return sum(float(boxed.regret(b).sum()) for b in self.boxes) <= self._target(point)

    def _units(self, b: int, point: Point) -> Tensor:
        def slope_at(z: Tensor) -> tuple[Tensor, float] | None:
            return self._slope(b, [*point[:b], self._blocks[b].project(z), *point[b + 1 :]])

        return entry_units(slope_at, point[b], self._target(point))

    @abstractmethod
    def _best(self) -> Point:
        """The best point so far."""

    @abstractmethod
    def _target(self, point: Point) -> float:
        """The gap that is asked for around the value at `point`."""

    @abstractmethod
    def _slope(self, b: int, point: Point) -> tuple[Tensor, float] | None:
        """The field of block `b` at `point` and the size of the value, if both are finite."""

    @abstractmethod
    def _boxed(self, blocks: list[Block], point: Point) -> Search:
        """A search by the players on these smaller sets, from `point`."""

    @abstractmethod
    def _carry_over(self) -> Point:
        """Take over what the boxed search has proved. Returns its best point."""

    def _settled(self, inner: Search, point: Point, ending: Ending | None) -> Halt | None:
        """The halt, if any, when no side is in the way of the boxed search."""
        return ending and (Halt.SOLVED if ending.status == Status.OPTIMAL else inner.halt)

    def _far_out(self, point: Point) -> Halt:
        """The halt when a box has grown as far as float64 can follow."""
        return Halt.ESCAPED


def entry_units(
    slope_at: Callable[[Tensor], tuple[Tensor, float] | None], x: Tensor, target: float
) -> Tensor:
    """For each entry, a move that changes the value as much as x does, and far more than `target`.

    `slope_at` gives the gradient at a point and the size of the value, if both are finite.
    """
    least, generator = _MARKED * target, torch.Generator("cpu").manual_seed(0)
    around = (x * (1 + random_like(x, generator) / 4) for _ in range(_SAMPLES))
    if not (samples := [sample for z in around if (sample := slope_at(z))]):
        return torch.full_like(x, float(x.abs().mean()) or 1.0)
    slope = torch.stack([field.abs() for field, _ in samples]).amax(0)
    level = max(float((slope * x.abs()).mean()) or max(size for _, size in samples), least)
    if not level > 0:
        return torch.full_like(x, float(x.abs().mean()) or 1.0)
    longest = torch.where(slope > 0, level / slope, float(x.abs().mean()) or 1.0)
    units = longest = longest.clamp(max=1e-3 * VAST)
    # A slope may be small only because the entry is at its best. It is then steep a unit away.
    downhill = torch.where(samples[0][0] > 0, -1.0, 1.0)
    for _ in range(_REFINEMENTS):
        try:
            far = slope_at(x + downhill * units)
        except (RuntimeError, ValueError, ArithmeticError):
            # A function may fail so far from where it was meant to be used.
            far = None
        if far is None:
            units = torch.where(units > x.abs(), units / 100, units)
            continue
        refined = (level * units / slope.maximum(far[0].abs())).sqrt().minimum(longest)
        if ((refined / units).log().abs() < math.log(_GROWTH)).all():
            break
        units = refined
    return units
