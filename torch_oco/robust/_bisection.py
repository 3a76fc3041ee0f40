"""The paper's method of optimising: bisection on the objective's level."""

import math

from torch_oco.loop import Limits
from torch_oco.proofs import Ending, Point, Tolerance
from torch_oco.proofs.robust import Regrets
from torch_oco.robust._optimum import OptimumSearch
from torch_oco.robust.model import Model, Prober
from torch_oco.robust.pairings import PairedRun, Pairing
from torch_oco.search import CHECK_EVERY


class Bisection(OptimumSearch):
    """A pairing decides, level by level, whether the objective can reach it.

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
        limits: Limits,
        pairing: Pairing,
    ) -> None:
        super().__init__(model, prober, starts, None, tolerance, limits, finishing=False)
        self._pairing, self._opening = pairing, starts[0]
        self._paired: PairedRun | None = None
        self._paired_rounds = 0
        self._goal = math.inf

    @property
    def rounds(self) -> int:
        return self._paired_rounds + super().rounds

    def advance(self) -> Ending | None:
        bounds = self._bounds
        gap = bounds.upper - bounds.lower
        if self._paired is None or gap <= self._goal:
            if not math.isfinite(gap) or (bounds.depth >= 0 and not bounds.lenient):
                return super().advance()
            self._goal, level = 0.75 * gap, bounds.lower + gap / 2
            self._paired = PairedRun(self._model, bounds, self._pairing, self._opening, level)
        if self._paired.refused:
            return super().advance()
        self._paired.advance()
        self._paired_rounds += 1
        if self._paired.rounds % CHECK_EVERY:
            return None
        if decision := self._paired.certify():
            self._opening = decision.point
        return self._verdict()

    def conclude(self) -> Ending | None:
        if self._paired:
            self._paired.certify()
        return super().conclude()

    def _regrets(self) -> Regrets:
        return self._paired.regrets if self._paired else super()._regrets()
