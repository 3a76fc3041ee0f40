"""When a robust problem gets a conic finish, and what comes of it."""

import contextlib
import math
from collections.abc import Callable

from torch import Tensor

from torch_oco.functions.lifting import Unliftable
from torch_oco.loop import Limits
from torch_oco.proofs import Point
from torch_oco.proofs.robust import Bounds
from torch_oco.robust._conic import LiftedModel, data_of
from torch_oco.robust.model import Model, Prober
from torch_oco.search import Findings, rounds_before_finish


class ConicPlan:
    """Lifts the model when that is first needed. Where it cannot be, every method gives None.

    Attributes:
        due: After how many rounds of the players the finish should be tried.
    """

    def __init__(
        self, model: Model, prober: Prober, bounds: Bounds, limits: Limits, rival: bool = False
    ) -> None:
        """`rival` says that another finish serves this problem when it is large and dense."""
        self._model, self._prober, self._bounds, self._limits = model, prober, bounds, limits
        self._lifted: LiftedModel | None = None
        data = data_of(model)
        self._possible = data is not None
        self.due = math.inf if data is None else rounds_before_finish(data, rival)

    def minimise(self, x: Tensor, goal: Callable[[float], float]) -> Findings | None:
        self.due = math.inf
        return self._run(lambda lifted: lifted.finish.minimise(lifted.entries(x), goal))

    def least_violation(self, x: Tensor, depth: float) -> Findings | None:
        """In the user's units, down to -`depth`."""
        self.due, ones = math.inf, self._model.sizes * 0 + 1
        return self._run(
            lambda lifted: lifted.finish.least_violation(
                lifted.entries(x), lifted.per_row(ones), depth
            )
        )

    def prove(self, point: Point, weights: Tensor, goal: float) -> Findings | None:
        """Bounds from the lifted form at the players' own point, with no solver."""
        return self._run(
            lambda lifted: lifted.finish.prove(
                lifted.entries(point[0]), lifted.per_row(weights), lifted.scenarios(point), goal
            )
        )

    def _run(self, work: Callable[[LiftedModel], Findings]) -> Findings | None:
        if self._possible:
            with contextlib.suppress(Unliftable):
                lifted = self._lifted = self._lifted or LiftedModel(self._model, self._limits)
                found = work(lifted)
                if found.ceilings:
                    self._prober.settle_at(lifted.decision(found.ceilings[-1]).point)
                lifted.report(found, self._bounds)
                return found
        self._possible = False
        return None
