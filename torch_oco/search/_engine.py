"""The default engine: restarted mirror prox with a line search, over any number of blocks.

The engine only searches. What is proved comes from the evidence that it hands to the problem, so
it cannot make an interval false. docs/internals.md describes the method.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_oco._precision import EPSILON
from torch_oco.maps import Block
from torch_oco.proofs import Evidence, Mean, Point, Sample, record_of
from torch_oco.search import _tuning
from torch_oco.search._window import Window, unflatten


class Problem(Protocol):
    blocks: list[Block]

    def evaluate(self, point: Point) -> Sample | None:
        """The fields and values at `point`, or None if any of them is not finite."""

    def importance(self, point: Point) -> Sequence[Tensor | None]:
        """How much each copy of each block counts at `point`. None counts each once."""

    def weigh(self, evidence: Evidence) -> None:
        """Take from `evidence` whatever it proves."""


class _Round(NamedTuple):
    played: Point
    sample: Sample
    following: Point
    error: float
    #: For each block, the squared lengths of its first move and of the correction to it.
    there: list[float]
    back: list[float]


class _Epoch:
    """The rounds since the last restart."""

    def __init__(self, start: Point, score: float, entries: int) -> None:
        self.start, self.score = start, score
        self.mean, self.bundle = Mean(), Window(_tuning.BUNDLE, entries)
        self.errors, self.erred = 0.0, False
        self.there, self.back = [0.0] * len(start), [0.0] * len(start)
        self.mixed_at = 0
        self.scores: list[tuple[int, float]] = []

    def add(self, trial: _Round, record: Tensor, step: float) -> None:
        self.mean.add(record, step)
        self.errors += trial.error
        self.erred |= trial.error > 0
        self.there = [a + b for a, b in zip(self.there, trial.there, strict=True)]
        self.back = [a + b for a, b in zip(self.back, trial.back, strict=True)]


class Engine:
    """Block b steps by `step`·`step_scales[b]`.

    Attributes:
        best: The best of the latest check's candidates.
        score: Its estimated gap, which stays finite on unbounded sets.
        nonsmooth: Whether kinks have been met, so that the line search is off.
        stuck: Why no further round can help, once that is so.
    """

    def __init__(self, problem: Problem, point: Point, sample: Sample) -> None:
        self._problem, self._blocks = problem, problem.blocks
        self.point, self.sample = point, sample
        self.step_scales = [block.width for block in self._blocks]
        self.rounds = self.checks = 0
        self._interval = self._next_check = _tuning.CHECK_EVERY
        self.nonsmooth = False
        self.stuck: str | None = None
        self.step = 1 / (self._steepness(sample.fields) or 1.0)
        self._growth = 2.0
        self._highest = self._cleared = 0.0
        self._extrapolated_well = False
        self._drift: float | None = None
        self.best = self._at(point, sample)
        self.score = self._score(self.best)
        self._trail = Window(_tuning.EXTRAPOLATION_MEMORY, 2 * sum(part.numel() for part in point))
        self._epoch = _Epoch(point, self.score, len(self.best.record))
        problem.weigh(self.best)

    def advance(self) -> bool:
        """Play one round. Returns whether it ended with a check."""
        for attempt in range(_tuning.HALVINGS):
            trial = self._try()
            allowed = _tuning.WILD * self.step * self._epoch.score if self.nonsmooth else 0.0
            sound = trial is not None and trial.error <= allowed
            if trial and sound and (sample := self._problem.evaluate(trial.following)):
                self._accept(trial, sample)
                break
            self._shrink(None if sound else trial, gently=attempt == 0 and not self.nonsmooth)
        else:
            self.stuck = "the function or its gradient is not finite next to the point reached"
        self.rounds += 1
        if self.rounds < self._next_check and not self.stuck:
            return False
        # Checks thin out as the run grows, which delays its end by a few percent at most.
        self._interval = _tuning.CHECK_EVERY * min(
            1 + self.rounds // _tuning.THINNING, _tuning.SPARSEST
        )
        self._next_check = self.rounds + self._interval
        self.checks += 1
        self.certify()
        if any(block.escaped(z) for block, z in zip(self._blocks, self.best.point, strict=True)):
            self.stuck = "the point grows without bound, so there may be no solution"
        if not self.stuck and self._time_to_restart():
            self._restart()
        return True

    def certify(self) -> None:
        """Hand the problem the last point, the epoch's mean and a combination of recent rounds."""
        if not self._epoch.mean.terms:
            return
        candidates = [self._at(self.point, self.sample), self.mean()]
        self._drift = None
        if combined := self._mixture() if self.nonsmooth else self._extrapolation():
            candidates.append(combined)
        for candidate in candidates:
            self._problem.weigh(candidate)
        scores = [self._score(candidate) for candidate in candidates]
        self.score = min(scores)
        self.best = candidates[scores.index(self.score)]
        self._extrapolated_well = self.score < _tuning.GOOD_EXTRAPOLATION * min(
            *scores[:2], self._epoch.score
        )

    def adopt(self, point: Point) -> None:
        """Restart from a point that was found elsewhere, if it scores better."""
        if sample := self._problem.evaluate(point):
            candidate = self._at(point, sample)
            if (score := self._score(candidate)) < self.score:
                self.best, self.score = candidate, score
                self._restart()

    def spare_effort(self) -> float:
        """How many rounds' worth of work a level method deserves after a check."""
        if self.nonsmooth:
            return self._interval * _tuning.LEVEL_SHARE
        return (
            self._interval / _tuning.LEVEL_SHARE if self.rounds >= _tuning.LEVEL_PATIENCE else 0.0
        )

    def mean(self) -> Evidence:
        """The mean since the last restart, or what that restart began from."""
        mean = self._epoch.mean
        return Evidence(self._blocks, mean.record(), mean.terms) if mean.terms else self.best

    def regret(self) -> float:
        """The blocks' summed regret since the last restart, each copy by its importance."""
        mean = self.mean()
        counted = enumerate(self._counted(mean.point))
        return sum(float(_total(mean.regret(b), count)) for b, (_, count) in counted)

    def guarantee(self) -> float | None:
        """Proposition 2's bound on the summed regret since the last restart, on bounded sets."""
        epoch = self._epoch
        if not epoch.mean.terms or not all(block.bounded for block in self._blocks):
            return None
        starts = zip(self._blocks, epoch.start, self.step_scales, strict=True)
        width = sum(block.farthest(start) / (2 * scale) for block, start, scale in starts)
        return (width + max(epoch.errors, 0.0)) / epoch.mean.weight

    # One round.

    def _try(self) -> _Round | None:
        played = self._moved(self.sample)
        sample = self._problem.evaluate(played)
        if sample is None:
            return None
        following = self._moved(sample)
        terms = []
        for b, (block, count) in enumerate(self._counted(played)):
            correction = played[b] - following[b]
            gain = block.geometry.sum((sample.fields[b] - self.sample.fields[b]) * correction)
            terms.append(_total(gain, count))
            terms.append(_squares(block.measured(played[b] - self.point[b]), count))
            terms.append(_squares(block.measured(correction), count))
        numbers = torch.stack(terms).tolist()
        gains, there, back = numbers[0::3], numbers[1::3], numbers[2::3]
        # Proposition 2's error term, before it is loosened by Cauchy-Schwarz.
        travel = sum(
            (a + b) / (2 * r) for a, b, r in zip(there, back, self.step_scales, strict=True)
        )
        return _Round(played, sample, following, self.step * sum(gains) - travel, there, back)

    def _moved(self, sample: Sample) -> Point:
        parts = zip(self._blocks, self.point, sample.fields, self.step_scales, strict=True)
        return [block.move(z, field, self.step * scale) for block, z, field, scale in parts]

    def _accept(self, trial: _Round, sample: Sample) -> None:
        record = record_of(trial.played, trial.sample)
        self._epoch.add(trial, record, self.step)
        parts = zip(self._blocks, self.point, trial.following, self.step_scales, strict=True)
        residual = [b.measured(old - new) / (self.step * scale) for b, old, new, scale in parts]
        if self.nonsmooth:
            self._epoch.bundle.add(record, residual)
        else:
            self._trail.add(record[: sum(z.numel() for z in self.point)].clone(), residual)
            self.step *= self._growth if trial.error else 1.0
        self.point, self.sample = trial.following, sample

    def _shrink(self, erring: _Round | None, gently: bool) -> None:
        """Cut the step, unless it is collapsing at a kink, where that cannot help."""
        if erring and not self.nonsmooth:
            self._highest, self._cleared = (
                max(self._highest, self.step),
                max(self._cleared, self.step),
            )
            if self.step < _tuning.SUSPECT * self._cleared:
                self._cleared = self.step
                if self.step < _tuning.COLLAPSED * self._highest or self._crosses_kink(erring):
                    self.nonsmooth = self._epoch.erred = True
                    self.step = min(self._highest, self.step / _tuning.SUSPECT)
        self.step *= _tuning.BACKOFF if gently and self._growth == _tuning.GROWTH else 0.5
        self._growth = _tuning.GROWTH

    def _crosses_kink(self, trial: _Round) -> bool:
        """Whether much of the field's change over the move lies within one eighth of it."""

        def jump(ends: Sequence[tuple[Point, Sample]]) -> float:
            pairs = zip(ends[0][1].fields, ends[1][1].fields, strict=True)
            return self._steepness([new - old for new, old in pairs])

        ends = [(self.point, self.sample), (trial.played, trial.sample)]
        whole = jump(ends)
        for _ in range(3):
            middle = [a.lerp(b, 0.5) for a, b in zip(ends[0][0], ends[1][0], strict=True)]
            if (sample := self._problem.evaluate(middle)) is None:
                return False
            ends = max([ends[0], (middle, sample)], [(middle, sample), ends[1]], key=jump)
        return jump(ends) > 0.4 * whole

    # Checks and restarts.

    def _extrapolation(self) -> Evidence | None:
        flat = self._trail.extrapolate(self._metric()) if len(self._trail) > 2 else None
        if flat is None:
            return None
        point = self._projected(unflatten(flat, self.point))
        sample = self._problem.evaluate(point)
        return self._at(point, sample) if sample else None

    def _mixture(self) -> Evidence | None:
        epoch = self._epoch
        if len(epoch.bundle) < 2 or epoch.mean.terms - epoch.mixed_at < len(epoch.bundle) / 3:
            return None
        epoch.mixed_at = epoch.mean.terms
        mixed = epoch.bundle.mix(self._metric())
        travel = diameter = 0.0
        for b, (block, count) in enumerate(self._counted(self.point)):
            moved = block.measured(self.point[b] - epoch.start[b])
            travel += float(_squares(moved, count)) / self.step_scales[b]
            diameter += block.width / self.step_scales[b]
        residual = min(math.sqrt(travel) / epoch.mean.weight, mixed[1] if mixed else math.inf)
        self._drift = residual * math.sqrt(diameter)
        return Evidence(self._blocks, mixed[0], len(epoch.bundle)) if mixed else None

    def _time_to_restart(self) -> bool:
        long = self._epoch.mean.terms >= _tuning.LONGEST_EPOCH * self.rounds
        if not (self.nonsmooth and self._epoch.erred):
            return (
                long
                or self._extrapolated_well
                or self.score <= _tuning.ENOUGH_DECAY * self._epoch.score
            )
        if self._drift is None:
            return False
        # At kinks the score has two parts: the drift, which longer steps cure, and the scatter of
        # the points, which shorter steps cure. Keep them alike.
        scatter = self.score - self._drift
        epoch = self._epoch
        halfway = [score for terms, score in epoch.scores if terms <= epoch.mean.terms / 2]
        epoch.scores.append((epoch.mean.terms, self.score))
        stalled = bool(halfway) and self.score > _tuning.SCATTERING * halfway[-1]
        if self._drift < (4 if stalled else 0.5) * scatter:
            self.step /= 3
            return True
        if long and self._drift > 4 * scatter:
            self.step *= 2
        return long

    def _restart(self) -> None:
        point = self._projected(self.best.point)
        if sample := self._problem.evaluate(point):
            self.point, self.sample = point, sample
            self._problem.weigh(self._at(point, sample))
        self._rebalance()
        self.nonsmooth = self.nonsmooth and self._epoch.erred
        self._epoch = _Epoch(self.point, self.score, len(self.best.record))

    def _rebalance(self) -> None:
        """Give longer steps to the blocks whose first moves needed the least correction."""
        moves = enumerate(zip(self._epoch.there, self._epoch.back, strict=True))
        strain = {b: math.log(max(back / there, 1e-12)) / 2 for b, (there, back) in moves if there}
        for b, own in strain.items():
            factor = math.exp(sum(strain.values()) / len(strain) - own)
            self.step_scales[b] *= min(
                max(factor, 1 / _tuning.LARGEST_REBALANCE), _tuning.LARGEST_REBALANCE
            )

    # Measures on the product of the blocks.

    def _score(self, evidence: Evidence) -> float:
        score = scatter = 0.0
        for b, (block, count) in enumerate(self._counted(evidence.point)):
            size = float(torch.linalg.vector_norm(block.measured(evidence.point[b])))
            radius = max(size, math.sqrt(block.width))
            score += float(
                _total(_shortfall(evidence, b, self.step * self.step_scales[b], radius), count)
            )
            if evidence.terms > 1:
                scatter += float(_total(evidence.scatter(b), count))
        # Uncertain constraints are not monotone, so scatter can be negative. That is no merit.
        score += abs(scatter)
        return max(score, 0.0) if math.isfinite(score) else math.inf

    def _steepness(self, fields: Sequence[Tensor]) -> float:
        parts = zip(self._counted(self.point), fields, self.step_scales, strict=True)
        squares = (r * float(_total(b.steepness(f).square(), count)) for (b, count), f, r in parts)
        return math.sqrt(sum(squares))

    def _metric(self) -> Tensor:
        """The factors that make the Euclidean norm of a flat residual its dual norm."""
        parts = []
        for (block, count), z, r in zip(
            self._counted(self.point), self.point, self.step_scales, strict=True
        ):
            factors = torch.full_like(block.measured(z), math.sqrt(r))
            parts.append(
                (factors if count is None else factors * count[..., None].sqrt()).flatten()
            )
        return torch.cat(parts)

    def _counted(self, point: Point) -> list[tuple[Block, Tensor | None]]:
        return list(zip(self._blocks, self._problem.importance(point), strict=True))

    def _projected(self, point: Point) -> Point:
        return [block.project(part) for block, part in zip(self._blocks, point, strict=True)]

    def _at(self, point: Point, sample: Sample) -> Evidence:
        return Evidence(self._blocks, record_of(point, sample), 1)


def _total(per_copy: Tensor, count: Tensor | None) -> Tensor:
    return (per_copy if count is None else per_copy * count).sum()


def _squares(rows: Tensor, count: Tensor | None) -> Tensor:
    return rows.square().sum() if count is None else _total(rows.square().sum(-1), count)


def _shortfall(evidence: Evidence, index: int, step: Tensor | float, radius: float) -> Tensor:
    """A block's regret less its scatter; on an unbounded set, an estimate within `radius`."""
    block, point, field = evidence.blocks[index], evidence.point[index], evidence.fields[index]
    geometry = block.geometry
    inner = geometry.sum(field * point)
    if block.bounded:
        return inner + geometry.support(-field)
    moved = block.move(point, field, step)
    # Far from the origin a short move can be lost to rounding, which must not pass for rest.
    move = (point - moved).abs() + EPSILON * point.abs()
    slope: Tensor = torch.linalg.vector_norm(block.measured(move / step), dim=-1)
    return inner - geometry.sum(field * moved) + radius * slope
