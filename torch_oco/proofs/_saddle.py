"""The interval around min_x max_y φ(x, y), from linearisations of φ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.maps import Block
from torch_oco.proofs._evidence import Evidence, Point
from torch_oco.proofs._margins import crossed_bounds
from torch_oco.proofs._status import Interval


class Nearby(NamedTuple):
    """Bounds for replies near `point`. At a distance d, each end gives way by its rate times d."""

    point: Point
    interval: Interval
    rates: tuple[float, float]

    def claim(self, side: int, allowed: float) -> tuple[float, float]:
        """A bound on `side`'s replies, `allowed` from the value, and how far out it holds."""
        value, lower, upper = self.interval
        room = allowed - (upper - value if side else value - lower)
        distance = 0.0 if room <= 0 else room / self.rates[side] if self.rates[side] else math.inf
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

    def beyond(self, rooms: Sequence[float]) -> Nearby:
        """What this says of larger sets, which agree with these within `rooms` of `points`.

        By convexity a reply d away gains at most d/room times what one within the room can.
        """
        fall, rise = (self.gap / room if room > 0 else math.inf for room in rooms)
        ends = Interval(self.lower / 2 + self.upper / 2, self.lower, self.upper)
        return Nearby(list(self.points), ends, (fall, rise))

    def _doubt(self, side: int) -> Tensor:
        return self._fields[0][side] + self._fields[1][side]
