"""The players of a robust problem: mirror prox on its Lagrangian.

A near-solution is mixed with a strictly feasible point, a Slater point, until convexity proves it
feasible. A second game, for the point of least violation, finds that point or proves that there is
none.
"""

import math
from functools import cached_property

from torch import Tensor

from torch_oco.proofs import Halt, Point, falls_for_ever
from torch_oco.proofs.robust import Regrets
from torch_oco.robust._lagrangian import Lagrangian
from torch_oco.robust.methods._primal_dual import is_sum_of_kinks
from torch_oco.robust.methods._setting import Setting
from torch_oco.search import MirrorProx, Players, StallWatch, round_work

# A Slater point is deep enough at this share of the greatest depth that is still possible.
_DEEP_ENOUGH = 0.3
# The constraints have no interior once their least violation is pinned this near 0.
_FLAT = 1e-10
# With equalities, the search for a proof of infeasibility gets one check in this many.
_RARELY = 4
# A game at the limit of rounding waits so many checks for a deeper Slater point.
_LAST_CHECK = 200
# On an unbounded set, the players go on until their own estimate is this share of the target.
_ESTIMATE_SHARE = 0.01
# A round's work for each variable, beside that on the data.
_PER_VARIABLE = 100


class LagrangianPlayers(Players):
    """Mirror prox on the game for the optimum, or without `optimising` for the least violation.

    `quick_if_linear` says that an assistant makes short work of linear programs.
    """

    def __init__(self, setting: Setting, optimising: bool, quick_if_linear: bool = False) -> None:
        self._setting, self.optimising, self._stall = setting, optimising, StallWatch()
        data, model = setting.lifting.data, setting.model
        crawls = data.kinks or not (data.curved or quick_if_linear) or is_sum_of_kinks(model)
        work = round_work(data, len(model.terms)) + _PER_VARIABLE * model.decision.shape.numel()
        super().__init__(work, crawls)

    @cached_property
    def lagrangian(self) -> Lagrangian:
        setting = self._setting
        return Lagrangian(setting.model, setting.bounds, *self._start(), optimising=self.optimising)

    def regrets(self) -> Regrets:
        return self.lagrangian.regrets() if self.started else Regrets()

    def _start(self) -> tuple[Point, Tensor | None]:
        return self._setting.start, self._setting.weights

    def _opening(self) -> MirrorProx:
        return self.lagrangian.engine


class FeasibilityPlayers(LagrangianPlayers):
    """Play until an x meets every row, or a mixture of rows stays above 0."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, optimising=False)

    def _review(self) -> Halt | None:
        setting, game, bounds = self._setting, self.game, self._setting.bounds
        setting.prober.near(game.point, self.lagrangian.values())
        if game.stuck:
            return game.stuck
        if self.lagrangian.settled(1e-13):
            return Halt.ROUNDING if setting.model.bounded else Halt.NONE_FEASIBLE
        gap = bounds.least_violation - (bounds.refutation.bound if bounds.refutation else -math.inf)
        return Halt.STALLED if self._stall.stalled(self.rounds, gap, game.score) else None


class OptimumPlayers(LagrangianPlayers):
    """x plays against the multipliers and the scenarios.

    Attributes:
        slater: The game for a Slater point, which assists this one.
    """

    def __init__(self, setting: Setting, quick_if_linear: bool) -> None:
        super().__init__(setting, True, quick_if_linear)
        self.slater = SlaterSearch(setting, self)

    def conclude(self) -> None:
        # A result needs a point, if only the start.
        if self.started or self._setting.bounds.latest is None:
            self.game.certify()

    def resume(self, point: Point, weights: Tensor) -> None:
        """`adopt` a decision and scenarios, with these weights on the rows."""
        self.adopt(self.lagrangian.with_multipliers(point, weights))

    def target(self) -> float:
        """The gap that is asked for around the value at their best point."""
        value, score = self._value(), self.game.score
        return self._setting.judge.target(value - score, value + score)

    def runs_away(self) -> bool:
        """Whether the objective keeps falling on the way to a feasible point far out."""
        model, start, far = self._setting.model, self._setting.start, self._setting.bounds.incumbent
        if far is None or not model.decision.escaped(far.point[0] * 1e3):
            return False
        points = [[start[0].lerp(far.point[0], share), *far.point[1:]] for share in (1e-6, 1e-3, 1)]
        return falls_for_ever([float(model.values(point)[0]) for point in points])

    def _review(self) -> Halt | None:
        setting, game, bounds = self._setting, self.game, self._setting.bounds
        setting.prober.near(game.point, self.lagrangian.values())
        if game.stuck:
            return Halt.FALLS if self.runs_away() else game.stuck
        if halt := self._at_rounding() if setting.model.bounded else self._at_rest():
            return halt
        measures = bounds.upper - bounds.lower, game.score, bounds.depth
        stalled = self._stall.stalled(self.rounds + self.slater.rounds, *measures)
        return Halt.STALLED if stalled else None

    def _at_rounding(self) -> Halt | None:
        slater = self.slater
        if not (
            self.lagrangian.settled(1e-15)
            and (self._setting.bounds.incumbent or slater.settled(1e-15))
        ):
            return None
        return Halt.ROUNDING if not slater.wanted() or self.game.checks > _LAST_CHECK else None

    def _at_rest(self) -> Halt | None:
        bounds, model, target = self._setting.bounds, self._setting.model, self.target()
        unprovable = not all(block.bounded for block in model.blocks[1:])
        feasible = unprovable or bounds.upper <= self._value() + target
        if feasible and self.game.score <= _ESTIMATE_SHARE * target:
            return Halt.STATIONARY
        outside = bounds.incumbent is None and not bounds.lenient and not self.slater.touches()
        return Halt.NONE_FEASIBLE if outside and self.slater.settled(1e-13) else None

    def _value(self) -> float:
        return float(self._setting.model.mean_values(self.game.best)[0])


class SlaterSearch(LagrangianPlayers):
    """Plays for the least violation, at those of `leader`'s checks at which that is `wanted`."""

    def __init__(self, setting: Setting, leader: OptimumPlayers) -> None:
        super().__init__(setting, optimising=False)
        self._leader, self._seen = leader, 0

    def forecast(self) -> float:
        due = self._leader.rounds > self._seen and self.wanted()
        return self.beside(self._leader, due and not (self.started and self.game.stuck))

    def wanted(self) -> bool:
        """Whether a deeper point would help the leader at its latest check."""
        model, bounds, checks = self._setting.model, self._setting.bounds, self._leader.game.checks
        if model.rows == 1 or bounds.depth <= _DEEP_ENOUGH * bounds.least_depth < 0:
            return False
        if bounds.depth < 0:
            # Only while mixing with the Slater point is what keeps the interval wide.
            wide = bounds.upper - bounds.lower > 10 * (bounds.estimate - bounds.lower)
            return (wide or not model.bounded) and checks % 2 == 0
        return not bounds.lenient or (bounds.incumbent is None and checks % _RARELY == 0)

    def settled(self, share: float) -> bool:
        return self.started and self.lagrangian.settled(share)

    def touches(self) -> bool:
        """Whether some point meets the constraints, or all but meets them."""
        setting = self._setting
        return setting.bounds.depth <= 100 * _FLAT * math.sqrt(setting.model.decision.width)

    def _start(self) -> tuple[Point, Tensor | None]:
        return self._leader.game.point[: len(self._setting.model.blocks)], None

    def _review(self) -> Halt | None:
        bounds, self._seen = self._setting.bounds, self._leader.rounds
        if bounds.depth >= 0 >= bounds.least_depth and self.settled(_FLAT) and self.touches():
            # There is no interior, so nearly feasible points must do.
            bounds.lenient = True
        return None
