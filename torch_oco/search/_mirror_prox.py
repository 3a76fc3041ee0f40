"""The solvers' players: restarted mirror prox with a line search, over any number of blocks.

It is the paper's Algorithm 2 in the Euclidean geometry, whatever the maps are; boxes are scaled by
their widths and ellipsoids by their axes. It is written apart from `OnlineMirrorProx` because a
line search must be able to take a round back, which an online player may not.

- The step is cut until Proposition 2's error term is not positive, and grows 3% a round.
- Every 10 to 40 rounds a check hands the problem the last point, the mean, and an Anderson
  extrapolation. It restarts from the best when that has gained enough, and then rebalances the
  blocks' steps.
- When the step collapses at a kink, the line search is turned off and the bounds come from mixtures
  of recent gradients. That converges like 1/T.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_oco._precision import EPSILON
from torch_oco.maps import Block
from torch_oco.proofs import Evidence, Halt, Mean, Point, Sample, record_of

#: Rounds between checks. A check costs about three rounds.
CHECK_EVERY = 10
# After each so many rounds the checks thin out, by at most the second number. That delays the end
# of a long run by a few percent.
_THINNING, _SPARSEST = 200, 4
# The step grows by this factor each round, slowly enough that few rounds are refused.
_GROWTH = 1.03
# A refused step is cut by this factor, since it was probably only just too long. Then it halves.
_BACKOFF = 0.8
# So many halvings reach the bottom of float64, so the function must be to blame.
_HALVINGS = 200
# Restart when the score has fallen to this share of the last restart's, or when the epoch is the
# second share of all rounds. PDLP's restarts use like figures.
_ENOUGH_DECAY, _LONGEST_EPOCH = 0.3, 0.36
# Restart from an extrapolation that scores below this share of the other candidates.
_GOOD_EXTRAPOLATION = 0.9
# A restart changes a block's step by at most this factor, so that the balance cannot oscillate.
_LARGEST_REBALANCE = 1.5
# Rounds kept for Anderson's extrapolation, and for a mixture of gradients at kinks. Either costs
# the square of its number.
_EXTRAPOLATION_MEMORY, _BUNDLE = 64, 256
# A kink is looked for whenever the step has fallen to the first share, and assumed at the second.
_SUSPECT, _COLLAPSED = 1e-2, 1e-10
# At kinks every round errs, so one is refused only if it errs by this many times the score.
_WILD = 20.0
# Drift alone would halve the score as an epoch doubles. Above this share, the points scatter.
_SCATTERING = 0.6
# The most numbers that either keeps, and the ridge on the extrapolation's normal equations.
_MOST_ENTRIES, _DAMPING = 1 << 22, 1e-12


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
        self.mean, self.bundle = Mean(), _Window(_BUNDLE, entries)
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


class MirrorProx:
    """Restarted mirror prox on `problem`. Block b steps by `step`·`step_scales[b]`.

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
        self._next_check = CHECK_EVERY
        self.nonsmooth = False
        self.stuck: Halt | None = None
        self.step = 1 / (self._steepness(sample.fields) or 1.0)
        self._growth = 2.0
        self._highest = self._cleared = 0.0
        self._extrapolated_well = False
        self._drift: float | None = None
        self.best = self._at(point, sample)
        self.score = self._score(self.best)
        self._trail = _Window(_EXTRAPOLATION_MEMORY, 2 * sum(part.numel() for part in point))
        self._epoch = _Epoch(point, self.score, len(self.best.record))
        problem.weigh(self.best)

    def advance(self) -> bool:
        """Play one round. Returns whether it ended with a check."""
        for attempt in range(_HALVINGS):
            trial = self._try()
            allowed = _WILD * self.step * self._epoch.score if self.nonsmooth else 0.0
            sound = trial is not None and trial.error <= allowed
            if trial and sound and (sample := self._problem.evaluate(trial.following)):
                self._accept(trial, sample)
                break
            self._shrink(None if sound else trial, gently=attempt == 0 and not self.nonsmooth)
        else:
            self.stuck = Halt.NOT_FINITE
        self.rounds += 1
        if self.rounds < self._next_check and not self.stuck:
            return False
        # Checks thin out as the run grows, which delays its end by a few percent at most.
        interval = CHECK_EVERY * min(1 + self.rounds // _THINNING, _SPARSEST)
        self._next_check = self.rounds + interval
        self.checks += 1
        self.certify()
        if any(block.escaped(z) for block, z in zip(self._blocks, self.best.point, strict=True)):
            self.stuck = Halt.ESCAPED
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
        self._extrapolated_well = self.score < _GOOD_EXTRAPOLATION * min(
            *scores[:2], self._epoch.score
        )

    def adopt(self, point: Point) -> bool:
        """Restart from a point that was found elsewhere. Returns False if it scores no better."""
        if sample := self._problem.evaluate(point):
            candidate = self._at(point, sample)
            if (score := self._score(candidate)) < self.score:
                self.best, self.score = candidate, score
                self._restart()
                return True
        return False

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
        """Algorithm 2: look ahead by this point's field, then move by the field found there."""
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
            self._highest = max(self._highest, self.step)
            self._cleared = cleared = max(self._cleared, self.step)
            if self.step < _SUSPECT * cleared and not self._overshoots(erring):
                self._cleared = self.step
                if self.step < _COLLAPSED * self._highest or self._crosses_kink(erring):
                    self.nonsmooth = self._epoch.erred = True
                    self.step = cleared
        self.step *= _BACKOFF if gently and self._growth == _GROWTH else 0.5
        self._growth = _GROWTH

    def _overshoots(self, trial: _Round) -> bool:
        """Whether a move is far longer than its point, as a first one on a long simplex is.

        From so far away, any curve looks like a kink.
        """
        parts = zip(self._blocks, self.point, trial.played, strict=True)
        return any(
            float((there - z).square().sum()) > max(float(z.square().sum()), b.width / z.numel())
            for b, z, there in parts
        )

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
        point = self._projected(_unflatten(flat, self.point))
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
        long = self._epoch.mean.terms >= _LONGEST_EPOCH * self.rounds
        if not (self.nonsmooth and self._epoch.erred):
            return (
                long or self._extrapolated_well or self.score <= _ENOUGH_DECAY * self._epoch.score
            )
        if self._drift is None:
            return False
        # At kinks the score has two parts: the drift, which longer steps cure, and the scatter of
        # the points, which shorter steps cure. Keep them alike.
        scatter = self.score - self._drift
        epoch = self._epoch
        halfway = [score for terms, score in epoch.scores if terms <= epoch.mean.terms / 2]
        epoch.scores.append((epoch.mean.terms, self.score))
        stalled = bool(halfway) and self.score > _SCATTERING * halfway[-1]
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
            self.step_scales[b] *= min(max(factor, 1 / _LARGEST_REBALANCE), _LARGEST_REBALANCE)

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


class _Window:
    """The latest rounds, within a fixed memory, to be combined so that their residuals cancel.

    A round's residual is its field plus the normal vector that the projection took off. It vanishes
    at a solution. Each combination is only a candidate, which is scored like any other.
    """

    def __init__(self, longest: int, entries: int) -> None:
        size = min(max(_MOST_ENTRIES // entries, 4), longest)
        self._items: deque[Tensor] = deque(maxlen=size)
        self._residuals: deque[Tensor] = deque(maxlen=size)

    def __len__(self) -> int:
        return len(self._items)

    def add(self, item: Tensor, residual: Point) -> None:
        self._items.append(item)
        self._residuals.append(torch.cat([part.reshape(-1) for part in residual]))

    def extrapolate(self, metric: Tensor) -> Tensor | None:
        """The affine combination of the items with the least residual (Anderson's method).

        Where the problem is smooth and the active constraints have settled, the residual is nearly
        affine in the point, and this is a step of GMRES.
        """
        items, residuals = torch.stack(list(self._items)), torch.stack(list(self._residuals))
        residuals.mul_(metric)
        changes = residuals[:-1] - residuals[-1]
        gram = changes @ changes.T
        sizes = gram.diagonal().sqrt().clamp(min=1e-150)
        gram.div_(sizes).div_(sizes[:, None]).diagonal().add_(_DAMPING)
        weights = torch.linalg.solve_ex(gram, -(changes @ residuals[-1]) / sizes).result / sizes
        combined: Tensor = items[-1] + weights @ items[:-1].sub_(items[-1])
        return combined if combined.isfinite().all() else None

    def mix(self, metric: Tensor) -> tuple[Tensor, float] | None:
        """The convex combination of the items with the least residual, and that residual's norm.

        Around a kink no one gradient is small, but a mixture of them is.
        """
        from scipy.optimize import nnls

        residuals = torch.stack(list(self._residuals)).mul_(metric)
        columns = residuals.T / residuals.abs().max().clamp(min=1e-300)
        if columns.shape[0] > columns.shape[1]:
            columns = torch.linalg.qr(columns, mode="r").R
        # Minimising ‖Rθ‖² + (Σθ - 1)² over θ ≥ 0 gives a multiple of the convex minimiser.
        system = torch.cat([columns, torch.ones_like(columns[:1])]).cpu()
        goal = torch.zeros_like(system[:, 0])
        goal[-1] = 1
        try:
            weights = torch.from_numpy(nnls(system.numpy(), goal.numpy())[0]).to(residuals)
        except (RuntimeError, ValueError):
            return None
        if not weights.sum() > 0:
            return None
        weights = weights / weights.sum()
        least = float(torch.linalg.vector_norm(weights @ residuals))
        return weights @ torch.stack(list(self._items)), least


def _unflatten(flat: Tensor, like: Sequence[Tensor]) -> Point:
    parts = flat.split([part.numel() for part in like])
    return [part.view(model.shape) for part, model in zip(parts, like, strict=True)]
