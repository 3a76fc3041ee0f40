"""The trust region around a robust problem's decision."""

import math
from collections.abc import Callable

from torch import Tensor

from torch_oco.functions import random_like
from torch_oco.maps import Block
from torch_oco.proofs import Ending, Halt, Point
from torch_oco.robust.methods._conic import ConicSolve
from torch_oco.robust.methods._players import OptimumPlayers
from torch_oco.robust.methods._setting import Setting
from torch_oco.robust.model import Model, Prober
from torch_oco.search import Search, StallWatch, TrustRegion


class RobustTrustRegion(TrustRegion):
    """What is proved in a box bounds the optimum from above, and from below as far as it reaches.

    `search` makes a search by the players alone, for a model, its prober and a start.
    """

    def __init__(
        self,
        setting: Setting,
        players: OptimumPlayers,
        solver: ConicSolve,
        search: Callable[[Model, Prober, Point], tuple[Search, Setting]],
    ) -> None:
        model = setting.model
        super().__init__(players, solver, setting.judge, model.blocks, [] if model.ranks else [0])
        self._setting, self._search, self._stall = setting, search, StallWatch()
        self._runs_away, self._conic = players.runs_away, solver

    def _best(self) -> Point:
        decision = self._setting.judge.standing().decision
        assert decision is not None
        return decision.point

    def _target(self, point: Point) -> float:
        value = float(self._setting.model.values(point)[0])
        return self._setting.judge.target(value, value)

    def _slope(self, b: int, point: Point) -> tuple[Tensor, float] | None:
        """Under random weights on the rows, each in the objective's units."""
        model = self._setting.model
        shares = model.scales()[0] / model.scales()
        weights = random_like(model.sizes, model.generator).abs() * shares
        tangent = model.tangent(point, weights)
        return tangent and (tangent.slope, float(weights @ tangent.values.abs()))

    def _boxed(self, blocks: list[Block], point: Point) -> Search:
        model = Model(blocks[0], self._setting.model.terms, has_objective=True)
        prober = Prober(model)
        start = [prober.start()[0], *point[1 : len(blocks)]]
        search, self._boxed_setting = self._search(model, prober, start)
        return search

    def _carry_over(self) -> Point:
        setting, boxed = self._setting, self._boxed_setting
        _, decision, proof, _ = boxed.judge.standing()
        assert decision is not None
        x = decision.point[0]
        setting.prober.settle_at(decision.point)
        if proof and proof.weights[0] > 0:
            setting.bounds.accept_within(proof, x, self.boxes[0].clearance(x))
        setting.bounds.offer(decision, sizes=boxed.model.sizes)
        return decision.point

    def _settled(self, inner: Search, point: Point, ending: Ending | None) -> Halt | None:
        setting, halt = self._setting, super()._settled(inner, point, ending)
        if halt is Halt.SOLVED and (proof := setting.judge.local()):
            goal = self._boxed_setting.target()
            setting.lifting.prove([point[0], *proof.scenarios], proof.weights, goal)
        # The boxed game's residual may creep down for ever without bettering what a solver proved.
        gap = setting.bounds.upper - setting.bounds.lower if self._conic.answered else math.inf
        stalled = gap < math.inf and self._stall.stalled(self.rounds, gap)
        return halt or (Halt.STALLED if stalled else None)

    def _far_out(self, point: Point) -> Halt:
        return Halt.FALLS if self._runs_away() else Halt.ESCAPED
