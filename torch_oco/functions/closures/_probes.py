"""Tests of a closure whose convexity is not proved. They raise, and move no parameter."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oco._modes import plain_modes
from torch_oco.functions import Function, examine, interior, not_convex, random_like, read_closure
from torch_oco.functions.closures._closure import Closure, NotReplayable
from torch_oco.functions.closures._gradients import joined
from torch_oco.functions.closures._kinks import Split, split
from torch_oco.functions.closures._stand_ins import holding
from torch_oco.functions.closures._trace import Feedback, holds_alias
from torch_oco.maps import Block, Sets
from torch_oco.players import Driver

#: For each of a closure's drivers, a tensor for each of its parameters.
Points = Sequence[Sequence[Tensor]]

# Tangents are compared at these shares of a segment, and may miss by this many margins.
_SHARES = (0.0, 0.05, 1.0)
_FORGIVEN = 100
# A segment that may hold a jump is halved this often, after which no bend can hide the jump.
_HALVINGS = 12
# Such a segment stops this share short of the set's edge.
_INSIDE = 0.01


class SideLoss:
    """One driver's loss, with the others held at `points`, as a function of one `block`.

    The loss is the closure, negated if the driver ascends.
    """

    def __init__(self, closure: Closure, side: int, points: Points) -> None:
        self.driver = closure.drivers[side]
        self.name = "-" * self.driver.ascends + closure.name
        self.variable = f"{self.driver.name}'s parameters"
        self._points = [z.detach().double() for group in points for z in group]
        self._free = [
            index
            for index, (parameter, _, _, driver) in enumerate(closure.members())
            if driver is self.driver and parameter.requires_grad and parameter.numel()
        ]
        maps = {str(i): closure.members()[i].geometry.map for i in self._free}
        starts = {str(i): self._points[i] for i in self._free}
        only, *more = maps
        self.sets: Sets = maps if more else maps[only]
        self.start: Any = starts if more else starts[only]
        self.block = Block(self.sets, self.start, self.driver.name)

    def whole(self, point: Tensor) -> list[Tensor]:
        """A tensor for each of the closure's parameters, with `point` for the side's own."""
        return self.placed(self.block.shown(point))

    def placed(self, shown: Any) -> list[Tensor]:
        """`whole`, for a point in the form of `start`."""
        whole = list(self._points)
        parts = shown.values() if isinstance(shown, dict) else [shown]
        for index, part in zip(self._free, parts, strict=True):
            whole[index] = part
        return whole

    def function(self, at: Callable[[list[Tensor]], Tensor]) -> Function:
        """The loss, where `at` gives the closure's value. Any further arguments are ignored."""

        def loss(point: Tensor, *_: Tensor) -> Tensor:
            value = at(self.whole(point))
            return -value if self.driver.ascends else value

        loss.__name__ = self.name
        return Function(loss, self.name)


def probe(closure: Closure, points: Points) -> None:
    """Raise if calls around `points` show a side's loss not to be convex.

    They are made only where nothing is proved, and each time the closure's calls have doubled.
    """
    if closure.convexity == "probed" and closure.calls >= 2 * closure.probed_at:
        calls = closure.calls
        closure.look_for_alias()
        with suppress(NotReplayable):
            _examine(closure, points, closure.at)
        base = [z.detach().double() for group in points for z in group]
        for driver in closure.drivers:
            _compare_tangents(closure, base, driver)
        closure.calls = closure.probed_at = calls


def probe_changing(closure: Closure, points: Points) -> None:
    """`probe` a closure that changes, if its new data may be values taken out of its parameters.

    Any other is not called, since a call may use up data.
    """
    closure.look_for_alias()
    if not (feedback := closure.log.feedback):
        return
    if not closure.fetches:
        try:
            closure.fetches = abs(closure.value() - closure.value()) > 0
        except StopIteration:
            closure.fetches = True
    if not closure.fetches:
        probe(closure, points)
    elif feedback is Feedback.LIKELY:
        closure.give_up(
            f"{closure.name} may use its parameters through NumPy or .item(), which autograd "
            "cannot follow, and it cannot be tested since each call gives another value",
            "use torch operations alone, or choose its data outside it",
        )


def probe_reading(closure: Closure) -> None:
    """`probe` the graph of the latest call, if it is newly unproved. It makes no call."""
    if closure.log.newly_unproved():
        _examine(closure, [driver.parameters for driver in closure.drivers], closure.on_graph)


def split_kinks(closure: Closure, loss: SideLoss) -> Split | None:
    """`loss` as a smooth part and kinks, from a new reading that is checked. None if it is not."""
    log = closure.log
    if log.changed or log.unproved or not (log.reading and log.reading.kinked):
        return None
    calls = closure.calls
    try:
        verdict = examine(loss.function(closure.raw), [loss.block], ["convex"], [loss.variable])
    except NotReplayable:
        return None
    finally:
        closure.calls = calls
    return split(verdict.reading, loss.block.start) if verdict.convexity == "proved" else None


def reads_others(closure: Closure) -> bool:
    """False only if its graph does not read its `others`, and moving them changes no value."""
    if not (others := closure.others):
        return False
    value, reading = read_closure(closure.function, [closure.parameters, others])
    if not reading or reading.curvature(1) != "constant" or holds_alias(closure.function, others):
        return True
    generator = torch.Generator().manual_seed(0)
    moved = [u.detach() + 1e-2 * (1 + u.detach().abs()) * random_like(u, generator) for u in others]
    with holding(others, moved), suppress(ArithmeticError, RuntimeError, ValueError):
        return not torch.equal(closure.function(), value)
    return True


def _examine(closure: Closure, points: Points, at: Callable[[list[Tensor]], Tensor]) -> None:
    with plain_modes(points):
        for side in range(len(points)):
            loss = SideLoss(closure, side, points)
            examine(loss.function(at), [loss.block], ["convex"], [loss.variable])


class _Sample(NamedTuple):
    """One side's loss at a share of a segment."""

    share: float
    value: float
    point: Tensor
    slope: Tensor


def _compare_tangents(closure: Closure, base: Sequence[Tensor], driver: Driver) -> None:
    """Raise if a tangent cuts `driver`'s loss, on segments around the float64 point `base`."""
    generator = torch.Generator().manual_seed(0)
    first, last, ahead, behind = (list(base) for _ in range(4))
    for i, member in enumerate(closure.members()):
        if member.driver is driver and member.parameter.requires_grad and base[i].numel():
            size, geometry = float(base[i].abs().max()) or 1.0, member.geometry
            first[i], last[i] = (interior(geometry, base[i], size, generator) for _ in range(2))
            stride = 4 * max(size, 1.0) * (last[i] - first[i]).sign()
            for end, sign in ((ahead, 1), (behind, -1)):
                end[i] = geometry.project(base[i] + sign * stride).lerp(first[i], _INSIDE)
    seen = [_sample(closure, driver, first, last, share) for share in _SHARES]
    if closure.log.feedback:
        seen += _toward_jump(partial(_sample, closure, driver, behind, ahead))
    for here, there in itertools.permutations(filter(None, seen), 2):
        excess = there.value - here.value - float(here.slope @ (there.point - here.point))
        size = abs(here.value) + abs(there.value)
        size += float(here.slope.abs() @ (here.point.abs() + there.point.abs()))
        if excess < -_FORGIVEN * closure.accuracy().margin(size):
            raise not_convex(closure.name, f"{driver.name}'s parameters", driver.ascends)


def _toward_jump(look: Callable[[float], _Sample | None]) -> list[_Sample]:
    """Halve a segment, and keep each time the half whose rise its slopes explain the less."""
    ends = list(filter(None, map(look, (0.0, 1.0))))
    for _ in range(_HALVINGS if len(ends) == 2 else 0):
        if (middle := look((ends[0].share + ends[1].share) / 2)) is None:
            break
        ends = max([ends[0], middle], [middle, ends[1]], key=_unexplained)
    return ends


def _unexplained(ends: Sequence[_Sample]) -> float:
    a, b = ends
    return abs(b.value - a.value - float((a.slope + b.slope) @ (b.point - a.point)) / 2)


def _sample(
    closure: Closure, driver: Driver, first: Sequence[Tensor], last: Sequence[Tensor], share: float
) -> _Sample | None:
    own = [member.driver is driver for member in closure.members()]
    with holding(closure.parameters, [a.lerp(b, share) for a, b in zip(first, last, strict=True)]):
        if not math.isfinite(closure.value()):
            return None
        tangent = closure.tangent(0)
        point, slope = (joined(list(itertools.compress(p, own))) for p in tangent.in_float64())
    sign = -1 if driver.ascends else 1
    return _Sample(share, sign * tangent.number, point, sign * slope)
