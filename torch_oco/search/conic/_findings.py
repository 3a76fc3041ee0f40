"""What a finish has found."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch_oco.proofs.lifted import Ceiling, Floor

#: The gap that is asked for around a value.
Goal = Callable[[float], float]


@dataclass
class Findings:
    """What a finish had proved when it ended. Later entries are not always the better ones.

    Attributes:
        floors: Bounds on the Lagrangian. One with no weight on the objective bounds the violation.
        ray: Decisions along which the objective seems to fall without limit.
        converged: Whether the solver itself reached its tolerance.
    """

    method: str
    floors: list[Floor]
    ceilings: list[Ceiling]
    ray: list[Ceiling]
    converged: bool = False
    linear: bool = False

    def within(self, goal: Goal) -> bool:
        """Whether both ends are proved, and as near as `goal` asks."""
        upper = min((ceiling.upper for ceiling in self.ceilings), default=math.inf)
        lower = max((floor.bound for floor in self.floors), default=-math.inf)
        return upper < math.inf and upper - lower <= goal(upper)

    @property
    def falling(self) -> list[float]:
        """The objective along the ray, as far as its points are nearly feasible."""
        return values_along(self.ray, 1e-7)

    @property
    def unproved_floor(self) -> float:
        """The best bound that lacks only the proof that its scenarios meet their conditions."""
        return max((f.near for f in self.floors if f.rate == math.inf), default=-math.inf)

    @property
    def obstacle(self) -> str:
        """What stood in the way of a proof, for a point that is solved."""
        if self.unproved_floor > -math.inf:
            return "the point is solved, but no scenario could be proved to meet every condition"
        return "the point is solved"


def values_along(ray: list[Ceiling], slip: float) -> list[float]:
    """The objective at each point, or nothing if a row misses by over this share of its terms."""
    feasible = all((end.ceilings[1:] <= slip * end.sizes[1:]).all() for end in ray)
    return [float(end.ceilings[0]) for end in ray] if feasible else []
