"""How a run ends, and the test that decides it.

A method reports a `Halt`, which is an observation. Only a judge in this folder makes a `Status`.
"""

import enum
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch_oco._checks import number

# Without an `atol`, a value of 0 is settled to this share of tol times the problem's scale.
_ZERO_SHARE = 1e-3


class Status(str, enum.Enum):
    """How a run ended. Each member equals its name as a lower-case string."""

    #: The interval is as narrow as was asked.
    OPTIMAL = "optimal"
    #: A point that meets the constraints to the accuracy asked was found.
    FEASIBLE = "feasible"
    #: It is proved that no point meets the constraints.
    INFEASIBLE = "infeasible"
    #: Feasible points were found whose value improves without limit.
    UNBOUNDED = "unbounded"
    #: The run stopped early. The interval holds, but is wider than was asked.
    LIMIT = "limit"
    #: No narrow interval can be proved for this problem. An end without a proof is infinite.
    UNCERTIFIED = "uncertified"

    def __str__(self) -> str:
        return self.value


class Ending(NamedTuple):
    status: Status
    message: str = ""

    @classmethod
    def limit(cls, message: str = "") -> "Ending":
        return cls(Status.LIMIT, message)

    @classmethod
    def uncertified(cls, message: str) -> "Ending":
        return cls(Status.UNCERTIFIED, message)

    def noting(self, *notes: str | None) -> "Ending":
        """This ending, with more said."""
        return Ending(self.status, "; ".join(filter(None, [self.message, *notes])))


class Interval(NamedTuple):
    """An estimate of a value, and bounds on it."""

    value: float
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    def holding(self, lower: float, upper: float) -> "Interval":
        """This interval, widened so that it claims no more than `lower` and `upper` do."""
        return Interval(self.value, min(self.lower, lower), max(self.upper, upper))


def verdict(gap: float, target: float) -> Ending | None:
    """`optimal` if a proven `gap` is within `target`."""
    return Ending(Status.OPTIMAL) if gap <= target and gap < math.inf else None


def falls_for_ever(values: Sequence[float]) -> bool:
    """Whether values at points ever a thousand times farther out keep falling as fast."""
    falls = [near - far for near, far in itertools.pairwise(values)]
    return len(falls) >= 2 and falls[-1] >= 0.9 * falls[-2] > 1e-9 * abs(values[0])


class Tolerance:
    """The stopping test gap ≤ atol + tol·max(|lower|, |upper|)."""

    def __init__(self, tol: float, atol: float | None) -> None:
        self.tol = number(tol, "tol", zero=True)
        self.atol = None if atol is None else number(atol, "atol", zero=True)

    @classmethod
    def optional(cls, tol: float | None, atol: float | None) -> "Tolerance | None":
        return None if tol is None and atol is None else cls(tol or 0.0, atol)

    def share(self, part: float) -> "Tolerance":
        return Tolerance(part * self.tol, None if self.atol is None else part * self.atol)

    def target(self, lower: float, upper: float, scale: float) -> float:
        size = max((abs(end) for end in (lower, upper) if math.isfinite(end)), default=0.0)
        return self.tol * size + (
            self.tol * _ZERO_SHARE * scale if self.atol is None else self.atol
        )


class Halt(enum.Enum):
    """Why a method can go no further. Each value is what the result's message says."""

    STALLED = (
        "the run has stalled, so more rounds would not help; accept this gap, rescale the "
        "variables, or write the functions with operations that can be read"
    )
    ROUNDING = "rounding in float64 allows no narrower interval here; ask for a larger tol"
    INACCURATE = "the solver is no more accurate here; ask for a larger tol"
    NOT_FINITE = "the function or its gradient is not finite next to the point reached"
    ESCAPED = "the point grows without bound, so there may be no solution"
    #: The gradients vanish as far as the players' own measure can tell.
    STATIONARY = "the point looks stationary"
    #: The point is proved optimal among those around it.
    SOLVED = "the point is solved"
    UNPLACED = "the point is solved, but no scenario could be proved to meet every condition"
    NONE_FEASIBLE = "no x seems feasible"
    FALLS = (
        "the problem is unbounded: the value falls without bound as x grows, as far as it was "
        "followed; look for a missing x_map or a wrong sign"
    )
    RISES = (
        "the problem is unbounded: the value rises without bound as y grows, as far as it was "
        "followed; look for a missing y_map or a wrong sign"
    )

    @property
    def solved(self) -> bool:
        """Whether the point is optimal as far as the method can tell."""
        return self in (Halt.STATIONARY, Halt.SOLVED, Halt.UNPLACED)

    @property
    def unbounded(self) -> bool:
        """Whether the value was seen to improve without limit."""
        return self in (Halt.FALLS, Halt.RISES)
