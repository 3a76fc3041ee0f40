"""The level method for saddle points (Lemaréchal, Nemirovskii and Nesterov).

Each evaluation gives a cut below φ in x and one above it in y. The next point is the nearest at
which the y-cuts pass the x-cuts by `level`. When there is none, the cuts prove a gap below that.
"""

import numpy as np
from torch import Tensor

from torch_oco.proofs import Evidence, Point, Sample, record_of
from torch_oco.search._cuts import Cuts, flat, mixed
from torch_oco.search._engine import Problem

_LOWERING = 4.0
# The unit of the value, as a multiple of its change across the sets: it moves almost freely.
_VALUE_UNIT = 10.0


class SaddleLevels:
    """Hands `problem` certificates, one evaluation at a time."""

    def __init__(self, problem: Problem, point: Point, sample: Sample, gap: float) -> None:
        self._problem, self._point = problem, point
        self._cuts: Cuts[tuple[int, Tensor]] = Cuts(problem.blocks, free=1)
        self._cuts.units[-1] = 0.0
        self._level = gap / _LOWERING
        self.cost = self._cuts.cost
        self._cut(point, sample)

    def advance(self, lower: float, upper: float) -> None:
        center = np.append(flat(self._point), lower / 2 + upper / 2)
        self._level = min(self._level, upper - lower)
        point, sources = self._cuts.nearest(center, self._level)
        if point is None:
            for side in (0, 1):
                if records := [(record, weight) for (s, record), weight in sources if s == side]:
                    self._problem.weigh(
                        Evidence(self._problem.blocks, mixed(records), len(records))
                    )
            # The floor keeps a failure of the least-squares solver from driving the level to 0.
            self._level = max(self._level / _LOWERING, 1e-4 * (upper - lower))
            return
        for _ in range(8):
            if sample := self._problem.evaluate(point):
                self._cut(point, sample)
                return
            point = [new.lerp(old, 0.5) for new, old in zip(point, self._point, strict=True)]

    def _cut(self, point: Point, sample: Sample) -> None:
        cuts, self._point = self._cuts, point
        here, field, record = flat(point), flat(sample.fields), record_of(point, sample)
        cuts.units[-1] = max(cuts.units[-1], _VALUE_UNIT * np.linalg.norm(field * cuts.units[:-1]))
        for side, (place, sign) in enumerate(zip(cuts.places, (1, -1), strict=True)):
            normal = np.zeros(cuts.size)
            normal[place], normal[-1] = field[place], -sign
            bound = field[place] @ here[place] - sign * float(sample.values)
            cuts.add(normal, float(bound), 0.5, (side, record))
