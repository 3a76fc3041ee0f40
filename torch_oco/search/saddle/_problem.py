"""A convex-concave function of two blocks, as the engine and the proof see it."""

import copy
import math
from collections.abc import Sequence

import torch

from torch_oco.functions import (
    Function,
    Perturbation,
    below_tangent,
    examine,
    gradients,
    leaves,
    not_convex,
    random_like,
)
from torch_oco.maps import Block
from torch_oco.proofs import (
    OUTGROWN,
    Evidence,
    Point,
    SaddleProof,
    Sample,
    record_of,
)

_WANTED = ("convex", "concave")
# φ's scale is at most this many times the size of its terms.
_GENEROUS = 100.0


class SaddleProblem:
    """φ as the engine sees it. What its linearisations prove is kept in `proof`.

    Attributes:
        verdict: What is known of φ's convexity.
        start: The first point and its sample.
        swing: How much φ varies near the latest point that was probed.
    """

    def __init__(self, phi: Function, blocks: list[Block], names: Sequence[str] = "xy") -> None:
        self.blocks, self.phi, self._names = blocks, phi, names
        self._generator = torch.Generator().manual_seed(0)
        self.verdict = examine(phi, blocks, _WANTED, names)
        self._perturbations = [
            Perturbation(block.geometry, least=self.verdict.perturbation, seed=b)
            for b, block in enumerate(blocks)
        ]
        point, sample = self.start = self._first_sample()
        self.proof, self._swings = SaddleProof(phi.name, blocks, point), [0.0, 0.0]
        self._whole: SaddleProblem | None = None
        self.measure_terms(sample)
        # A point may drift far along a flat direction, where large terms only cancel.
        self._first_extent = 0.0 if all(block.bounded for block in blocks) else self._extent
        for side in (0, 1):
            self.proof.measure(side, sample.fields, 0.0)
        for side in (0, 1):
            self.probe(point, sample, side)
        if self.verdict.kinked:
            self.weigh_exactly(point)

    @property
    def swing(self) -> float:
        # A probe moves all entries alike, which is vast for those in small units.
        extent = min(self._extent or math.inf, self._first_extent or math.inf)
        return min(sum(self._swings), _GENEROUS * extent)

    def evaluate(self, point: Point, sides: Sequence[int] = (0, 1)) -> Sample | None:
        """φ's linearisation at `point`. Where autograd may mislead, these `sides` are perturbed."""
        point = [self.off_kinks(b, z) if b in sides else z for b, z in enumerate(point)]
        with torch.enable_grad():
            inputs = leaves(point)
            value = self.phi(*inputs)
            if value.numel() != 1:
                raise ValueError(
                    f"{self.phi.name} returned shape {tuple(value.shape)}; return one number"
                )
            down, up = gradients(value.reshape(()), inputs)
        values = value.detach().reshape(1)
        finite = math.isfinite(values + down.sum() + up.sum())
        return Sample([down, -up], values, point) if finite else None

    def off_kinks(self, side: int, point: torch.Tensor) -> torch.Tensor:
        return self._perturbations[side](point) if self.verdict.kinked else point

    def importance(self, point: Point) -> list[torch.Tensor | None]:
        return [None, None]

    def weigh(self, evidence: Evidence, sides: Sequence[int] = (0, 1)) -> None:
        terms, grown = self.proof.terms, _size(evidence.point) > OUTGROWN * self._measured_at
        if grown and (sizes := self.verdict.reading.size(*evidence.point)) is not None:
            self.proof.terms = max(terms, float(sizes.sum()))
        self.proof.weigh(evidence, sides)
        self.proof.terms = terms
        if self._whole:
            self._whole.weigh(Evidence(self._whole.blocks, evidence.record, evidence.terms), sides)

    def within(self, blocks: list[Block], point: Point) -> "SaddleProblem":
        """φ on these smaller sets, from `point`. Its linearisations serve this proof too."""
        inner, point = copy.copy(self), [b.project(z) for b, z in zip(blocks, point, strict=True)]
        inner.blocks, inner.proof, inner._whole = blocks, self.proof.within(blocks), self
        inner.proof.points = list(point)
        inner.start = (point, sample) if (sample := self.evaluate(point)) else inner._first_sample()
        return inner

    def weigh_exactly(self, point: Point) -> None:
        """Prove each end for the opponent's part of `point` itself, which may be a very corner."""
        for side in (0, 1):
            if sample := self.evaluate(point, [side]):
                self.weigh(Evidence(self.blocks, record_of(point, sample), 1), [side])

    def unperturbed(self, side: int, point: torch.Tensor) -> torch.Tensor:
        """`point`, put back on any edge that only a perturbation keeps it off."""
        if not self.verdict.kinked:
            return point
        # One perturbation is at most twice as long as another, and a trust box adds a second.
        return self.blocks[side].project(point.lerp(self._perturbations[side](point), -4.0))

    def measure_terms(self, sample: Sample) -> None:
        """Measure the terms that φ is made of at the sample's point, which may cancel."""
        self._measured_at = _size(sample.point or ())
        if (sizes := self.verdict.reading.size(*sample.point or ())) is not None:
            self._extent = self.proof.terms = float(sizes.sum())
            return
        # Each entry moves in proportion to itself, so this measure does not depend on the units.
        pairs = zip(self.blocks, sample.point or (), strict=True)
        moved = [b.project(z * (1 + random_like(z, self._generator).tanh() / 2)) for b, z in pairs]
        changes = [
            float((field * z).abs().sum())
            for each in filter(None, (sample, self.evaluate(moved)))
            for field, z in zip(each.fields, each.point or (), strict=True)
        ]
        self._extent = sum(changes)

    def probe(self, asked: Point, sample: Sample, side: int) -> None:
        """Move one side at random, to measure φ's scale here and to test its convexity."""
        assert sample.point is not None
        point, moved = sample.point, list(sample.point)
        noise = random_like(point[side], self._generator)
        moved[side] = self.blocks[side].nearby(asked[side], noise)
        if self.verdict.kinked:
            # Not onto an edge, where a perturbation would make a pole finite, and huge.
            moved[side] = moved[side].lerp(point[side], 0.05)
        other = self.evaluate(moved, [side])
        if other is None:
            moved[side] = moved[side].lerp(point[side], 0.5)
            if (other := self.evaluate(moved, [side])) is None:
                return
        moved = other.point or moved
        spans = [a.abs() + b.abs() for a, b in zip(point, moved, strict=True)]
        scale = sum(float((f.abs() * r).sum()) for f, r in zip(other.fields, spans, strict=True))
        self.proof.measure(side, other.fields, scale)
        shift = moved[side] - point[side]
        slopes = ((sample.fields[side] * shift).sum(), (other.fields[side] * shift).sum())
        rise = (other.values - sample.values) * (1 - 2 * side)
        changes = list(other.fields)
        changes[1 - side] = changes[1 - side] - sample.fields[1 - side]
        parts = zip(self.blocks, changes, spans, strict=True)
        swings = [block.swing(field, size) for block, field, size in parts]
        # Beside an edge a slope may be huge and yet add little, as that of a root does.
        swings[side] = min(swings[side], 10 * math.sqrt(shift.numel()) * abs(float(rise)))
        self._swings[side] = sum(swings)
        size = sample.values.abs() + other.values.abs() + scale + self.proof.scale
        if below_tangent(rise, slopes, size):
            # Terms that cancel show in neither values nor slopes, but leave their rounding.
            terms = self.verdict.reading.size(*moved)
            if terms is None or below_tangent(rise, slopes, size + terms.sum()):
                raise not_convex(self.phi.name, self._names[side], concave=bool(side))

    def _first_sample(self) -> tuple[Point, Sample]:
        """The start, drawn toward the sets' centres if φ has no gradient at the start itself."""
        for share in (0.0, 0.5):
            point = [b.start.lerp(b.geometry.center(b.start), share) for b in self.blocks]
            # A perturbation would make a pole finite, and huge.
            plain = self.evaluate(point, ())
            if plain and (sample := self.evaluate(point) if self.verdict.kinked else plain):
                return point, sample
        point = [
            b.nearby(z, random_like(z, self._generator), 0.1)
            for b, z in zip(self.blocks, point, strict=True)
        ]
        if sample := self.evaluate(point):
            return point, sample
        raise ValueError(
            f"{self.phi.name} or its gradient is NaN or infinite at the start and near it; check "
            "the data, and choose sets on which the function is finite"
        )


def _size(point: Sequence[torch.Tensor]) -> float:
    return max(float(part.abs().max()) for part in point)
