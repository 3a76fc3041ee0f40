"""A box around the present point, within which the level method works on unbounded sets too."""

import math

import torch
from torch import Tensor

from torch_oco.maps import VAST, Block, Box, Factor, Geometry, Product, factors_of
from torch_oco.proofs import Evidence, Nearby, Point, Sample, record_of
from torch_oco.search.level import SaddleLevels
from torch_oco.search.saddle._problem import SaddleProblem

# The fence stands this many times the point's own size away, for variables in unlike units.
_WIDTH = 1000.0
# One that is wider still by this factor, as after an early overshoot, costs too many digits.
_LOOSE = 100.0


class Fenced:
    """`problem` with its unbounded sets cut down around `point`, for the level method."""

    def __init__(self, problem: SaddleProblem, point: Point, sample: Sample, gap: float) -> None:
        self._problem, self._centers = problem, point
        self.evaluate, self.importance = problem.evaluate, problem.importance
        pairs = zip(problem.start[1].fields, sample.fields, strict=True)
        self._slopes = [float(first.abs().maximum(now.abs()).max()) for first, now in pairs]
        self._radii = self._radii_at(point, gap)
        self.blocks = list(map(_fenced, problem.blocks, point, self._radii))
        self._proof = problem.proof.within(self.blocks)
        self.weigh(Evidence(self.blocks, record_of(point, sample), 1))
        self._levels = SaddleLevels(
            self, point, sample, lambda: (self._proof.lower, self._proof.upper)
        )

    @staticmethod
    def suits(blocks: list[Block]) -> bool:
        factors = [f for block in blocks for f in factors_of(block.geometry, block.shape)]
        boxes = all(isinstance(f.geometry.map, Box) or _bounded(f) for f in factors)
        return boxes and SaddleLevels.suits([_fenced(b, b.start, 1.0) for b in blocks])

    def loose(self, point: Point, gap: float) -> bool:
        """Whether a fence around `point` would be far smaller than this one."""
        pairs = zip(self._radii_at(point, gap), self._radii, strict=True)
        return any(_LOOSE * new < old for new, old in pairs)

    def weigh(self, evidence: Evidence) -> None:
        self._proof.weigh(evidence)
        self._problem.weigh(Evidence(self._problem.blocks, evidence.record, evidence.terms))

    def spend(self, effort: float, gap: float) -> Nearby | None:
        """Work on. Returns the best pair once it is within `gap` of solving the fenced problem."""
        self._levels.spend(effort, lambda: self._proof.gap <= gap)
        if self._proof.gap > gap:
            return None
        parts = zip(self._radii, self._proof.points, self._centers, strict=True)
        return self._proof.beyond([r - float((z - center).abs().max()) for r, z, center in parts])

    def _radii_at(self, point: Point, gap: float) -> list[float]:
        radii = []
        for block, z, slope in zip(self._problem.blocks, point, self._slopes, strict=True):
            # Within a fence too small to change the value by `gap`, every point would pass.
            marked = min(gap / slope, VAST / _WIDTH**2) if slope else 0.0
            size = max(float(z.abs().max()), marked) or 1.0
            radii.append(math.inf if block.bounded else _WIDTH * size)
        return radii


def _bounded(factor: Factor) -> bool:
    return bool((factor.geometry.radius(torch.zeros(factor.shape)) < VAST).all())


def _fenced(block: Block, center: Tensor, radius: float) -> Block:
    if block.bounded:
        return block
    factors = {}
    for place, factor in enumerate(factors_of(block.geometry, block.shape)):
        if not _bounded(factor):
            own = factor.of(center)
            low, high = factor.geometry.ranges(own)
            box = Box(low.maximum(own - radius), high.minimum(own + radius))
            factor = factor._replace(geometry=Geometry(box))
        factors[str(place)] = factor
    whole = Product(factors) if isinstance(block.map, Product) else factors["0"].geometry.map
    return Block(whole, center, block.name)
