"""The two searches on a robust problem: their methods, curves, checkpoints and results.

A maximised objective is negated.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.monitor import Charts, Snapshot, interval_charts, interval_scalars, regret_chart
from torch_oco.proofs import Ending, Halt, History, Point, Status, Tolerance
from torch_oco.proofs.robust import (
    Bounds,
    Decision,
    FeasibilityJudge,
    FeasibilityResult,
    Judge,
    Proof,
    Regrets,
    RobustResult,
)
from torch_oco.robust import methods
from torch_oco.robust._pairing import Pairing
from torch_oco.robust._worst_cases import audit, worst_cases
from torch_oco.robust.model import Model, Prober
from torch_oco.search import Method, Players, Search, best_reply_methods

CHARTS: Charts = {
    **interval_charts("robust"),
    **regret_chart("players"),
    **regret_chart("decision"),
    **regret_chart("scenario"),
}


class OptimumSearch(Search):
    """The search behind `minimize` and `maximize`.

    Args:
        model: The rows.
        prober: Keeps their scales up to date.
        starts: The point to start from, then others that are worth a look.
        weights: The multipliers at the first, if they are known.
        tolerance: The gap that is asked for.
        limits: For the solvers, which watch the time themselves.
        solvers: Whether the problem may be stated as a program.
        pairing: Bisect with this instead.
    """

    def __init__(
        self,
        model: Model,
        prober: Prober,
        starts: list[Point],
        weights: Tensor | None,
        tolerance: Tolerance,
        limits: Limits,
        solvers: bool,
        pairing: Pairing | None = None,
    ) -> None:
        def boxed(model: Model, prober: Prober, start: Point) -> tuple[Search, methods.Setting]:
            search = OptimumSearch(model, prober, [start], None, tolerance, limits, False)
            return search, search.setting

        bounds, solvers = Bounds(model, tolerance.tol), solvers and not pairing
        judge = Judge(model, bounds, tolerance, prober.settle_at)
        setting = methods.Setting(model, prober, bounds, judge, limits, starts[0], weights)
        linear = methods.LinearRows.of(model) if solvers else None
        players = methods.OptimumPlayers(setting, quick_if_linear=linear is not None)
        solver = methods.ConicSolve(setting, players, solvers)
        self._bisection = methods.Bisection(setting, pairing) if pairing else None
        replies = (
            []
            if pairing
            else best_reply_methods(methods.WorstRows(setting, players), judge, solver)
        )
        primal_dual = None if pairing else methods.PrimalDual(setting)
        players.eager &= not (primal_dual and primal_dual.forecast() < solver.forecast())
        self._replying = bool(replies)
        listed: list[Method | None] = [
            self._bisection,
            *replies,
            methods.levels(setting, players),
            primal_dual,
            methods.WorkingSet(setting, players, linear) if linear else None,
            methods.levels(setting, players.slater),
            players.slater,
            methods.LiftedBounds(setting, players),
            None if pairing else methods.RobustTrustRegion(setting, players, solver, boxed),
            players,
            solver,
        ]
        super().__init__(judge, list(filter(None, listed)))
        self.setting, self._players, self._solver = setting, players, solver
        if players.forecast() <= solver.forecast() or not players.eager:
            _weigh_starts(setting, starts, players if players.eager else None)

    def announce(self, method: Method) -> None:
        self.setting.bounds.method = method.name

    def standing(self) -> tuple[float, float]:
        return self.setting.bounds.upper - self.setting.bounds.lower, self.setting.target()

    def interval(self) -> tuple[float, float, float]:
        """The value, lower and upper in the user's sign."""
        value, lower, upper = self.setting.judge.standing().interval
        minimised = self.setting.model.terms[0].sign > 0
        return (value, lower, upper) if minimised else (-value, -upper, -lower)

    def snapshot(self) -> Snapshot:
        bounds, run = self.setting.bounds, self._bisection and self._bisection.run
        regrets = run.regrets if run else self._players.regrets()
        snapshot = _snapshot(self.interval(), bounds.latest, regrets, self._players)
        if bounds.latest and self.setting.model.rows > 1:
            snapshot.scalars["robust/violation"] = max(
                float(bounds.latest.upper_bounds[1:].max()), 0.0
            )
        if bounds.proof:
            snapshot.histograms["decision/multipliers"] = [bounds.proof.weights[1:]]
        return snapshot

    def state(self) -> dict[str, Any]:
        """The point to go on from with its multipliers, then the decisions worth keeping."""
        setting, players = self.setting, self._players
        bounds, point, weights = setting.bounds, setting.start, setting.weights
        _, decision, proof, _ = setting.judge.standing()
        if self._solver.answered and decision and proof:
            point, weights = [decision.point[0], *proof.scenarios], proof.weights
        elif players.started:
            point = players.game.best.point
            weights = players.lagrangian.weights(point)
        points = [point, *(kept.point for kept in (bounds.slater, bounds.incumbent) if kept)]
        return _state(setting.model, self.rounds, points, weights)

    def result(self, ending: Ending, history: History) -> RobustResult:
        setting, halt = self.setting, self.halt
        model, bounds, judge = setting.model, setting.bounds, setting.judge
        sign, solved = model.terms[0].sign, bool(halt and halt.solved)
        hopeless = halt is Halt.NONE_FEASIBLE and bounds.incumbent is None
        open_ended = ending.status == Status.LIMIT and (solved or not model.bounded)
        if open_ended and self._players.started and not (solved and judge.local()):
            best = self._players.game.best
            bounds.bound_nearby(best)
            if bounds.incumbent is None:
                bounds.bound_above(best)
                bounds.estimate = float(model.mean_values(best)[0])
        ending = _explained(setting, ending, halt)
        standing = judge.standing()
        assert standing.decision is not None
        value, lower, upper = self.interval()
        if ending.status == Status.UNBOUNDED or hopeless:
            value = sign * (math.inf if hopeless else -math.inf)
        decision = standing.decision
        if decision.method == "players" and self._replying and not self._players.rounds:
            # The players have only looked at a point that was handed to them.
            decision = decision._replace(method="best reply")
        ends = ("lower", "upper") if sign > 0 else ("upper", "lower")
        return RobustResult(
            **_result_fields(setting, decision, standing.proof),
            **ending._asdict(),
            value=value,
            lower=lower,
            upper=upper,
            proved=ends[: 1 + standing.upper_proved],
            solved=solved,
            rounds=self.rounds,
            history=history,
        )


class FeasibilitySearch(Search):
    """The search behind `check_feasibility`, for an x whose worst rows are all at most `eps`."""

    def __init__(
        self,
        model: Model,
        prober: Prober,
        starts: list[Point],
        weights: Tensor | None,
        eps: float,
        pairing: Pairing | None,
        limits: Limits,
        solvers: bool,
    ) -> None:
        bounds, self._eps = Bounds(model, 0.0), eps
        judge = FeasibilityJudge(model, bounds, eps)
        setting = methods.Setting(model, prober, bounds, judge, limits, starts[0], weights)
        players = methods.FeasibilityPlayers(setting)
        self._paired = methods.PairedFeasibility(setting, pairing) if pairing else None
        listed: list[Method | None] = [
            self._paired,
            methods.levels(setting, players),
            players,
            methods.LeastViolation(setting, eps, solvers and not pairing),
        ]
        super().__init__(judge, list(filter(None, listed)))
        self.setting, self._players = setting, players
        _weigh_starts(setting, starts, None if pairing else players)

    def standing(self) -> tuple[float, float]:
        _, lower, upper = self.interval()
        return upper - lower, self._eps

    def interval(self) -> tuple[float, float, float]:
        """Around the least violation that any x has."""
        bounds = self.setting.bounds
        lower = bounds.refutation.bound if bounds.refutation else -math.inf
        return bounds.least_violation, lower, bounds.least_violation

    def snapshot(self) -> Snapshot:
        regrets = self._regrets()
        snapshot = _snapshot(self.interval(), self.setting.bounds.safest, regrets, self._players)
        snapshot.scalars["robust/tau"] = self._tau(regrets)
        return snapshot

    def state(self) -> dict[str, Any]:
        """The point to go on from with its multipliers, then the safest decision."""
        setting, players, safest = self.setting, self._players, self.setting.bounds.safest
        points, weights = [safest.point if safest else setting.start], None
        if players.started:
            best = players.game.best.point
            points, weights = [best, *points], players.lagrangian.weights(best)
        return _state(setting.model, self.rounds, points, weights)

    def result(self, ending: Ending, history: History) -> FeasibilityResult:
        setting, regrets = self.setting, self._regrets()
        model, bounds = setting.model, setting.bounds
        if (decision := bounds.safest) is None:
            opening = model.evidence(setting.start)
            assert opening is not None
            decision = Bounds(model, 0.0).bound_above(opening)
        value, lower, upper = self.interval()
        return FeasibilityResult(
            **_result_fields(setting, decision, bounds.refutation),
            **_explained(setting, ending, self.halt)._asdict(),
            value=value,
            lower=lower,
            upper=upper,
            rounds=self.rounds,
            history=history,
            scenario_regret=regrets.scenario,
            decision_regret=regrets.decision,
            tau=self._tau(regrets),
            scenario_guarantee=regrets.scenario_guarantee,
            decision_guarantee=regrets.decision_guarantee,
        )

    def _tau(self, regrets: Regrets) -> float:
        return min(max(regrets.scenario / self._eps, 0.0), 1.0) if self._eps else 1.0

    def _regrets(self) -> Regrets:
        return self._paired.run.regrets if self._paired else self._players.regrets()


def _weigh_starts(
    setting: methods.Setting, starts: Sequence[Point], players: Players | None
) -> None:
    """Show the bounds every start: the first through `players`, who begin there."""
    for evidence in filter(None, map(setting.model.evidence, starts[1:])):
        setting.bounds.bound_above(evidence)
    if players:
        players.game.certify()


def _snapshot(
    interval: tuple[float, float, float],
    decision: Decision | None,
    regrets: Regrets,
    players: Players,
) -> Snapshot:
    snapshot = Snapshot(interval_scalars("robust", *interval))
    snapshot.scalars |= {
        "scenario/regret": regrets.scenario,
        "scenario/guarantee": regrets.scenario_guarantee,
        "decision/regret": regrets.decision,
        "decision/guarantee": regrets.decision_guarantee,
    }
    if players.started and (guarantee := players.game.guarantee()) is not None:
        snapshot.scalars |= {
            "players/regret": players.game.regret(),
            "players/guarantee": guarantee,
        }
    if decision:
        snapshot.histograms["decision/strategy"] = decision.point[:1]
    return snapshot


def _state(
    model: Model, rounds: int, points: list[Point], weights: Tensor | None
) -> dict[str, Any]:
    copies = [[part.clone() for part in point[: len(model.blocks)]] for point in points]
    return {"rounds": rounds, "points": copies, "weights": weights}


def _explained(setting: methods.Setting, ending: Ending, halt: Halt | None) -> Ending:
    """`ending` as the judge explains it, naming the sets that are to blame for a missing proof."""
    model = setting.model
    names = [block.name for block in model.blocks if not block.bounded] or ["x"]
    wide = " and ".join(name.replace("x0", "x") for name in names)
    convex = model.convexity == "proved"
    return setting.judge.explained(ending, halt, model.terms[0].sign, wide, convex)


def _result_fields(
    setting: methods.Setting, decision: Decision, proof: Proof | None
) -> dict[str, Any]:
    """The fields that every robust result has beside its interval."""
    model, hurry = setting.model, setting.limits.hurried
    if not hurry:
        setting.prober.around(decision.point)
    if decision.values is None:
        point = [model.decision.project(decision.point[0]), *decision.point[1:]]
        found = worst_cases(model, point, 1e-9, Limits(0 if hurry else 200, None))
        assert found.values is not None
        # The bounds were proved before the projection, whose rounding may take a value past one.
        known, moved = decision.upper_bounds, (point[0] - decision.point[0]).norm()
        # Beside an edge a function may change as the root of that distance.
        reach = (moved * (moved + point[0].norm())).sqrt()
        known = found.values.clamp(known, known + 2 * reach * model.steepness)
        bounds = found.upper_bounds.fmin(known)
        decision = found._replace(upper_bounds=bounds, method=decision.method)
    x, report = decision.point[0].clone(), audit(model, decision)
    weights = proof.weights if proof else torch.zeros_like(model.steepness)
    found_in = [x, *(proof.scenarios if proof else decision.point[1:])]
    scenarios, multipliers = [], []
    for term, u, place in model.stated_at(found_in):
        halves = weights[place].view(1 + term.equality, term.shape.numel())
        prices = halves[0] - halves[1] if term.equality else halves[0].clone()
        multipliers.append(term.stated(prices, 0.0))
        if not term.equality:
            scenarios.append(None if u is None else term.shown(u).clone())
    return {
        "x": model.decision.shown(x),
        "y": tuple(scenarios),
        "violation": report.violation,
        "worst_case": report,
        "multipliers": tuple(multipliers[model.first :]),
        "scenarios": tuple(scenarios[model.first :]),
        "active_bounds": model.decision.active_bounds(x),
        "convexity": model.convexity,
        "method": decision.method,
    }
