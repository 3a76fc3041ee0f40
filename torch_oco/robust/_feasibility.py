"""The search behind `check_feasibility`."""

import math
from typing import Any

from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.proofs import AT_ROUNDING, Ending, History, Point, Status
from torch_oco.proofs.robust import Bounds, FeasibilityResult, Regrets, feasibility_verdict
from torch_oco.robust._finishes import ConicPlan
from torch_oco.robust._reporting import add_curves, result_fields, saved_state, wide_sets
from torch_oco.robust.game import Lagrangian
from torch_oco.robust.model import Model, Prober
from torch_oco.robust.pairings import PairedRun, Pairing
from torch_oco.search import CHECK_EVERY, STALLED, StallWatch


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
        limits: Limits,
        finishing: bool,
    ) -> None:
        self._model, self._prober, self._eps, self._limits = model, prober, eps, limits
        self._bounds, start = Bounds(model, 0.0), starts[0]
        self._start = start
        #: The rounds played before a resume.
        self.earlier = 0
        for evidence in filter(None, map(model.evidence, starts[1:])):
            self._bounds.bound_above(evidence)
        self._plan = ConicPlan(model, prober, self._bounds, limits)
        self._plan.due = self._plan.due if finishing and not pairing else math.inf
        self._stall, self._finishes = StallWatch(), 0
        self._paired = PairedRun(model, self._bounds, pairing, start, None) if pairing else None
        self._game = (
            None if pairing else Lagrangian(model, self._bounds, start, weights, optimising=False)
        )
        if pairing and (opening := model.evidence(start)):
            self._opening = Bounds(model, 0.0).bound_above(opening)

    @property
    def rounds(self) -> int:
        return (
            self.earlier
            + self._finishes
            + (self._paired.rounds if self._paired else 0)
            + (self._game.engine.rounds if self._game else 0)
        )

    def advance(self) -> Ending | None:
        paired = self._paired
        if self._game and self._game.engine.rounds >= self._plan.due:
            return self._finish()
        if self._game:
            if self._game.advance():
                self._prober.near(self._game.engine.point, self._game.values())
            elif self.rounds > self.earlier + 1:
                return None
            lower, upper = self._interval()
            stalled = self._stall.stalled(
                self.rounds - self.earlier, upper - lower, self._game.engine.score
            )
            return self._verdict() or (STALLED if stalled else None)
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

    def interval(self) -> tuple[float, float, float]:
        lower, upper = self._interval()
        return upper, lower, upper

    def snapshot(self) -> Snapshot:
        lower, upper = self._interval()
        snapshot, regrets = (
            Snapshot(interval_scalars("robust", upper, lower, upper)),
            self._regrets(),
        )
        add_curves(
            snapshot, self._model, self._bounds.safest, regrets, [self._game] if self._game else []
        )
        snapshot.scalars["robust/tau"] = self._tau(regrets)
        return snapshot

    def state(self) -> dict[str, Any]:
        """The point to go on from with its multipliers, then the safest decision."""
        safest = self._bounds.safest
        points, weights = [safest.point if safest else self._start], None
        if self._game:
            best = self._game.engine.best.point
            points, weights = [best, *points], self._game.weights(best)
        return saved_state(self._model, self.rounds, points, weights)

    def result(self, ending: Ending, history: History) -> FeasibilityResult:
        hurry = self._limits.hurried
        model, bounds, regrets = self._model, self._bounds, self._regrets()
        decision = bounds.safest or self._opening
        if not hurry:
            self._prober.around(decision.point)
        if ending.status == Status.LIMIT and not model.bounded:
            advice = f"a proof needs bounded sets: give {wide_sets(model)} a Ball or a Box"
            ending = Ending.uncertified(ending.message).noting(advice)
        lower, upper = self._interval()
        return FeasibilityResult(
            **result_fields(model, decision, bounds.refutation, hurry),
            value=upper,
            lower=lower,
            upper=upper,
            rounds=self.rounds,
            status=ending.status,
            message=ending.message,
            history=history,
            scenario_regret=regrets.scenario,
            decision_regret=regrets.decision,
            tau=self._tau(regrets),
            scenario_guarantee=regrets.scenario_guarantee,
            decision_guarantee=regrets.decision_guarantee,
        )

    def _finish(self) -> Ending | None:
        x = self._bounds.safest.point[0] if self._bounds.safest else self._start[0]
        found = self._plan.least_violation(x, self._eps + 1e-3 * float(self._model.sizes.median()))
        self._finishes = int(found is not None)
        hopeless = found and found.converged and found.floors and found.floors[0].near > self._eps
        return self._verdict() or (Ending.limit("no x seems feasible") if hopeless else None)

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
        if ending := feasibility_verdict(self._bounds, self._eps):
            return ending
        if self._game and self._game.engine.stuck:
            return Ending.limit(self._game.engine.stuck)
        if self._game and self._game.settled(1e-13):
            return AT_ROUNDING if self._model.bounded else Ending.limit("no x seems feasible")
        return None
