"""The search for a saddle point of any convex-concave function of two blocks."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from torch_oco.functions import (
    Function,
    Nudge,
    below_tangent,
    examine,
    gradients,
    leaves,
    not_convex,
    random_like,
)
from torch_oco.maps import Block
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.proofs import (
    AT_ROUNDING,
    Ending,
    Evidence,
    Point,
    SaddleProof,
    Sample,
    Tolerance,
    verdict,
)
from torch_oco.search._engine import Engine
from torch_oco.search.level import SaddleLevels

SIDES = ("min_player", "max_player")
_WANTED = ("convex", "concave")
# Around a value of 0, the problem's scale is at least this share of its scale at the start.
_START_SHARE = 1e-3
# With no proof to be had, the search goes on until its own estimate is this share of the target.
_ESTIMATE_SHARE = 0.01


class SaddleProblem:
    """φ as the engine sees it. What its linearisations prove is kept in `proof`.

    Attributes:
        verdict: What is known of φ's convexity.
        start: The first point and its sample.
        swing: How much φ varies near the latest point that was probed.
    """

    def __init__(self, phi: Function, blocks: list[Block], names: Sequence[str] = "xy") -> None:
        self.blocks, self._phi, self._names = blocks, phi, names
        self._generator = torch.Generator().manual_seed(0)
        self.verdict = examine(phi, blocks, _WANTED, names)
        self._nudges = [
            Nudge(block.geometry, least=self.verdict.nudge, seed=b)
            for b, block in enumerate(blocks)
        ]
        point, sample = self.start = self._first_sample()
        self.proof, self._swings = SaddleProof(phi.name, blocks, point), [0.0, 0.0]
        self.measure_terms(sample)
        for side in (0, 1):
            self.proof.measure(side, sample.fields, 0.0)
        for side in (0, 1):
            self.probe(sample, side)

    @property
    def swing(self) -> float:
        return sum(self._swings)

    def evaluate(self, point: Point, sides: Sequence[int] = (0, 1)) -> Sample | None:
        """φ's linearisation at `point`. Where autograd may mislead, these `sides` are nudged."""
        if self.verdict.kinked:
            point = [self._nudges[b](z) if b in sides else z for b, z in enumerate(point)]
        with torch.enable_grad():
            inputs = leaves(point)
            value = self._phi(*inputs)
            if value.numel() != 1:
                raise ValueError(
                    f"{self._phi.name} returned shape {tuple(value.shape)}; return one number"
                )
            down, up = gradients(value.reshape(()), inputs)
        values = value.detach().reshape(1)
        finite = math.isfinite(values + down.sum() + up.sum())
        return Sample([down, -up], values, point) if finite else None

    def importance(self, point: Point) -> list[torch.Tensor | None]:
        return [None, None]

    def weigh(self, evidence: Evidence) -> None:
        self.proof.weigh(evidence)

    def measure_terms(self, sample: Sample) -> None:
        """Tell the proof how large the terms are that cancel within φ at the sample's point."""
        if (sizes := self.verdict.reading.size(*sample.point or ())) is not None:
            self.proof.terms = float(sizes.sum())

    def probe(self, sample: Sample, side: int) -> None:
        """Move one side at random, to measure φ's scale here and to test its convexity."""
        assert sample.point is not None
        point, moved = sample.point, list(sample.point)
        noise = random_like(point[side], self._generator)
        moved[side] = self.blocks[side].nearby(point[side], noise)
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
            raise not_convex(self._phi.name, self._names[side], concave=bool(side))

    def _first_sample(self) -> tuple[Point, Sample]:
        """The start, drawn toward the sets' centres if φ has no gradient at the start itself."""
        for share in (0.0, 0.5):
            point = [b.start.lerp(b.geometry.center(b.start), share) for b in self.blocks]
            if sample := self.evaluate(point):
                return point, sample
        point = [
            b.nearby(z, random_like(z, self._generator), 0.1)
            for b, z in zip(self.blocks, point, strict=True)
        ]
        if sample := self.evaluate(point):
            return point, sample
        raise ValueError(
            f"{self._phi.name} or its gradient is NaN or infinite at the start and near it; check "
            "the data, and choose sets on which the function is finite"
        )


class SaddleSearch:
    """The engine on a `SaddleProblem`, as the run loop sees it. `earlier` rounds were resumed."""

    def __init__(self, problem: SaddleProblem, tolerance: Tolerance, earlier: int = 0) -> None:
        self._problem, self._tolerance, self._earlier = problem, tolerance, earlier
        self._proof, self._first_swing = problem.proof, problem.swing
        self._bounded = all(block.bounded for block in problem.blocks)
        self._levels: SaddleLevels | None = None
        self._engine = Engine(problem, *problem.start)
        self.method = "players"

    @property
    def rounds(self) -> int:
        return self._earlier + self._engine.rounds

    def advance(self) -> Ending | None:
        engine, problem, proof = self._engine, self._problem, self._proof
        if not engine.advance():
            return None
        problem.probe(engine.sample, engine.checks % 2)
        if not engine.checks & (engine.checks - 1):
            problem.measure_terms(engine.sample)
        if SaddleLevels.suits(problem.blocks) and (effort := engine.spare_effort()):
            self._levels = self._levels or SaddleLevels(
                problem, engine.point, engine.sample, lambda: (proof.lower, proof.upper)
            )
            self._levels.spend(effort, self._verdict)
        return self._verdict()

    def conclude(self) -> Ending | None:
        self._engine.certify()
        return self._verdict()

    def interval(self) -> tuple[float, float, float]:
        lower, upper = self._proof.lower, self._proof.upper
        if self._bounded:
            return lower / 2 + upper / 2, lower, upper
        value = min(max(float(self._engine.best.values), lower), upper)
        return (
            value,
            lower if self._proves(1) else -math.inf,
            upper if self._proves(0) else math.inf,
        )

    def standing(self) -> tuple[float, float]:
        lower, upper = self._proof.lower, self._proof.upper
        gap, scale = upper - lower, self._problem.swing
        if not self._bounded and self._engine.score < gap:
            value = float(self._engine.best.values)
            gap = max(self._engine.score, value - upper, lower - value)
            lower, upper = value - gap, value + gap
        if lower <= 0 <= upper:
            scale = max(scale, _START_SHARE * self._first_swing)
        return gap, self._tolerance.target(lower, upper, scale)

    def snapshot(self) -> Snapshot:
        engine = self._engine
        snapshot = Snapshot(interval_scalars("game", *self.interval()))
        snapshot.scalars["game/guarantee"] = engine.guarantee()
        for b, name in enumerate(SIDES):
            snapshot.scalars[f"{name}/regret"] = float(engine.mean().regret(b).sum())
            snapshot.scalars[f"{name}/step_size"] = engine.step * engine.step_scales[b]
            snapshot.histograms[f"{name}/strategy"] = [engine.point[b]]
        return snapshot

    def state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "point": self.point()}

    def point(self) -> Point:
        """For each side the point that proves its end, or else the best that was found."""
        sources = (
            self._proof.points if self._proves(b) else self._engine.best.point for b in (0, 1)
        )
        pairs = enumerate(zip(self._problem.blocks, sources, strict=True))
        return [block.project(source[b]).clone() for b, (block, source) in pairs]

    def solved(self) -> bool:
        """Whether the search's own estimate of the gap, proved or not, is within the target."""
        estimate, target = self.standing()
        return estimate <= target and not self._engine.stuck

    def explained(self, ending: Ending) -> Ending:
        """`ending`, with what does hold if an unbounded set has left an end unproved."""
        if self._certified():
            return ending
        notes, target = [], self.standing()[1]
        for side, block in enumerate(self._problem.blocks):
            if block.bounded or self._engine.stuck:
                continue
            name, (bound, distance) = (
                "xy"[side],
                self._proof.nearby(self._engine.best, side, target),
            )
            if distance > 0:
                notes.append(
                    f"no {name} within a distance of {distance:.2g} of this one gives "
                    f"{('less', 'more')[side]} than {bound:.10g}"
                )
        wide = " and ".join(f"{b.name[0]}_map" for b in self._problem.blocks if not b.bounded)
        advice = f"for a proof at any distance, give {wide} a Ball or a Box around the solution"
        return Ending.uncertified(ending.message).noting(*notes, advice)

    def _proves(self, side: int) -> bool:
        """Whether the proof's point for `side` is the one to return, and its end the one to show.

        Against an unbounded opponent a finite end may be a fluke, at a point that is far from best.
        """
        if self._problem.blocks[1 - side].bounded or self._certified():
            return True
        end = self._proof.lower if side else self._proof.upper
        return abs(end - float(self._engine.best.values)) <= self.standing()[1]

    def _certified(self) -> bool:
        return self._bounded or self._proof.gap <= self.standing()[1]

    def _verdict(self) -> Ending | None:
        (estimate, target), engine = self.standing(), self._engine
        if ending := verdict(self._proof.gap, target):
            return ending
        if engine.stuck:
            return Ending.limit(engine.stuck)
        if not self._bounded and estimate <= _ESTIMATE_SHARE * target:
            return Ending.uncertified("the point looks stationary")
        return AT_ROUNDING if engine.score <= 0.01 * self._proof.margin(engine.best) else None
