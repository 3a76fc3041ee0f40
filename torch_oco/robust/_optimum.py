"""The searches behind `minimize` and `maximize`. A maximised objective is negated."""

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.proofs import AT_ROUNDING, Ending, Point, Status, Tolerance
from torch_oco.robust._audit import result_fields
from torch_oco.robust._bounds import Bounds, Regrets
from torch_oco.robust._feasibility import INFEASIBLE, add_regrets, saved_state, unbounded
from torch_oco.robust._lagrangian import Lagrangian
from torch_oco.robust._match import PairedRun
from torch_oco.robust._model import Model
from torch_oco.robust._pairing import Pairing
from torch_oco.robust._probes import Prober
from torch_oco.robust._results import RobustResult
from torch_oco.robust.linear import LinearFinish
from torch_oco.search import CHECK_EVERY

# An anchor is deep enough at this share of the greatest depth that is still possible.
_DEEP_ENOUGH = 0.3
# The constraints have no interior once their least violation is pinned this near 0.
_FLAT = 1e-10
# With equalities, the search for a proof of infeasibility gets one check in this many.
_RARELY = 4
# Blending decisions pays after this many checks, once the gap is within this factor of its target.
_LONG_RUN = 20
_NEAR_THE_END = 300
# Around a value of 0, the objective's scale is at least this share of its scale at the start.
_START_SHARE = 1e-3
# A finish aims at this share of the gap that is asked for.
_FINISH_SHARE = 0.1


class OptimumSearch:
    """The default: the Lagrangian game, helped when need be by a game for the deepest point.

    The second game finds the strictly feasible anchor that near-solutions are mixed with, or else
    proves that the problem is infeasible.
    """

    def __init__(
        self,
        model: Model,
        prober: Prober,
        starts: list[Point],
        weights: Tensor | None,
        tolerance: Tolerance,
    ) -> None:
        self._model, self._prober, self._tolerance = model, prober, tolerance
        self._bounds = Bounds(model, prober, tolerance.tol)
        self._first_scale = self._scale()
        self._bounds.consider(starts[1:])
        self._game = Lagrangian(model, self._bounds, starts[0], weights, optimising=True)
        self._helper: Lagrangian | None = None
        self._helping = self._finished = False
        self._finish: LinearFinish | None = LinearFinish(model, self._bounds, prober)
        self._finishing: Iterator[None] = iter(())
        self._checks = 0
        #: The rounds played before a resume.
        self.earlier = 0

    @property
    def rounds(self) -> int:
        helped = self._helper.engine.rounds if self._helper else 0
        return self.earlier + self._game.engine.rounds + helped + self._finished

    def advance(self) -> Ending | None:
        if self.rounds == self.earlier and (ending := self._verdict()):
            return ending
        if next(self._finishing, self) is not self:
            # A finish that ends the run counts as a round, which gives it a point on the curves.
            self._finished = (ending := self._verdict()) is not None
            return ending
        if self._helping:
            assert self._helper is not None
            self._helping = not self._helper.advance()
            return None if self._helping else self._verdict()
        if not self._game.advance():
            return None
        self._checks += 1
        self._prober.near(self._game.engine.point, self._game.values())
        gap, target = self.standing()
        if self._checks >= _LONG_RUN and gap < _NEAR_THE_END * target:
            self._bounds.blend()
        if self._finish:
            self._finishing = self._finish.attempt(self._game, self.rounds, _FINISH_SHARE * target)
        if self._needs_help():
            point = self._game.engine.point[: len(self._model.blocks)]
            self._helper = self._helper or Lagrangian(
                self._model, self._bounds, point, None, optimising=False
            )
            self._helping = not self._helper.engine.stuck
        return self._verdict()

    def conclude(self) -> Ending | None:
        for game in filter(None, (self._helper, self._game)):
            game.engine.certify()
        return self._verdict()

    def standing(self) -> tuple[float, float]:
        bounds = self._bounds
        return bounds.upper - bounds.lower, self._target(bounds.lower, bounds.upper)

    def snapshot(self) -> Snapshot:
        bounds, snapshot = self._bounds, Snapshot(interval_scalars("robust", *self._interval()))
        add_regrets(snapshot, self._regrets())
        if bounds.latest and self._model.rows > 1:
            snapshot.scalars["robust/violation"] = max(float(bounds.latest.ceilings[1:].max()), 0.0)
        if bounds.latest:
            snapshot.histograms["decision/strategy"] = bounds.latest.point[:1]
        if bounds.proof:
            snapshot.histograms["decision/multipliers"] = [bounds.proof.weights[1:]]
        return snapshot

    def state(self) -> dict[str, Any]:
        """The point to go on from with its multipliers, then the decisions worth keeping."""
        best, bounds = self._game.engine.best.point, self._bounds
        points = [best, *(kept.point for kept in (bounds.anchor, bounds.incumbent) if kept)]
        return saved_state(self._model, self.rounds, points, self._game.weights(best))

    def result(self, ending: Ending, hurry: bool) -> RobustResult:
        model, bounds = self._model, self._bounds
        decision, proof = bounds.incumbent or bounds.latest, bounds.proof
        if ending.status == Status.INFEASIBLE:
            decision, proof = bounds.safest, bounds.refutation
        elif ending.status != Status.OPTIMAL and not model.bounded:
            ending = unbounded(model, ending.message)
            proof = self._game.unproven()
            if not all(block.bounded for block in model.blocks[1:]):
                # A point with a finite ceiling was then a fluke, and not the best one.
                best = self._game.engine.best
                decision, bounds.incumbent, bounds.upper = bounds.bound_above(best), None, math.inf
                bounds.estimate = float(model.mean_values(best)[0])
        assert decision is not None
        if not hurry:
            self._prober.around(decision.point)
        fields = result_fields(model, decision, proof, hurry)
        value, lower, upper = self._interval()
        if ending.status == Status.OPTIMAL and fields["violation"] > 0:
            note = "x is only nearly feasible, so its end of the interval is an estimate"
            ending = Ending(Status.OPTIMAL, note)
        return RobustResult(
            **fields,
            value=value,
            lower=lower,
            upper=upper,
            rounds=self.rounds,
            status=ending.status,
            message=ending.message,
        )

    def _regrets(self) -> Regrets:
        return self._game.regrets()

    def _interval(self) -> tuple[float, float, float]:
        """The value, lower and upper in the user's sign."""
        bounds, sign = self._bounds, self._model.terms[0].sign
        if bounds.infeasible:
            return (sign * math.inf,) * 3
        lower, upper = bounds.lower, max(bounds.upper, bounds.lower)
        value = float(bounds.incumbent.ceilings[0]) if bounds.incumbent else bounds.estimate
        value = min(max(value, lower), upper)
        return (value, lower, upper) if sign > 0 else (-value, -upper, -lower)

    def _scale(self) -> float:
        """How much the objective changes near the point, whatever the size of its set."""
        return float(self._prober.sizes[0]) / math.sqrt(self._model.decision.shape.numel())

    def _target(self, lower: float, upper: float) -> float:
        scale = self._scale()
        if lower <= 0 <= upper:
            scale = max(scale, _START_SHARE * self._first_scale)
        return self._tolerance.target(lower, upper, scale)

    def _needs_help(self) -> bool:
        bounds = self._bounds
        if self._model.rows == 1 or bounds.depth <= _DEEP_ENOUGH * bounds.depth_floor < 0:
            return False
        if bounds.depth < 0:
            # Help only while mixing with the anchor is what keeps the interval wide.
            wide = bounds.upper - bounds.lower > 10 * (bounds.estimate - bounds.lower)
            return (wide or not self._model.bounded) and self._checks % 2 == 0
        if bounds.lenient:
            return bounds.incumbent is None and self._checks % _RARELY == 0
        bounds.lenient = (
            self._helper is not None
            and bounds.depth_floor <= 0
            and (
                self._helper.settled(_FLAT)
                and bounds.depth <= 100 * _FLAT * math.sqrt(self._model.decision.width)
            )
        )
        return True

    def _verdict(self) -> Ending | None:
        bounds, model, game = self._bounds, self._model, self._game
        if bounds.infeasible:
            return INFEASIBLE
        gap, target = self.standing()
        if gap <= target:
            return Ending(Status.OPTIMAL)
        if game.engine.stuck:
            return Ending(Status.LIMIT, game.engine.stuck)
        if not model.bounded:
            value, score = float(model.mean_values(game.engine.best)[0]), game.engine.score
            target = self._target(value - score, value + score)
            feasible = bounds.upper <= value + target or not all(
                b.bounded for b in model.blocks[1:]
            )
            if feasible and score <= 0.01 * target:
                return Ending(Status.LIMIT, "the point looks optimal")
            if (
                self._helper
                and bounds.depth > 0
                and not bounds.lenient
                and self._helper.settled(1e-13)
            ):
                return Ending(Status.LIMIT, "no x seems feasible")
        elif game.settled(1e-15) and (
            bounds.incumbent or (self._helper and self._helper.settled(1e-15))
        ):
            return AT_ROUNDING if not self._needs_help() or self._checks > 200 else None
        return None


class Bisection(OptimumSearch):
    """The paper's method: a pairing decides, level by level, whether the objective can reach it.

    A level is left as soon as the bounds computed along its run have cut the interval by a quarter.
    The default engine steps in only to find a first interval that the pairing cannot, and to prove
    what a nominal oracle claims.
    """

    def __init__(
        self,
        model: Model,
        prober: Prober,
        starts: list[Point],
        tolerance: Tolerance,
        pairing: Pairing,
    ) -> None:
        super().__init__(model, prober, starts, None, tolerance)
        self._pairing, self._start = pairing, starts[0]
        self._finish = None
        self._paired: PairedRun | None = None
        self._played = 0
        self._goal = math.inf

    @property
    def rounds(self) -> int:
        return self._played + super().rounds

    def advance(self) -> Ending | None:
        bounds = self._bounds
        gap = bounds.upper - bounds.lower
        if self._paired is None or gap <= self._goal:
            if not math.isfinite(gap) or (bounds.depth >= 0 and not bounds.lenient):
                return super().advance()
            self._goal, level = 0.75 * gap, bounds.lower + gap / 2
            self._paired = PairedRun(self._model, bounds, self._pairing, self._start, level)
        if self._paired.refused:
            return super().advance()
        self._paired.advance()
        self._played += 1
        if self._paired.rounds % CHECK_EVERY:
            return None
        if decision := self._paired.certify():
            self._start = decision.point
        return self._verdict()

    def conclude(self) -> Ending | None:
        if self._paired:
            self._paired.certify()
        return super().conclude()

    def _regrets(self) -> Regrets:
        return self._paired.regrets if self._paired else super()._regrets()
