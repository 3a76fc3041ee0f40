"""A robust problem as the level method sees it: in x alone, each row in its worst scenario."""

import math

import torch
from torch import Tensor

from torch_oco.proofs import Evidence, Point
from torch_oco.robust._worst_cases import Ascent
from torch_oco.robust.methods._players import LagrangianPlayers
from torch_oco.robust.methods._setting import Setting
from torch_oco.search import Cut, MinimumLevels

# Scenarios carry over from point to point, so a few steps keep them near the worst.
_CLIMBS = 4
_ROWS_CUT = 3


def levels(setting: Setting, players: LagrangianPlayers) -> MinimumLevels:
    """The level method that assists `players`."""
    return MinimumLevels(players, setting.judge, setting.model.blocks, _WorstCuts(setting, players))


class _WorstCuts:
    """Unless `players` are optimising, the value is the largest row in units of its steepness."""

    def __init__(self, setting: Setting, players: LagrangianPlayers) -> None:
        self._model, self._bounds, self._players = setting.model, setting.bounds, players
        self._optimising = players.optimising
        self._point: Point = []
        self._steps: list[Tensor | None] = [None] * len(setting.model.uncertain)
        self._best = math.inf

    def interval(self) -> tuple[float, float]:
        bounds = self._bounds
        if not self._optimising:
            return bounds.least_depth, bounds.depth
        if self._best <= bounds.lower:
            self._best = bounds.estimate
        return bounds.lower, min(self._best, bounds.upper)

    def prove(self, record: Tensor, terms: int) -> None:
        self._bounds.bound_below(Evidence(self._model.blocks, record, terms))

    def cuts_at(self, point: Tensor) -> list[Cut] | None:
        """Cuts from the objective and the most violated rows."""
        model, bounds, whole = self._model, self._bounds, [point, *self._scenarios(point)]
        scales = model.scales()
        scaled = (model.values(whole) / scales)[model.first :]
        worst = scaled.topk(min(_ROWS_CUT, len(scaled)))
        pairs = zip(worst.indices.tolist(), worst.values.tolist(), strict=True)
        rows = [model.first + row for row, value in pairs if value > 0 or not self._optimising]
        cuts: list[Cut] = []
        for row in [0] * self._optimising + rows:
            weights = torch.zeros_like(scales)
            weights[row] = 1.0 if self._optimising and row == 0 else 1 / scales[row]
            if (tangent := model.tangent(whole, weights)) is None:
                return None
            record, value = model.record(weights, tangent), weights @ tangent.values
            value = value + (tangent.slope * (point - tangent.point[0])).sum()
            if not cuts:
                bounds.weigh(Evidence(model.blocks, record, 1))
            cuts.append(Cut(float(value), tangent.slope, self._optimising and row > 0, record))
        self._point = whole
        if self._optimising and (bounds.lenient or bounds.depth >= 0):
            self._best = min(self._best, bounds.estimate)
        return cuts

    def _scenarios(self, x: Tensor) -> Point:
        scenarios, start = [], self._point or self._players.game.point
        for b, (term, place) in enumerate(self._model.uncertain):
            ascent = Ascent(term, x, start[b + 1], self._model.term_sizes[place], self._steps[b])
            for _ in range(_CLIMBS):
                if not ascent.settled(1e-10):
                    ascent.climb()
            scenarios.append(ascent.scenario)
            self._steps[b] = ascent.steps
        return scenarios
