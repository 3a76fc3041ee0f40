"""When a joint estimation is certified, and when it stops."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from torch_oco._checks import ArrayLike
from torch_oco.joint._certificate import Certificate
from torch_oco.monitor import Snapshot
from torch_oco.proofs import Ending, Status, Tolerance

if TYPE_CHECKING:
    from torch_oco.joint._joint import JointEstimation


class Run:
    """A joint estimation, as the run loop sees it."""

    def __init__(
        self,
        joint: "JointEstimation",
        tolerance: Tolerance | None,
        estimates: Iterator[ArrayLike] | None,
    ) -> None:
        self._joint, self.tolerance, self._estimates = joint, tolerance, estimates
        self.certificate = Certificate(math.nan)
        self._certified_at, self._next_check, self._target = -1, joint.rounds + 10, 0.0

    @property
    def rounds(self) -> int:
        return self._joint.rounds

    def advance(self) -> Ending | None:
        estimate = None if self._estimates is None else next(self._estimates, self)
        if estimate is self:
            return self.conclude() or Ending(Status.LIMIT, "the estimates ran out")
        self._joint._play(estimate, None, None)
        if self.tolerance is None or self.rounds < self._next_check:
            return None
        self._next_check = self.rounds + max(10, self.rounds // 10)
        # Refining is dear, so it waits until the regret says that it may be enough.
        return self._check(refine=self.certificate.regret <= self._target)

    def conclude(self) -> Ending | None:
        return self._check(refine=True)

    def standing(self) -> tuple[float, float]:
        return self.certificate.upper - self.certificate.lower, self._target

    def snapshot(self) -> Snapshot:
        return self._joint._snapshot(
            self.certificate if self._certified_at == self.rounds else None
        )

    def _check(self, refine: bool) -> Ending | None:
        tolerance, earlier = self.tolerance, self.certificate.value
        found = self._joint._certificate(refine, 0.1 * tolerance.tol if tolerance else 1e-9)
        self.certificate, self._certified_at = found, self.rounds
        if tolerance is None or found.holds_for is None:
            return None
        self._target = tolerance.target(found.lower, found.upper, self._joint._driver.scale())
        steady = found.holds_for == "truth" or abs(found.value - earlier) <= self._target
        return (
            Ending(Status.OPTIMAL) if steady and found.upper - found.lower <= self._target else None
        )
