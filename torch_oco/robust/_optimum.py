"""The search behind `minimize` and `maximize`. A maximised objective is negated."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.proofs import AT_ROUNDING, Ending, History, Point, Status, Tolerance, falls_for_ever
from torch_oco.proofs.robust import UNBOUNDED, Bounds, Judge, Regrets, RobustResult
from torch_oco.robust._finishes import ConicPlan
from torch_oco.robust._reporting import add_curves, result_fields, saved_state, wide_sets
from torch_oco.robust.game import Lagrangian
from torch_oco.robust.linear import LinearFinish
from torch_oco.robust.model import Model, Prober
from torch_oco.search import FINISH_SHARE, STALLED, StallWatch, blending_weights

# An anchor is deep enough at this share of the greatest depth that is still possible.
_DEEP_ENOUGH = 0.3
# The constraints have no interior once their least violation is pinned this near 0.
_FLAT = 1e-10
# With equalities, the search for a proof of infeasibility gets one check in this many.
_RARELY = 4
# Blending decisions pays after this many checks, once the gap is within this factor of its target.
_LONG_RUN = 20
_NEAR_THE_END = 300
# The conic finish restates a curved problem at most this often.
_PASSES = 3

LOOKS_OPTIMAL = Ending.limit("the point looks optimal")
NONE_FEASIBLE = Ending.limit("no x seems feasible")


class OptimumSearch:
    """The Lagrangian game, a game for the deepest point when need be, and the finishes.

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
        limits: Limits,
        finishing: bool,
    ) -> None:
        self._model, self._prober, self._limits = model, prober, limits
        self._start, self._weights = starts[0], weights
        self._bounds = Bounds(model, tolerance.tol)
        self._judge = Judge(model, self._bounds, tolerance)
        self._linear = LinearFinish(model, self._bounds) if finishing else None
        rival = self._linear is not None and self._linear.serves
        self._plan = ConicPlan(model, prober, self._bounds, limits, rival)
        self._plan.due = self._plan.due if finishing else math.inf
        self._games: list[Lagrangian] = []
        self._helper: Lagrangian | None = None
        self._helping = self._solved = False
        self._finishing: Iterator[None] = iter(())
        self._checks = self._finishes = 0
        self._stall = StallWatch()
        #: The rounds played before a resume.
        self.earlier = 0
        for point in starts[1:]:
            if self._plan.due and (evidence := model.evidence(point)):
                self._bounds.bound_above(evidence)
        if self._plan.due:
            self._games.append(self._game)

    @cached_property
    def _game(self) -> Lagrangian:
        return Lagrangian(self._model, self._bounds, self._start, self._weights, optimising=True)

    @property
    def rounds(self) -> int:
        """A finish counts as a round, which gives it a point on the curves."""
        return self.earlier + self._played() + self._finishes

    def advance(self) -> Ending | None:
        if self.rounds == self.earlier and (ending := self._judged()):
            return ending
        if self._played() >= self._plan.due:
            return self._finish()
        if not self._games:
            self._games.append(self._game)
        self._bounds.method = "interior point"
        finishing = next(self._finishing, self) is not self
        self._bounds.method = "players"
        if finishing:
            self._finishes += (ending := self._verdict()) is not None
            return ending
        if self._helping:
            assert self._helper is not None
            self._helping = not self._helper.advance()
            return None if self._helping else self._verdict()
        return self._check() if self._game.advance() else None

    def conclude(self) -> Ending | None:
        if not self._games and self._bounds.latest is None:
            self._games.append(self._game)
        for game in self._games:
            game.engine.certify()
        return self._verdict() if self._games else self._judged()

    def standing(self) -> tuple[float, float]:
        bounds = self._bounds
        return bounds.upper - bounds.lower, self._judge.target(bounds.lower, bounds.upper)

    def interval(self) -> tuple[float, float, float]:
        """The value, lower and upper in the user's sign."""
        value, lower, upper = self._judge.standing().interval
        return (value, lower, upper) if self._model.terms[0].sign > 0 else (-value, -upper, -lower)

    def snapshot(self) -> Snapshot:
        bounds, snapshot = self._bounds, Snapshot(interval_scalars("robust", *self.interval()))
        add_curves(snapshot, self._model, bounds.latest, self._regrets(), self._games[:1])
        if bounds.latest and self._model.rows > 1:
            snapshot.scalars["robust/violation"] = max(float(bounds.latest.ceilings[1:].max()), 0.0)
        if bounds.proof:
            snapshot.histograms["decision/multipliers"] = [bounds.proof.weights[1:]]
        return snapshot

    def state(self) -> dict[str, Any]:
        """The point to go on from with its multipliers, then the decisions worth keeping."""
        bounds, point, weights = self._bounds, self._start, self._weights
        _, decision, proof, _ = self._judge.standing()
        if self._finishes and decision and proof:
            point, weights = [decision.point[0], *proof.scenarios], proof.weights
        elif self._games:
            point = self._game.engine.best.point
            weights = self._game.weights(point)
        points = [point, *(kept.point for kept in (bounds.anchor, bounds.incumbent) if kept)]
        return saved_state(self._model, self.rounds, points, weights)

    def result(self, ending: Ending, history: History) -> RobustResult:
        model, bounds, judge, sign = (
            self._model,
            self._bounds,
            self._judge,
            self._model.terms[0].sign,
        )
        hopeless = ending is NONE_FEASIBLE and bounds.incumbent is None
        open_ended = ending.status == Status.LIMIT and (self._solved or not model.bounded)
        if open_ended and self._games and not (self._solved and judge.local()):
            best = self._game.engine.best
            bounds.bound_nearby(best)
            if bounds.incumbent is None:
                bounds.bound_above(best)
                bounds.estimate = float(model.mean_values(best)[0])
        if open_ended:
            ending = judge.unproved(
                ending, sign, wide_sets(model), all(t.proved for t in model.terms)
            )
        standing = judge.standing()
        assert standing.decision is not None
        if not self._limits.hurried:
            self._prober.around(standing.decision.point)
        value, lower, upper = self.interval()
        if ending.status == Status.UNBOUNDED or hopeless:
            value = sign * (math.inf if hopeless else -math.inf)
        ends = ("lower", "upper") if sign > 0 else ("upper", "lower")
        ending = judge.noted(ending)
        return RobustResult(
            **result_fields(model, standing.decision, standing.proof, self._limits.hurried),
            value=value,
            lower=lower,
            upper=upper,
            proved=ends[: 1 + standing.upper_proved],
            solved=self._solved,
            rounds=self.rounds,
            status=ending.status,
            message=ending.message,
            history=history,
        )

    def _judged(self) -> Ending | None:
        """The judge's verdict. One that leans on the objective's scale has that measured afresh."""
        if self._judge.leans_on_scale() and (decision := self._judge.standing().decision):
            self._prober.settle_at(decision.point)
        return self._judge.verdict()

    def _played(self) -> int:
        return sum(game.engine.rounds for game in self._games)

    def _regrets(self) -> Regrets:
        return self._game.regrets() if self._games else Regrets()

    def _check(self) -> Ending | None:
        """What follows each of the main game's checks."""
        bounds, game = self._bounds, self._game
        self._checks += 1
        self._prober.near(game.engine.point, game.values())
        gap, target = self.standing()
        if self._checks >= _LONG_RUN and 0 < gap < _NEAR_THE_END * target and bounds.depth < 0:
            self._blend(gap)
        if self._linear and self._played() < self._plan.due:
            self._finishing = self._linear.attempt(game, self.rounds, FINISH_SHARE * target)
        if self._played() < self._plan.due and self._needs_help():
            if self._helper is None:
                point = game.engine.point[: len(self._model.blocks)]
                self._helper = Lagrangian(self._model, bounds, point, None, optimising=False)
                self._games.append(self._helper)
            self._helping = not self._helper.engine.stuck
        ending = self._verdict()
        if ending is None and self._stall.stalled(
            self._played(), gap, game.engine.score, bounds.depth
        ):
            ending = STALLED
        if ending and ending.status != Status.OPTIMAL and self._plan.due < math.inf:
            # The players have done what they can, so the finish need wait no longer.
            self._plan.due, self._solved = 0, False
            return None
        return ending

    def _blend(self, gap: float) -> None:
        bounds = self._bounds
        pool = [*reversed(bounds.recent), *filter(None, [bounds.anchor])]
        ceilings = bounds.ceilings_of(pool)
        weights = blending_weights((ceilings[0] - bounds.lower) / gap, ceilings[1:])
        if weights is not None:
            bounds.mix(pool, weights)

    def _finish(self) -> Ending | None:
        """The conic finish. Each further pass measures its cones by the solution before."""
        bounds, judge, model = self._bounds, self._judge, self._model
        best = bounds.incumbent or bounds.latest
        x = best.point[0] if best else self._start[0]
        for attempt in range(_PASSES):
            if (found := self._plan.minimise(x, lambda value: judge.target(value, value))) is None:
                return None
            self._finishes = 1
            if ending := self._judged():
                return ending
            if (bounds.incumbent and falls_for_ever(found.falling)) or (
                not found.converged and self._runs_away()
            ):
                return UNBOUNDED
            if found.converged and found.floors and not found.floors[0].weights[0]:
                return NONE_FEASIBLE if found.floors[0].near > 0 else None
            self._solved = judge.solved_locally(found.unproved_floor)
            if self._solved and found.converged and (found.linear or attempt or not model.bounded):
                return Ending.limit(found.obstacle)
            if found.linear or bounds.latest is None or self._limits.reached(0):
                break
            x = bounds.latest.point[0]
        self._solved = False
        if found and found.converged and (found.linear or any(term.cut for term in model.terms)):
            return Ending.limit(f"{found.method} is no more accurate here; ask for a larger tol")
        if bounds.latest and (proof := judge.standing().proof):
            self._games[:1] = [self._game]
            self._game.adopt([bounds.latest.point[0], *proof.scenarios], proof.weights)
        return None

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
            and self._helper.settled(_FLAT)
            and self._touches()
        )
        return True

    def _verdict(self) -> Ending | None:
        bounds, game, helper = self._bounds, self._game, self._helper
        if ending := self._judged():
            return ending
        if game.engine.stuck:
            return UNBOUNDED if self._runs_away() else Ending.limit(game.engine.stuck)
        if not self._model.bounded:
            return self._verdict_without_bounds()
        if game.settled(1e-15) and (bounds.incumbent or (helper and helper.settled(1e-15))):
            return AT_ROUNDING if not self._needs_help() or self._checks > 200 else None
        return None

    def _verdict_without_bounds(self) -> Ending | None:
        bounds, model, engine = self._bounds, self._model, self._game.engine
        value, score = float(model.mean_values(engine.best)[0]), engine.score
        target = self._judge.target(value - score, value + score)
        feasible = bounds.upper <= value + target or not all(b.bounded for b in model.blocks[1:])
        if feasible and score <= 0.01 * target:
            self._plan.prove(engine.best.point, model.mean_weights(engine.best), target)
            self._solved = True
            return self._judged() or LOOKS_OPTIMAL
        outside = bounds.incumbent is None and not bounds.lenient and not self._touches()
        return NONE_FEASIBLE if outside and self._helper and self._helper.settled(1e-13) else None

    def _touches(self) -> bool:
        """Whether some point meets the constraints, or all but meets them."""
        return self._bounds.depth <= 100 * _FLAT * math.sqrt(self._model.decision.width)

    def _runs_away(self) -> bool:
        """Whether the objective keeps falling on the way to a feasible point far out."""
        model, far = self._model, self._bounds.incumbent
        if far is None or not model.decision.escaped(far.point[0] * 1e3):
            return False
        points = [
            [self._start[0].lerp(far.point[0], share), *far.point[1:]] for share in (1e-6, 1e-3, 1)
        ]
        return falls_for_ever([float(model.values(point)[0]) for point in points])
