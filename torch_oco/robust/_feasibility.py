"""The search behind `check_feasibility`."""

import math
from typing import Any

from torch import Tensor

from torch_oco.monitor import Charts, Snapshot, interval_charts, interval_scalars, regret_chart
from torch_oco.proofs import AT_ROUNDING, Ending, Point, Status
from torch_oco.robust._audit import result_fields
from torch_oco.robust._bounds import Bounds, Regrets
from torch_oco.robust._lagrangian import Lagrangian
from torch_oco.robust._match import PairedRun
from torch_oco.robust._model import Model
from torch_oco.robust._pairing import Pairing
from torch_oco.robust._probes import Prober
from torch_oco.robust._results import FeasibilityResult
from torch_oco.search import CHECK_EVERY

CHARTS: Charts = {
    **interval_charts("robust"),
    **regret_chart("decision"),
    **regret_chart("scenario"),
}

INFEASIBLE = Ending(Status.INFEASIBLE, "the multipliers and scenarios prove that no x is feasible")


def unbounded(model: Model, reason: str) -> Ending:
    wide = " and ".join(
        block.name.replace("x0", "x") for block in model.blocks if not block.bounded
    )
    advice = f"a proof needs bounded sets: give {wide} a Ball or a Box around the solution"
    return Ending(Status.UNCERTIFIED, f"{reason}; {advice}")


def saved_state(
    model: Model, rounds: int, points: list[Point], weights: Tensor | None
) -> dict[str, Any]:
    copies = [[part.clone() for part in point[: len(model.blocks)]] for point in points]
    return {"rounds": rounds, "points": copies, "weights": weights}


def add_regrets(snapshot: Snapshot, regrets: Regrets) -> None:
    snapshot.scalars |= {
        "scenario/regret": regrets.scenario,
        "scenario/guarantee": regrets.scenario_guarantee,
        "decision/regret": regrets.decision,
        "decision/guarantee": regrets.decision_guarantee,
    }


class FeasibilitySearch:
    """Plays until an x has every worst row at most `eps`, or a mixture of rows stays above 0."""

    def __init__(
        self,
        model: Model,
        prober: Prober,
        starts: list[Point],
        weights: Tensor | None,
        eps: float,
        pairing: Pairing | None,
    ) -> None:
        self._model, self._prober, self._eps = model, prober, eps
        self._bounds, start = Bounds(model, prober, 0.0), starts[0]
        self._start = start
        #: The rounds played before a resume.
        self.earlier = 0
        self._bounds.consider(starts[1:])
        self._paired = PairedRun(model, self._bounds, pairing, start, None) if pairing else None
        self._game = (
            None if pairing else Lagrangian(model, self._bounds, start, weights, optimising=False)
        )
        if pairing and (evidence := model.evidence(start, model.steepness * 0)):
            self._opening = Bounds(model, prober, 0.0).bound_above(evidence)

    @property
    def rounds(self) -> int:
        return (
            self.earlier
            + (self._paired.rounds if self._paired else 0)
            + (self._game.engine.rounds if self._game else 0)
        )

    def advance(self) -> Ending | None:
        paired = self._paired
        if self._game:
            if self._game.advance():
                self._prober.near(self._game.engine.point, self._game.values())
            elif self.rounds > self.earlier + 1:
                return None
            return self._verdict()
        assert paired is not None
        paired.advance()
        if paired.refused:
            # The oracle's word is no proof, so the engine looks for one from its scenarios.
            self._game = Lagrangian(
                self._model, self._bounds, paired.refused, None, optimising=False
            )
        return (
            self.conclude()
            if paired.rounds % CHECK_EVERY == 0 or paired.rounds < CHECK_EVERY
            else None
        )

    def conclude(self) -> Ending | None:
        if self._paired:
            self._paired.certify()
        if self._game:
            self._game.engine.certify()
        return self._verdict()

    def standing(self) -> tuple[float, float]:
        lower, upper = self._interval()
        return upper - lower, self._eps

    def snapshot(self) -> Snapshot:
        lower, upper = self._interval()
        snapshot, regrets = (
            Snapshot(interval_scalars("robust", upper, lower, upper)),
            self._regrets(),
        )
        add_regrets(snapshot, regrets)
        snapshot.scalars["robust/tau"] = self._tau(regrets)
        if self._bounds.safest:
            snapshot.histograms["decision/strategy"] = self._bounds.safest.point[:1]
        return snapshot

    def state(self) -> dict[str, Any]:
        """The point to go on from with its multipliers, then the safest decision."""
        safest = self._bounds.safest
        points, weights = [safest.point if safest else self._start], None
        if self._game:
            best = self._game.engine.best.point
            points, weights = [best, *points], self._game.weights(best)
        return saved_state(self._model, self.rounds, points, weights)

    def result(self, ending: Ending, hurry: bool) -> FeasibilityResult:
        model, bounds, regrets = self._model, self._bounds, self._regrets()
        decision = bounds.safest or self._opening
        if not hurry:
            self._prober.around(decision.point)
        if ending.status == Status.LIMIT and not model.bounded:
            ending = unbounded(model, ending.message)
        lower, upper = self._interval()
        return FeasibilityResult(
            **result_fields(model, decision, bounds.refutation, hurry),
            value=upper,
            lower=lower,
            upper=upper,
            rounds=self.rounds,
            status=ending.status,
            message=ending.message,
            scenario_regret=regrets.scenario,
            decision_regret=regrets.decision,
            tau=self._tau(regrets),
            scenario_guarantee=regrets.scenario_guarantee,
            decision_guarantee=regrets.decision_guarantee,
        )

    def _interval(self) -> tuple[float, float]:
        refutation = self._bounds.refutation
        return refutation.floor if refutation else -math.inf, self._bounds.least_violation

    def _tau(self, regrets: Regrets) -> float:
        return min(max(regrets.scenario / self._eps, 0.0), 1.0) if self._eps else 1.0

    def _regrets(self) -> Regrets:
        if self._paired:
            return self._paired.regrets
        assert self._game is not None
        return self._game.regrets()

    def _verdict(self) -> Ending | None:
        if self._bounds.infeasible:
            return INFEASIBLE
        if self._bounds.least_violation <= self._eps:
            return Ending(Status.FEASIBLE)
        if self._game and self._game.engine.stuck:
            return Ending(Status.LIMIT, self._game.engine.stuck)
        if self._game and self._game.settled(1e-13):
            return (
                AT_ROUNDING if self._model.bounded else Ending(Status.LIMIT, "no x seems feasible")
            )
        return None
