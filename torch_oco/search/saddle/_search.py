"""The search for a saddle point, and the methods that it may use."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_oco.functions.lifting import Data
from torch_oco.loop import Limits
from torch_oco.maps import Block
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.proofs import (
    Ending,
    Halt,
    Interval,
    Nearby,
    Point,
    SaddleJudge,
    Tolerance,
    falls_for_ever,
)
from torch_oco.search._driver import Method, Search, StallWatch
from torch_oco.search._level import SaddleLevels
from torch_oco.search._mirror_prox import CHECK_EVERY, MirrorProx
from torch_oco.search._players import Players, round_work, solver_work
from torch_oco.search._trust_region import TrustRegion
from torch_oco.search.conic import SaddleFindings, SaddleSolver
from torch_oco.search.pessimization import best_reply_methods
from torch_oco.search.saddle._best_reply import WorstLoss
from torch_oco.search.saddle._problem import SaddleProblem
from torch_oco.search.saddle._runaway import Runaway

SIDES = ("min_player", "max_player")

# Around a value of 0, the problem's scale is at least this share of its scale at the start.
# Perturbations cost more than that allows, so with them it is the whole.
_START_SHARE = 1e-3
# The players go on until their own estimate is this share of a target that they cannot prove.
_ESTIMATE_SHARE = 0.01
# It must also be at most this share of its highest.
_FALLEN = 0.1
# A gap within this multiple of what one perturbation costs, for this many checks, is final.
_PERTURBATION_COSTS, _HELD_CHECKS = 4, 8
# Without kinks the players are usually done within this many rounds, and with a sharper point.
_SMOOTH_ROUNDS = 100


class SaddleSearch(Search):
    """With `solvers`, φ may be stated as a program. `earlier` rounds came before a resume."""

    def __init__(
        self,
        problem: SaddleProblem,
        tolerance: Tolerance,
        limits: Limits,
        solvers: bool,
        earlier: int = 0,
    ) -> None:
        self.problem, self.tolerance, self.limits = problem, tolerance, limits
        least_scale = problem.swing * (1.0 if problem.verdict.kinked else _START_SHARE)
        judge = self.judge = SaddleJudge(
            problem.proof, problem.blocks, tolerance, lambda: problem.swing, least_scale
        )
        players = self.players = _SaddlePlayers(problem, judge)
        solver = self._solver = _ConicSolve(self, solvers)
        oracle = WorstLoss(problem, judge, players, players.data)
        self._replies = best_reply_methods(oracle, judge, solver)
        methods = [
            *self._replies,
            SaddleLevels(players, judge, problem, problem.proof),
            _LiftedBounds(self, solver),
            _SaddleTrustRegion(self, solver),
            players,
            solver,
        ]
        super().__init__(judge, methods, earlier)
        self.interval, self.standing, self.point = judge.interval, judge.standing, judge.point

    @property
    def method(self) -> str:
        """What found the point."""
        replied = self._replies and not self.players.rounds
        return self._solver.found_by or ("best reply" if replied else "players")

    def solved(self) -> bool:
        return self.judge.solved(self.halt)

    def explained(self, ending: Ending) -> Ending:
        return self.judge.explained(ending, self.halt)

    def snapshot(self) -> Snapshot:
        game = self.players.game
        snapshot = Snapshot(interval_scalars("game", *self.interval()))
        snapshot.scalars["game/guarantee"] = game.guarantee()
        for b, name in enumerate(SIDES):
            snapshot.scalars[f"{name}/regret"] = float(game.mean().regret(b).sum())
            snapshot.scalars[f"{name}/step_size"] = game.step * game.step_scales[b]
            snapshot.histograms[f"{name}/strategy"] = [game.point[b]]
        return snapshot

    def state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "point": self.point()}


class _SaddlePlayers(Players):
    """Mirror prox on φ. Each check measures φ's scale afresh, and probes its convexity."""

    def __init__(self, problem: SaddleProblem, judge: SaddleJudge) -> None:
        self._problem, self._judge = problem, judge
        self.data = Data.of(problem.verdict.reading.output)
        super().__init__(round_work(self.data, 1), self.data.kinks)
        self.runaway, self._stall = Runaway(problem), StallWatch()
        self._highest = self.game.score
        # The gaps of the latest checks, while they are no wider than perturbations may keep them.
        self._held: list[float] = []

    def conclude(self) -> None:
        super().conclude()
        self._judge.best, self._judge.estimate = self.game.best, self.game.score

    def _opening(self) -> MirrorProx:
        return MirrorProx(self._problem, *self._problem.start)

    def _usual_rounds(self) -> int:
        return CHECK_EVERY if self.game.nonsmooth else _SMOOTH_ROUNDS

    def _review(self) -> Halt | None:
        game, problem, judge = self.game, self._problem, self._judge
        judge.best, judge.estimate = game.best, game.score
        problem.probe(game.point, game.sample, game.checks % 2)
        if game.checks == 1:
            # From a start of 0 the first probes moved by 1, which may be vast in the user's units.
            problem.probe(game.point, game.sample, 0)
        if not game.checks & (game.checks - 1):
            problem.measure_terms(game.sample)
        if problem.verdict.kinked:
            self._undo_perturbation()
        if judge.verdict():
            return None
        if halt := self.runaway.check(game.best.point) or game.stuck:
            return halt
        # Far from a solution in large units the score is small too, but it has not fallen.
        self._highest = max(self._highest, game.score if game.score < math.inf else 0.0)
        (estimate, target), fallen = judge.standing(), game.score <= _FALLEN * self._highest
        if not judge.bounded and fallen and estimate <= _ESTIMATE_SHARE * target:
            return Halt.STATIONARY
        exhausted = game.score <= _ESTIMATE_SHARE * problem.proof.margin(game.best)
        if exhausted or len(self._held) >= _HELD_CHECKS:
            return Halt.ROUNDING
        stalled = self._stall.stalled(game.rounds, problem.proof.gap, game.score)
        return Halt.STALLED if stalled else None

    def _undo_perturbation(self) -> None:
        """Step back onto any edge that the best point was moved off, and watch what stays open."""
        game, best = self.game, self.game.best
        parts = zip(self._problem.blocks, best.point, best.fields, game.step_scales, strict=True)
        self._problem.weigh_exactly([b.move(z, f, game.step * r) for b, z, f, r in parts])
        moves = zip(game.sample.fields, game.point, game.sample.point or (), strict=True)
        cost = sum(float((field * (there - here)).abs().sum()) for field, here, there in moves)
        gap = self._judge.standing()[0]
        if gap > _PERTURBATION_COSTS * cost or (self._held and gap < self._held[0] / 2):
            self._held.clear()
        else:
            self._held.append(gap)


class _ConicSolve(Method):
    """Solves φ's conic program, as a robust problem of one row.

    Attributes:
        found_by: The solver whose point is the best, if one's is.
    """

    decisive = True

    def __init__(self, search: SaddleSearch, allowed: bool) -> None:
        self._search, problem = search, search.problem
        self.lifted = SaddleSolver(
            problem.phi, problem.verdict.reading, problem.blocks, search.limits
        )
        self._pending, self.found_by = allowed, ""

    def forecast(self) -> float:
        players = self._search.players
        if not (self._pending and self.lifted.possible):
            return math.inf
        work = solver_work(players.data, 1)
        # A solved point is worth a proof, but not a solve that takes far longer than it did.
        return math.inf if players.solved and work > players.patience else work

    def advance(self) -> Iterator[None]:
        search, self._pending = self._search, False
        judge, game, problem = search.judge, search.players.game, search.problem
        judge.best = judge.best or game.best
        # A point that has run away gives no scale.
        x = problem.start[0][0] if game.stuck else game.best.point[0]
        # A second pass measures the cones by the first one's solution.
        for attempt in range(2):
            found = self.lifted.solve(x, lambda value: judge.target(value, value))
            if found is None:
                self.halt = search.players.runaway.by_solver(search.limits)
                return
            if falls_for_ever(found.findings.falling):
                self.halt = Halt.FALLS
            if self.halt or not found.point:
                return
            if self.take(found):
                self.found_by = found.findings.method
            if judge.verdict():
                return
            if not judge.bounded and (nearby := self._solved_nearby(found)):
                judge.nearby, self.found_by, self.halt = nearby, found.findings.method, Halt.SOLVED
                return
            if found.findings.linear or attempt:
                break
            x = found.point[0]
            yield
        assert found is not None
        search.players.adopt(found.point)
        self.found_by = ""

    def take(self, found: SaddleFindings | None) -> bool:
        """Keep what the lifted form has proved. Returns whether that gave a better x."""
        proof = self._search.problem.proof
        before = proof.upper
        if found and found.point:
            proof.accept(0, found.lower, found.point[1])
            proof.accept(1, found.upper, found.point[0])
        return proof.upper < before

    def _solved_nearby(self, found: SaddleFindings) -> Nearby | None:
        bound, x = found.proof, found.point[0]
        if bound is None or found.upper == math.inf:
            return None
        offset = float((torch.from_numpy(bound.point).to(x) - x.flatten()).abs().max())
        ends = Interval(found.upper, bound.near - bound.rate * offset, found.upper)
        nearby = Nearby(found.point, ends, (bound.rate, 0.0))
        return nearby if nearby.holds_around(self._search.judge.target(*ends[::2])) else None


class _LiftedBounds(Method):
    """Bounds from φ's lifted form at a stationary point, which may hold on unbounded sets too."""

    def __init__(self, search: SaddleSearch, solver: _ConicSolve) -> None:
        self._search, self._solver, self._tried_at = search, solver, -1

    def forecast(self) -> float:
        players = self._search.players
        due = players.solved and players.rounds > self._tried_at
        return 0.0 if due and self._solver.lifted.possible else math.inf

    def advance(self) -> Iterator[None]:
        players, solver = self._search.players, self._solver
        self._tried_at = players.rounds
        solver.take(solver.lifted.prove(players.game.best.point, self._search.standing()[1]))
        yield from ()


class _SaddleTrustRegion(TrustRegion):
    """Boxes around x and y."""

    def __init__(self, search: SaddleSearch, solver: Method) -> None:
        super().__init__(search.players, solver, search.judge, search.problem.blocks, (0, 1))
        self._search, self._problem = search, search.problem

    def _best(self) -> Point:
        pairs = zip(self._blocks, self._players.game.best.point, strict=True)
        return [block.project(z) for block, z in pairs]

    def _target(self, point: Point) -> float:
        sample = self._problem.evaluate(point)
        value = float(sample.values) if sample else 0.0
        return self._search.judge.target(value, value)

    def _slope(self, b: int, point: Point) -> tuple[Tensor, float] | None:
        sample = self._problem.evaluate(point)
        return sample and (sample.fields[b], abs(float(sample.values)))

    def _boxed(self, blocks: list[Block], point: Point) -> SaddleSearch:
        search = self._search
        boxed = self._problem.within(blocks, point)
        self._boxed_search = SaddleSearch(boxed, search.tolerance.share(0.5), search.limits, False)
        self._boxed_search.judge.least_scale = search.judge.least_scale
        return self._boxed_search

    def _carry_over(self) -> Point:
        inner = self._boxed_search
        proof, boxes = inner.problem.proof, self.boxes
        reach = [boxes[b].clearance(proof.points[b]) if b in boxes else math.inf for b in (0, 1)]
        if proof.gap < math.inf:
            self._search.judge.nearby = proof.beyond(reach)
        return inner.point()

    def _far_out(self, point: Point) -> Halt:
        return self._search.players.runaway.check(point) or Halt.ESCAPED
