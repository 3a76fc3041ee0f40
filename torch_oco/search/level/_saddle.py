"""The level method for saddle points.

Each evaluation gives a cut below φ in x and one above it in y. The next point is the nearest at
which the y-cuts pass the x-cuts by `level`. When there is none, the cuts prove a gap below that.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torch_oco.proofs import Evidence, Point, Sample, record_of
from torch_oco.search import _tuning
from torch_oco.search._engine import Problem
from torch_oco.search.level._cuts import flat, mixed
from torch_oco.search.level._method import LevelMethod


class SaddleLevels(LevelMethod[tuple[int, Tensor]]):
    """Hands `problem` certificates, one evaluation at a time. `interval` gives its bounds."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        sample: Sample,
        interval: Callable[[], tuple[float, float]],
    ) -> None:
        super().__init__(problem.blocks, free=1, overhead=0)
        self._problem, self._point, self._interval = problem, point, interval
        lower, upper = interval()
        self._cuts.units[-1] = 0.0
        self._level = (upper - lower) / _tuning.LOWERING
        self._cut(point, sample)

    def _step(self) -> bool:
        lower, upper = self._interval()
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
            self._level = max(self._level / _tuning.LOWERING, 1e-4 * (upper - lower))
            return True
        for _ in range(8):
            if sample := self._problem.evaluate(point):
                self._cut(point, sample)
                break
            point = [new.lerp(old, 0.5) for new, old in zip(point, self._point, strict=True)]
        return True

    def _cut(self, point: Point, sample: Sample) -> None:
        cuts, self._point = self._cuts, point
        here, field, record = (
            flat(sample.point or point),
            flat(sample.fields),
            record_of(point, sample),
        )
        cuts.units[-1] = max(
            cuts.units[-1], _tuning.VALUE_UNIT * np.linalg.norm(field * cuts.units[:-1])
        )
        for side, (place, sign) in enumerate(zip(cuts.places, (1, -1), strict=True)):
            normal = np.zeros(cuts.size)
            normal[place], normal[-1] = field[place], -sign
            bound = field[place] @ here[place] - sign * float(sample.values)
            cuts.add(normal, float(bound), 0.5, (side, record))
