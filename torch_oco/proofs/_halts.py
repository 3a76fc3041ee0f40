"""Why a method can go no further. A halt is an observation; a judge makes a status of it."""

import enum


class Halt(enum.Enum):
    """Each value is what the result's message says."""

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
