"""The search for one matrix game's solution.

Two regret matchers find the strategies in use. Once those settle, rounds on a large dense table
skip the rest, and an interior-point method may solve the game on them. PDHG or a library may join
on a sparse table. Every check certifies the strategies on the whole table.
"""

import functools
import math
from typing import Any

import torch

from torch_oco.games.matrix._interior import SupportSolve
from torch_oco.games.matrix._players import TablePlayers
from torch_oco.games.matrix._sparse import SparseTable
from torch_oco.games.matrix._table import Table
from torch_oco.loop import Limits
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.proofs import BestPair
from torch_oco.search import PDHG, Libraries, Method, Search


class MatrixSearch(Search):
    """Its `best` holds the row's strategy, then the column's."""

    def __init__(self, table: Table, tol: float, limits: Limits) -> None:
        self._table, self._tol = table, tol
        # The best pure strategies give the first interval.
        lower, upper = table.row_minima.max(0), table.column_maxima.min(0)
        row = torch.zeros_like(table.row_minima).index_fill_(0, lower.indices, 1)
        column = torch.zeros_like(table.column_maxima).index_fill_(0, upper.indices, 1)
        ends = float(lower.values), float(upper.values)
        best = self.best = BestPair((row, column), ends, self._gap_limits)
        players = self._players = TablePlayers(table, best)
        methods: list[Method] = [SupportSolve(table, players, tol)]
        if isinstance(table, SparseTable):
            game = functools.cache(table.as_tree)
            pdhg = PDHG(players, game, table.device)
            methods += [Libraries(players, pdhg, game, table.nonzeros, 2, limits), pdhg]
        super().__init__(best, [*methods, players])
        self.interval, self.standing = best.interval, best.standing

    def snapshot(self) -> Snapshot:
        best, players = self.best, self._players
        lower, upper, regrets, shown = best.lower, best.upper, players.curves, best.strategies
        if players.played and not best.verdict():
            shown = list(players.averages())
        # One rank alone cannot take a product, so a split table shows its latest check.
        if players.played and not self._table.ranks:
            # What is only drawn must not change the run, so this certificate is not kept.
            proof = self._table.certify(*players.averages())
            regrets = players.regrets(proof)
            if not best.verdict():
                lower, upper = max(lower, proof.lower), min(upper, proof.upper)
        scalars = interval_scalars("game", lower / 2 + upper / 2, lower, upper) | regrets
        return Snapshot(scalars, {"row/strategy": shown[:1], "column/strategy": shown[1:]})

    def state(self) -> dict[str, Any]:
        row, column = self.best.strategies
        return {
            "row": row,
            "column": column,
            "method": self.best.method,
            "played": self._players.played,
            "rounds": self.rounds,
            "players": [player.state() for player in self._players.players],
            "narrowed": self._table.narrowed,
        }

    def load(self, state: dict[str, Any]) -> None:
        self.rounds, self._table.narrowed = state["rounds"], state["narrowed"]
        self._players.load(state["players"], state.get("played", self.rounds), self.rounds)
        row, column = (state[side].to(self.best.strategies[0]) for side in ("row", "column"))
        self._players.offer(row, column, state.get("method", "players"))

    def _gap_limits(self) -> tuple[float, float]:
        table, value = self._table, self.best.interval()[0]
        rounding = 2 * table.error(sum(table.shape)) * table.scale + 4 * math.ulp(value)
        return 2 * self._tol * table.half_range, rounding
