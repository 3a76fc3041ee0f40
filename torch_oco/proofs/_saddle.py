"""The interval around min_x max_y φ(x, y), from linearisations of φ."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_oco.maps import Block
from torch_oco.proofs._evidence import Evidence, Point
from torch_oco.proofs._margins import crossed_bounds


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

    def weigh(self, evidence: Evidence) -> None:
        """φ(x, ȳ) ≥ mean φ(x, y_t) ≥ mean φ(x_t, y_t) - regret, and the mirror image for x̄."""
        below, above = (float(evidence.regret(b, self._doubt(b)).sum()) for b in (0, 1))
        value, margin = float(evidence.values), self.margin(evidence)
        self.accept(0, value - below - margin, evidence.point[1])
        self.accept(1, value + above + margin, evidence.point[0])

    def accept(self, side: int, bound: float, opponent: Tensor) -> None:
        """Keep a proven `bound` on how well `side` can do against `opponent`, if it is the best."""
        if side == 0 and bound > self.lower:
            self.lower, self.points[1] = bound, opponent
        elif side == 1 and bound < self.upper:
            self.upper, self.points[0] = bound, opponent
        if self.lower > self.upper:
            assumption = f"{self._name} is convex in x and concave in y"
            raise crossed_bounds(self.lower, self.upper, assumption)

    def nearby(self, evidence: Evidence, side: int, allowed: float) -> tuple[float, float]:
        """A bound for `side` within a distance of its point, where its whole set gives none.

        Returns the bound, which is `allowed` from the evidence's value, and the distance.
        """
        fixed, slope = evidence.regret_within(side, self._doubt(side))
        room = allowed - fixed - self.margin(evidence)
        distance = 0.0 if room <= 0 else room / slope if slope else math.inf
        return float(evidence.values) + (allowed if side else -allowed), distance

    def _doubt(self, side: int) -> Tensor:
        return self._fields[0][side] + self._fields[1][side]
