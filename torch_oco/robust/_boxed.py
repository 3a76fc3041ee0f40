"""The players' search inside trust boxes, for free variables that no finish can take."""

import math

from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.proofs import AT_ROUNDING, Ending, Point, Status, Tolerance
from torch_oco.proofs.robust import UNBOUNDED
from torch_oco.robust._optimum import LOOKS_OPTIMAL, NONE_FEASIBLE, OptimumSearch
from torch_oco.robust.model import Model, Prober
from torch_oco.search import BOXES_AFTER, STALLED, StallWatch, TrustBox

# Entries whose units differ by less than this factor all count in the players' own measure.
# A set that is wider than its solution by less than it costs few digits.
_EVEN = 300
# A unit changes the objective by at least this many times the gap that is asked for. In a box too
# small for that, as around a point stuck beside 0, every point would pass for optimal.
_MARKED = 1e3


class BoxedSearch(OptimumSearch):
    """Begins on the whole set. If that is slow, it solves boxed problems until one's box is slack.

    A box gives the engine its units and the level method its start. What is proved in it bounds the
    optimum from above, and from below as far as the box reaches.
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
        super().__init__(model, prober, starts, weights, tolerance, limits, finishing)
        self._tolerance = tolerance
        self._box: TrustBox | None = None
        self._inner: OptimumSearch | None = None
        self._boxed_rounds = self._next_look = 0
        self._outer_stall = StallWatch()
        bounded = all(block.bounded for block in model.blocks[1:])
        self._may_box = bounded and model.decision.boxable and not model.ranks

    @property
    def rounds(self) -> int:
        return super().rounds + self._boxed_rounds

    def advance(self) -> Ending | None:
        if self._inner is None:
            return self._open(super().advance())
        before, ending = self._inner.rounds, self._inner.advance()
        self._boxed_rounds += self._inner.rounds - before
        return self._look(ending) if ending or self._inner.rounds >= self._next_look else None

    def conclude(self) -> Ending | None:
        if self._inner is None:
            return super().conclude()
        self._inner.conclude()
        self._carry_over()
        return self._judged()

    def _open(self, ending: Ending | None) -> Ending | None:
        """Take to boxes if the players are slow, or have stopped where some entry had no say."""
        slow = not ending and not self._model.bounded and self._played() >= BOXES_AFTER
        doubtful = ending in (STALLED, AT_ROUNDING, LOOKS_OPTIMAL)
        if not (self._may_box and (slow or doubtful) and self._plan.due == math.inf):
            return ending
        decision = self._judge.standing().decision
        assert decision is not None
        x, units = decision.point[0], self._units(decision.point)
        if ending is LOOKS_OPTIMAL and units.max() <= _EVEN * units.min():
            return ending
        snug = self._model.decision.width < (_EVEN * float((x.abs() + units).norm())) ** 2
        if self._model.bounded and snug:
            return ending
        self._box, self._solved = TrustBox(self._model.decision, x, units), False
        self._enter(decision.point)
        return None

    def _units(self, point: Point) -> Tensor:
        value = float(self._model.values(point)[0])
        return self._prober.units_at(point, _MARKED * self._judge.target(value, value))

    def _enter(self, point: Point) -> None:
        assert self._box is not None
        model = Model(self._box.block, self._model.terms, has_objective=True)
        prober = Prober(model)
        start = [prober.start()[0], *point[1 : len(model.blocks)]]
        self._inner = OptimumSearch(
            model, prober, [start], None, self._tolerance, self._limits, False
        )
        self._next_look = BOXES_AFTER // 3

    def _look(self, ending: Ending | None) -> Ending | None:
        """Move the box if the boxed problem calls for that. Otherwise its ending is this one's."""
        box, inner = self._box, self._inner
        assert box is not None
        assert inner is not None
        self._next_look *= 2
        point = self._carry_over()
        # The boxed game's residual may creep down for ever without bettering what a finish proved.
        gap = self.standing()[0] if self._finishes else math.inf
        if not ending and gap < math.inf and self._outer_stall.stalled(self.rounds, gap):
            return STALLED
        if ending and ending.status == Status.INFEASIBLE:
            if box.vast or box.clearance(point[0]) == math.inf:
                return NONE_FEASIBLE
            box.widen()
        elif box.vast:
            return UNBOUNDED if self._runs_away() else Ending.limit("the point grows without bound")
        elif not box.follow(
            point[0],
            self._units(point),
            shrink=not ending and inner.rounds > 2 * BOXES_AFTER,
        ):
            self._solved = ending is not None and ending.status == Status.OPTIMAL
            if self._solved and (proof := self._judge.local()):
                self._plan.prove([point[0], *proof.scenarios], proof.weights, inner.standing()[1])
            return self._judged() or (
                Ending.limit("the point is solved") if self._solved else ending
            )
        self._enter(point)
        return None

    def _carry_over(self) -> Point:
        """Take over what the boxed problem has proved. Returns its best point."""
        assert self._box is not None
        assert self._inner is not None
        _, decision, proof, _ = self._inner._judge.standing()
        assert decision is not None
        x, sizes = decision.point[0], self._inner._model.sizes
        self._prober.settle_at(decision.point)
        if proof and proof.weights[0] > 0:
            self._bounds.accept_within(proof, x, self._box.clearance(x))
        self._bounds.offer(decision, sizes=sizes)
        return decision.point
