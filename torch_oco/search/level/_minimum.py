"""The level method for the least value of a function under constraints.

Each step moves to the nearest point at which the cuts allow a target value. When there is none,
the cuts prove that the optimum lies above the target.
"""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

from torch_oco.maps import Block
from torch_oco.search import _tuning
from torch_oco.search.level._cuts import flat, mixed
from torch_oco.search.level._method import LevelMethod


class Cut(NamedTuple):
    """A linearisation at a point, and its record. A constraint's must be at most 0."""

    value: float
    slope: Tensor
    constraint: bool
    record: Tensor


class CutOracle(Protocol):
    def interval(self) -> tuple[float, float]:
        """The proven lower bound, and the best value that is thought possible."""

    def cuts_at(self, point: Tensor) -> list[Cut] | None:
        """None if the functions are not finite there."""

    def prove(self, record: Tensor, terms: int) -> None:
        """Take the lower bound that a mixture of so many records gives."""


class MinimumLevels(LevelMethod[Tensor]):
    def __init__(self, oracle: CutOracle, block: Block, start: Tensor) -> None:
        super().__init__([block], free=0, overhead=2)
        self._oracle, self._point = oracle, start
        self._cut(start)

    def _step(self) -> bool:
        lower, upper = self._oracle.interval()
        if not math.isfinite(upper - lower):
            return False
        target = upper - _tuning.TARGET_DEPTH * (upper - lower)
        point, sources = self._cuts.nearest(flat([self._point]), -target)
        if point is not None:
            return self._cut(point[0])
        if sources:
            self._oracle.prove(mixed(sources), len(sources))
        return self._oracle.interval()[0] > lower

    def _cut(self, point: Tensor) -> bool:
        if (cuts := self._oracle.cuts_at(point)) is None:
            return False
        for cut in cuts:
            slope = flat([cut.slope])
            bound = float(slope @ flat([point])) - cut.value
            self._cuts.add(slope, bound, float(not cut.constraint), cut.record)
        self._point = point
        return True
