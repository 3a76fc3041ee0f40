"""The level method in x alone, for small problems on which the engine is slow.

Each step finds the worst scenarios at x, cuts with the objective and the most violated rows, and
moves to the nearest x at which the cuts allow a target value. When there is none, the cuts prove
that the optimum lies above the target.
"""

import math

import torch
from torch import Tensor

from torch_oco.proofs import Evidence, Point
from torch_oco.robust._ascent import Ascent
from torch_oco.robust._bounds import Bounds, Decision
from torch_oco.robust._model import Model
from torch_oco.search import Cuts, flat, mixed

_CLIMBS = 4
_ROWS_CUT = 3
# The target lies this share of the gap below the best value so far.
_DEPTH = 0.5


class RobustLevels:
    """Without `optimising`, the value is the largest row in units of its steepness."""

    def __init__(self, model: Model, bounds: Bounds, point: Point, optimising: bool) -> None:
        self._model, self._bounds, self._optimising = model, bounds, optimising
        self._cuts: Cuts[Tensor] = Cuts([model.decision], free=0)
        self._point = point[: len(model.blocks)]
        self._steps: list[Tensor | None] = [None] * len(model.uncertain)
        self._best, self._credit = math.inf, 0.0
        self._cut(self._point[0])

    def spend(self, rounds: float) -> None:
        """Work for about as long as the engine takes for `rounds`."""
        self._credit += rounds
        while self._credit > 0:
            self._credit -= self._cuts.cost + 2
            if not self._advance():
                self._credit = 0.0

    def _advance(self) -> bool:
        model, bounds = self._model, self._bounds
        lower = bounds.lower if self._optimising else bounds.depth_floor
        if self._best <= lower:
            self._best = bounds.estimate if self._optimising else math.inf
        upper = min(self._best, bounds.upper if self._optimising else bounds.depth)
        if not math.isfinite(upper - lower):
            return False
        point, sources = self._cuts.nearest(flat(self._point[:1]), _DEPTH * (upper - lower) - upper)
        if point is not None:
            return self._cut(point[0])
        if sources:
            bounds.bound_below(Evidence(model.blocks, mixed(sources), len(sources)))
        return (bounds.lower if self._optimising else bounds.depth_floor) > lower

    def _cut(self, x: Tensor) -> bool:
        model, bounds, point = self._model, self._bounds, [x]
        for b, (term, _) in enumerate(model.uncertain):
            ascent = Ascent(term, x, self._point[b + 1], self._steps[b])
            for _ in range(_CLIMBS):
                if not ascent.settled(1e-10):
                    ascent.climb()
            point.append(ascent.scenario)
            self._steps[b] = ascent.steps
        scales = model.scales()
        scaled = (model.values(point) / scales)[model.first :]
        worst = scaled.topk(min(_ROWS_CUT, len(scaled)))
        pairs = zip(worst.indices.tolist(), worst.values.tolist(), strict=True)
        rows = [model.first + row for row, value in pairs if value > 0 or not self._optimising]
        decision: Decision | None = None
        for row in [0] * self._optimising + rows:
            weights = torch.zeros_like(scales)
            weights[row] = 1.0 if self._optimising and row == 0 else 1 / scales[row]
            if (tangent := model.tangent(point, weights)) is None:
                return False
            record, slope = model.record(point, weights, tangent), flat([tangent.slope])
            bound = float(slope @ flat([x]) - weights @ tangent.values)
            self._cuts.add(slope, bound, float(row == 0 or not self._optimising), record)
            decision = decision or bounds.weigh(Evidence(model.blocks, record, 1))
        self._point = point
        if self._optimising and (bounds.lenient or bounds.depth >= 0):
            self._best = min(self._best, bounds.estimate)
        return True
