"""The engine on a saddle problem, with the level method beside it and a conic finish after it."""

import math
from functools import cached_property
from typing import Any

import torch

from torch_oco.loop import Limits
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.proofs import (
    AT_ROUNDING,
    Ending,
    Interval,
    Nearby,
    Point,
    Status,
    Tolerance,
    unbounded,
    verdict,
)
from torch_oco.search._engine import Engine
from torch_oco.search._stall import STALLED, StallWatch
from torch_oco.search.conic import SaddleFindings, SaddleFinish
from torch_oco.search.level import SaddleLevels
from torch_oco.search.saddle._fence import Fenced
from torch_oco.search.saddle._problem import SaddleProblem
from torch_oco.search.saddle._runaway import Runaway

SIDES = ("min_player", "max_player")

# Around a value of 0, the problem's scale is at least this share of its scale at the start. Nudges
# cost more than that allows, so with them it is the whole.
_START_SHARE = 1e-3
# The engine goes on until its own estimate is this share of a target that it cannot prove.
_ESTIMATE_SHARE = 0.01
# It must also be at most this share of its highest.
_FALLEN = 0.1
# A gap within this multiple of what one nudge costs, for this many checks, will close no further.
_NUDGE_COSTS = 4
_HELD_CHECKS = 8
# Nearly parallel cuts can jam the level method. It begins anew at the best pair after this many
# checks without a gain, and one more for each variable.
_IDLE_CHECKS = 4
# Without kinks the engine is usually done within this many rounds, and with a sharper point.
_SMOOTH_PATIENCE = 100

_STATIONARY = Ending.uncertified("the point looks stationary")
_SOLVED = Ending.uncertified("the point is solved")


class SaddleSearch:
    """A `SaddleProblem` as the run loop sees it. `earlier` rounds were played before a resume.

    Attributes:
        method: What found the point.
    """

    def __init__(
        self,
        problem: SaddleProblem,
        tolerance: Tolerance,
        limits: Limits,
        finishing: bool,
        earlier: int = 0,
    ) -> None:
        self._problem, self._tolerance, self._limits = problem, tolerance, limits
        self._proof, self._first_swing = problem.proof, problem.swing
        self._bounded = all(block.bounded for block in problem.blocks)
        self._engine, self._stall = Engine(problem, *problem.start), StallWatch()
        self._highest = self._engine.score
        self._levels: SaddleLevels | None = None
        # The checks since the level method last narrowed the gap, and how many it is allowed.
        self._idle, self._patience = 0, _IDLE_CHECKS + sum(b.shape.numel() for b in problem.blocks)
        self._fenced: Fenced | None = None
        self._runaway = Runaway(problem)
        self._finishing, self._other_rounds = finishing, earlier
        self.method = "players"
        # A pair that is solved, but proved only nearby.
        self._finished: Nearby | None = None
        # The gaps of the latest checks, while they are no wider than nudges may keep them.
        self._held: list[float] = []

    @property
    def rounds(self) -> int:
        """A finish counts as a round, which gives it a point on the curves."""
        return self._other_rounds + self._engine.rounds

    def advance(self) -> Ending | None:
        engine, problem = self._engine, self._problem
        if not engine.advance():
            return None
        problem.probe(engine.point, engine.sample, engine.checks % 2)
        if engine.checks == 1:
            # From a start of 0 the first probes moved by 1, which may be vast in the user's units.
            problem.probe(engine.point, engine.sample, 0)
        if not engine.checks & (engine.checks - 1):
            problem.measure_terms(engine.sample)
        if problem.verdict.kinked:
            self._undo_nudges()
        ending = self._proved() or self._runaway.check(engine.best.point) or self._verdict()
        if not ending and not self._finish_due():
            stalled = self._stall.stalled(engine.rounds, self._proof.gap, engine.score)
            ending = self._run_levels() or self._verdict() or (STALLED if stalled else None)
        if ending is _STATIONARY and self._finish.due < math.inf:
            self._take(self._finish.prove(engine.best.point, self.standing()[1]))
        if not self._proved() and self._finish_due(ending):
            ending = self._run_finish() or ending
        if ending and ending.status is Status.UNBOUNDED and self._proof.gap < math.inf:
            # The finish has found where it stops.
            ending = self._verdict()
        return self._proved() or ending

    def conclude(self) -> Ending | None:
        self._engine.certify()
        return self._verdict()

    def interval(self) -> tuple[float, float, float]:
        lower, upper = self._proof.lower, self._proof.upper
        if self._bounded or self._proved():
            return lower / 2 + upper / 2, lower, upper
        value = min(max(self._estimate()[0], lower), upper)
        # Against a bounded opponent, the point's own end is all but exactly what it pays.
        for block, end in zip(self._problem.blocks, (lower, upper), strict=True):
            value = end if block.bounded and math.isfinite(end) else value
        return (
            value,
            lower if self._proves(1) else -math.inf,
            upper if self._proves(0) else math.inf,
        )

    def standing(self) -> tuple[float, float]:
        lower, upper = self._proof.lower, self._proof.upper
        gap = upper - lower
        if not self._bounded:
            value, error = self._estimate()
            if error < gap:
                gap = max(error, value - upper, lower - value)
                lower, upper = value - gap, value + gap
        return gap, self._target(lower, upper)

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
        best = (self._finished or self._engine.best).point
        return [
            block.project((self._proof.points if self._proves(b) else best)[b]).clone()
            for b, block in enumerate(self._problem.blocks)
        ]

    def solved(self) -> bool:
        """Whether the search's own estimate of the gap, proved or not, is within the target."""
        estimate, target = self.standing()
        return estimate <= target and (self._finished is not None or not self._engine.stuck)

    def explained(self, ending: Ending) -> Ending:
        """`ending`, with what does hold if an unbounded set has left an end unproved."""
        if ending.status is Status.UNBOUNDED:
            # Programs written for release 0.1 expect this status of a saddle problem.
            return Ending.uncertified(ending.message)
        if self._bounded or self._proved():
            return ending
        wide = [b for b, block in enumerate(self._problem.blocks) if not block.bounded]
        nearby, target = self._finished or self._proof.nearby(self._engine.best), self.standing()[1]
        ends = self.interval()[1:]
        notes = [nearby.note(b, target) for b in wide if self.solved() and math.isinf(ends[b])]
        maps = " and ".join(f"{'xy'[b]}_map" for b in wide)
        advice = f"for a proof over the whole set, give {maps} a Ball or a Box around the solution"
        return Ending.uncertified(ending.message).noting(*notes, advice)

    # Endings.

    def _target(self, lower: float, upper: float) -> float:
        scale = self._problem.swing
        if lower <= 0 <= upper:
            share = 1.0 if self._problem.verdict.kinked else _START_SHARE
            scale = max(scale, share * self._first_swing)
        return self._tolerance.target(lower, upper, scale)

    def _proved(self) -> Ending | None:
        return verdict(self._proof.gap, self._target(self._proof.lower, self._proof.upper))

    def _estimate(self) -> tuple[float, float]:
        """The value at the best pair, and how far from solved that pair seems."""
        if self._finished:
            return self._finished.interval.value, self._finished.interval.gap
        return float(self._engine.best.values), self._engine.score

    def _proves(self, side: int) -> bool:
        """Whether the proof's point for `side` is the one to return, and its end the one to show.

        Against an unbounded opponent a finite end may be a fluke, at a point that is far from best.
        """
        if self._problem.blocks[1 - side].bounded or self._proved():
            return True
        end = self._proof.lower if side else self._proof.upper
        return abs(end - self._estimate()[0]) <= self.standing()[1]

    def _verdict(self) -> Ending | None:
        (estimate, target), engine = self.standing(), self._engine
        if ending := self._proved():
            return ending
        if engine.stuck:
            return Ending.limit(engine.stuck)
        if not self._bounded and self._fallen() and estimate <= _ESTIMATE_SHARE * target:
            return _STATIONARY
        exhausted = engine.score <= _ESTIMATE_SHARE * self._proof.margin(engine.best)
        return AT_ROUNDING if exhausted or len(self._held) >= _HELD_CHECKS else None

    def _fallen(self) -> bool:
        """Far from a solution in large units the score is small too, but it has not fallen."""
        score = self._engine.score
        self._highest = max(self._highest, score if score < math.inf else 0.0)
        return self._finished is not None or score <= _FALLEN * self._highest

    def _undo_nudges(self) -> None:
        """Step back onto any edge that the best point was nudged off, and watch what stays open."""
        engine, best = self._engine, self._engine.best
        parts = zip(self._problem.blocks, best.point, best.fields, engine.step_scales, strict=True)
        self._problem.weigh_exactly([b.move(z, f, engine.step * r) for b, z, f, r in parts])
        moves = zip(engine.sample.fields, engine.point, engine.sample.point or (), strict=True)
        cost = sum(float((field * (there - here)).abs().sum()) for field, here, there in moves)
        gap = self.standing()[0]
        if gap > _NUDGE_COSTS * cost or (self._held and gap < self._held[0] / 2):
            self._held.clear()
        else:
            self._held.append(gap)

    # The level method and the finish.

    def _run_levels(self) -> Ending | None:
        engine, problem, proof = self._engine, self._problem, self._proof
        if not (effort := engine.spare_effort()):
            return None
        if SaddleLevels.suits(problem.blocks):
            self._levels = self._levels or SaddleLevels(
                problem, engine.point, engine.sample, lambda: (proof.lower, proof.upper)
            )
            gap = proof.gap
            self._levels.spend(effort, self._verdict)
            self._idle = self._idle + 1 if proof.gap == gap else 0
            if self._idle >= self._patience and (sample := problem.evaluate(proof.points)):
                self._idle, self._patience = 0, 2 * self._patience
                self._levels = SaddleLevels(
                    problem, list(proof.points), sample, lambda: (proof.lower, proof.upper)
                )
        elif self._fenced or (not self._bounded and Fenced.suits(problem.blocks)):
            value = self._estimate()[0]
            target = self._target(value, value)
            if self._fenced is None or self._fenced.loose(engine.point, target):
                self._fenced = Fenced(problem, engine.point, engine.sample, target)
            if found := self._fenced.spend(effort, target / 2):
                if found.holds_around(self._target(*found.interval[1:])):
                    self._finished = found
                    return _SOLVED
                # The fence is in the way, so it moves.
                sample = problem.evaluate(found.point)
                self._fenced = Fenced(problem, found.point, sample, target) if sample else None
                engine.adopt(found.point)
        return None

    @cached_property
    def _finish(self) -> SaddleFinish:
        problem = self._problem
        return SaddleFinish(problem.phi, problem.verdict.reading, problem.blocks, self._limits)

    def _finish_due(self, ending: Ending | None = None) -> bool:
        """Whether to try the finish. `ending` is what the engine has come to, if anything."""
        rounds = self._engine.rounds
        early = not (ending or self._engine.nonsmooth or rounds >= _SMOOTH_PATIENCE)
        if not self._finishing or early or self._limits.reached(rounds):
            return False
        # A solved point is worth a proof, but not a finish that takes far longer than it did.
        given_up = ending is not None and ending not in (_STATIONARY, _SOLVED)
        return self._finish.due <= rounds or (given_up and self._finish.due < math.inf)

    def _run_finish(self) -> Ending | None:
        self._finishing, self._other_rounds = False, self._other_rounds + 1
        # A point that has run away gives no scale.
        x = self._problem.start[0][0] if self._engine.stuck else self._engine.best.point[0]
        # A second pass measures the cones by the first one's solution.
        for _ in range(2):
            found = self._finish.solve(x, lambda value: self._target(value, value))
            if found is None:
                return self._runaway.by_finish(self._limits)
            if ending := unbounded(0, found.findings.falling):
                return ending
            if not found.point:
                return None
            if self._take(found):
                self.method = found.findings.method
            if ending := self._proved():
                return ending
            if not self._bounded and (nearby := self._solved_nearby(found)):
                self._finished, self.method = nearby, found.findings.method
                return _SOLVED
            if found.findings.linear or self._limits.reached(self._engine.rounds):
                break
            x = found.point[0]
        assert found is not None
        self._engine.adopt(found.point)
        self.method = "players"
        return None

    def _take(self, found: SaddleFindings | None) -> bool:
        """Keep what the finish has proved. Returns whether that gave a better x."""
        before = self._proof.upper
        if found and found.point:
            self._proof.accept(0, found.lower, found.point[1])
            self._proof.accept(1, found.upper, found.point[0])
        return self._proof.upper < before

    def _solved_nearby(self, found: SaddleFindings) -> Nearby | None:
        floor, x = found.floor, found.point[0]
        if floor is None or found.upper == math.inf:
            return None
        offset = float((torch.from_numpy(floor.point).to(x) - x.flatten()).abs().max())
        ends = Interval(found.upper, floor.near - floor.rate * offset, found.upper)
        nearby = Nearby(found.point, ends, (floor.rate, 0.0))
        return nearby if nearby.holds_around(self._target(found.upper, found.upper)) else None
