"""The interval around min_x max_y φ(x, y), from linearisations of φ, and what it amounts to."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.maps import Block
from torch_oco.proofs._evidence import Evidence, Point
from torch_oco.proofs._margins import crossed_bounds
from torch_oco.proofs._status import Ending, Halt, Interval, Tolerance, verdict


class Nearby(NamedTuple):
    """Bounds for replies near `point`. At a distance d, each end gives way by its rate times d."""

    point: Point
    interval: Interval
    rates: tuple[float, float]

    def claim(self, side: int, allowed: float) -> tuple[float, float]:
        """A bound on `side`'s replies, `allowed` from the value, and how far out it holds."""
        value, lower, upper = self.interval
        spare = allowed - (upper - value if side else value - lower)
        distance = 0.0 if spare <= 0 else spare / self.rates[side] if self.rates[side] else math.inf
        return value + (allowed if side else -allowed), distance

    def holds_around(self, allowed: float) -> bool:
        """Whether both claims hold as far from the point as that is from the origin."""
        sizes = (float(part.abs().max()) for part in self.point)
        return all(self.claim(side, allowed)[1] > size for side, size in enumerate(sizes))

    def note(self, side: int, allowed: float) -> str | None:
        """`claim` in words, with the printed digits rounded to the safe side."""
        bound, distance = self.claim(side, allowed)
        bound += (1e-9 if side else -1e-9) * abs(bound)
        return (
            f"the {('lower', 'upper')[side]} bound {bound:.10g} is proved only within a distance "
            f"of {0.9 * distance:.2g} from {'xy'[side]}"
            if distance
            else None
        )


class SaddleProof:
    """The best bounds so far. Block 0 minimises, and block 1 maximises.

    Attributes:
        points: x, against which no y earns more than `upper`, and y, against which no x pays less
            than `lower`.
    """

    def __init__(self, name: str, blocks: Sequence[Block], point: Point) -> None:
        self.lower, self.upper = -math.inf, math.inf
        self.points = list(point)
        self._name, self._blocks = name, blocks
        # At a solution the fields are small because terms cancel. A move of either side shows
        # how large those terms are.
        self._fields = [[torch.zeros_like(part) for part in point] for _ in blocks]
        self._scales = [0.0 for _ in blocks]
        #: The size of terms that cancel within φ wherever the point is.
        self.terms = 0.0

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def scale(self) -> float:
        """The size of the terms that φ's value is known to be made of."""
        return sum(self._scales) + self.terms

    def measure(self, side: int, fields: Sequence[Tensor], scale: float) -> None:
        """Note the `fields`, and Σ|field·z|, that were met when `side` moved away."""
        self._fields[side], self._scales[side] = [field.abs() for field in fields], scale

    def margin(self, evidence: Evidence) -> float:
        """The rounding error that φ's value may carry."""
        sizes = sum(float(evidence.size(b).sum()) for b in (0, 1)) + self.scale
        return evidence.noise * (float(evidence.value_sizes) + sizes)

    def weigh(self, evidence: Evidence, sides: Sequence[int] = (0, 1)) -> None:
        """φ(x, ȳ) ≥ mean φ(x, y_t) ≥ mean φ(x_t, y_t) - regret, and the mirror image for x̄.

        Each end uses one side's fields alone. Those of `sides` must be true subgradients.
        """
        value, margin = float(evidence.values), self.margin(evidence)
        for side in sides:
            slack = float(evidence.regret(side, self._doubt(side)).sum()) + margin
            self.accept(side, value + slack if side else value - slack, evidence.point[1 - side])

    def accept(self, side: int, bound: float, opponent: Tensor) -> None:
        """Keep a proven `bound` on how well `side` can do against `opponent`, if it is the best."""
        if side == 0 and bound > self.lower:
            self.lower, self.points[1] = bound, opponent
        elif side == 1 and bound < self.upper:
            self.upper, self.points[0] = bound, opponent
        if self.lower > self.upper:
            assumption = f"{self._name} is convex in x and concave in y"
            raise crossed_bounds(self.lower, self.upper, assumption)

    def nearby(self, evidence: Evidence) -> Nearby:
        """What `evidence` proves around its own point, where a whole set may give no bound."""
        value, margin = float(evidence.values), self.margin(evidence)
        (below, fall), (above, rise) = (evidence.regret_within(b, self._doubt(b)) for b in (0, 1))
        near = Interval(value, value - below - margin, value + above + margin)
        return Nearby(evidence.point, near, (fall, rise))

    def within(self, blocks: Sequence[Block]) -> "SaddleProof":
        """A new proof for the same φ on these smaller sets."""
        inner = SaddleProof(self._name, blocks, self.points)
        inner._fields, inner._scales, inner.terms = self._fields, self._scales, self.terms
        return inner

    def beyond(self, radii: Sequence[float]) -> Nearby:
        """What this says of larger sets, which agree with these within `radii` of `points`.

        By convexity a reply d away gains at most d/radius times what one within the radius can.
        """
        fall, rise = (self.gap / radius if radius > 0 else math.inf for radius in radii)
        ends = Interval(self.lower / 2 + self.upper / 2, self.lower, self.upper)
        return Nearby(list(self.points), ends, (fall, rise))

    def _doubt(self, side: int) -> Tensor:
        return self._fields[0][side] + self._fields[1][side]


class SaddleJudge:
    """Decides when `proof` is good enough, and what to show where a set is unbounded.

    Args:
        proof: The bounds.
        blocks: The sets of x and y.
        tolerance: The gap that is asked for.
        scale: Gives how much φ varies near the latest point.
        least_scale: The least scale around a value of 0.

    Attributes:
        best: The players' best pair, with their own `estimate` of its gap. Until they set it, φ's
            scale is known only at the start, and nothing is judged.
        nearby: Bounds that hold only around a pair, which then stands in for the players' best.
    """

    def __init__(
        self,
        proof: SaddleProof,
        blocks: Sequence[Block],
        tolerance: Tolerance,
        scale: Callable[[], float],
        least_scale: float,
    ) -> None:
        self._proof, self._blocks, self._tolerance = proof, blocks, tolerance
        self._scale, self.least_scale = scale, least_scale
        self.bounded = all(block.bounded for block in blocks)
        self.best: Evidence | None = None
        self.estimate = math.inf
        self.nearby: Nearby | None = None

    def target(self, lower: float, upper: float) -> float:
        scale = max(self._scale(), self.least_scale) if lower <= 0 <= upper else self._scale()
        return self._tolerance.target(lower, upper, scale)

    def verdict(self) -> Ending | None:
        proof = self._proof
        return verdict(proof.gap, self.target(proof.lower, proof.upper)) if self.best else None

    def ending(self, halt: Halt) -> Ending:
        if halt.unbounded and self._proof.gap == math.inf:
            # Programs written for release 0.1 expect this status of an unbounded saddle problem.
            return Ending.uncertified(halt.value)
        ending = Ending.limit((Halt.STALLED if halt.unbounded else halt).value)
        return ending if self.bounded else Ending.uncertified(ending.message)

    def standing(self) -> tuple[float, float]:
        """The gap, proved or else estimated, and its target."""
        lower, upper = self._proof.lower, self._proof.upper
        gap = upper - lower
        if not self.bounded:
            value, error = self._estimated()
            if error < gap:
                gap = max(error, value - upper, lower - value)
                lower, upper = value - gap, value + gap
        return gap, self.target(lower, upper)

    def interval(self) -> tuple[float, float, float]:
        """The value and the two ends to show."""
        lower, upper = self._proof.lower, self._proof.upper
        if self.bounded or self.verdict():
            return lower / 2 + upper / 2, lower, upper
        value = min(max(self._estimated()[0], lower), upper)
        # Against a bounded opponent, the point's own end is all but exactly what it pays.
        for block, end in zip(self._blocks, (lower, upper), strict=True):
            value = end if block.bounded and math.isfinite(end) else value
        return value, lower if self._shows(1) else -math.inf, upper if self._shows(0) else math.inf

    def point(self) -> Point:
        """For each side the point that proves its end, or else the best that was found."""
        best = self.nearby or self.best
        points = best.point if best else self._proof.points
        return [
            block.project((self._proof.points if self._shows(b) else points)[b]).clone()
            for b, block in enumerate(self._blocks)
        ]

    def solved(self, halt: Halt | None) -> bool:
        """Whether the gap is within its target: by proof, or by a search that ran to its end."""
        if self.verdict():
            return True
        settled = halt is not None and (halt.solved or halt in (Halt.ROUNDING, Halt.STALLED))
        gap, target = self.standing()
        if not (settled and gap <= target and self.best):
            return False
        # The players' estimate leaves out rounding, which large terms that cancel make large.
        nearby = self.nearby or self._proof.nearby(self.best)
        return nearby.interval.gap <= 2 * target

    def explained(self, ending: Ending, halt: Halt | None) -> Ending:
        """`ending`, with what does hold if an unbounded set has left an end unproved."""
        if self.bounded or halt is None or halt.unbounded:
            return ending
        wide = [b for b, block in enumerate(self._blocks) if not block.bounded]
        notes = []
        if self.best and self.solved(halt):
            nearby, ends = self.nearby or self._proof.nearby(self.best), self.interval()[1:]
            notes = [nearby.note(b, self.standing()[1]) for b in wide if math.isinf(ends[b])]
        maps = " and ".join(f"{'xy'[b]}_map" for b in wide)
        advice = f"for a proof over the whole set, give {maps} a Ball or a Box around the solution"
        return ending.noting(*notes, advice)

    def _estimated(self) -> tuple[float, float]:
        """The value at the best pair, and how far from solved that pair seems."""
        if self.nearby:
            return self.nearby.interval.value, self.nearby.interval.gap
        return (float(self.best.values), self.estimate) if self.best else (0.0, math.inf)

    def _shows(self, side: int) -> bool:
        """Whether the proof's point for `side` is the one to return, and its end the one to show.

        Against an unbounded opponent a finite end may be a fluke, at a point that is far from best.
        """
        if self._blocks[1 - side].bounded or self.verdict():
            return True
        end = self._proof.lower if side else self._proof.upper
        return abs(end - self._estimated()[0]) <= self.standing()[1]
