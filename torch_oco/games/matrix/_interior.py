"""An exact solve of a matrix game on the choices in play.

This is what solves ill-conditioned tables, and it usually ends at float64's precision.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_oco.games.matrix._players import TablePlayers
from torch_oco.games.matrix._table import Table
from torch_oco.proofs import Halt
from torch_oco.search import InteriorPoint, Method, in_play, with_spares

# Its work to begin with, and for each multiplication of a factorisation.
_OVERHEAD, _PER_CUBE = 3e7, 12.0
# It may take as much memory as the table does, or this many bytes. A solve that needs more counts
# as so many times dearer.
_FREE_BYTES, _RELUCTANCE = 1 << 24, 10.0
# The choices in play are not known until the rounds have cost this share of a solve.
_EARLIEST = 0.2
# It takes in this share more choices than are in use, and adds to them at most so often.
_SPARE, _WIDENINGS = 0.2, 4
_LEAST_SQUARES_UP_TO = 400


class SupportSolve(Method):
    """Solves the game on the players' choices, adding any better replies that the table has."""

    decisive = True

    def __init__(self, table: Table, players: TablePlayers, tol: float) -> None:
        self._table, self._players, self._tol = table, players, tol
        self._due_at = _OVERHEAD

    def forecast(self) -> float:
        players = self._players
        if players.work < self._due_at:
            return math.inf
        fewer, more = sorted(with_spares(mask, _SPARE) for mask in players.needed)
        work = self._work(fewer, more)
        if players.work < _EARLIEST * work:
            return math.inf
        roomy = 8 * fewer * (fewer + more) <= max(self._table.bytes, _FREE_BYTES)
        return work if roomy else _RELUCTANCE * work

    def advance(self) -> Iterator[None]:
        table, players = self._table, self._players
        self._due_at = 2 * players.work
        sides = zip(players.needed, players.rewards, strict=True)
        rows, columns = (in_play(*side, _SPARE) for side in sides)
        table.rest()
        for _ in range(_WIDENINGS):
            places = rows.nonzero()[:, 0], columns.nonzero()[:, 0]
            if math.isinf(self._work(*map(len, places))):
                return
            part = table.restricted(*places)
            low, high = float(part.min()), float(part.max())
            part.sub_((low + high) / 2).div_((high - low) / 2 or 1.0)
            # Going well past the tolerance costs a step or two, and separates the supports.
            solver = InteriorPoint(part[None], min(self._tol, 1e-6) * 1e-3)
            while solver.step():
                if not table.ranks:
                    yield
            found, sharp = solver.strategies(), solver.strategies(sharp=True)
            gap = float(solver.gaps)
            del solver, part
            for index, pair in enumerate((sharp, found)):
                row = torch.zeros_like(table.row_minima).masked_scatter_(rows, pair[0])
                column = torch.zeros_like(table.column_maxima).masked_scatter_(columns, pair[1])
                row, column = (row, column) if index else _equalised(table, row, column)
                proof = players.offer(row, column, "interior point")
                if players.best.verdict():
                    return
                yield
            better_rows = proof.paid > proof.paid[rows].max()
            better_columns = proof.earned < proof.earned[columns].min()
            if not better_rows.any() and not better_columns.any():
                exact = (table.ranks.told(gap) if table.ranks else gap) < 1e-11
                self.halt = Halt.ROUNDING if exact else None
                return
            rows = rows | better_rows | in_play(proof.row > 1e-9, proof.paid, _SPARE)
            columns = columns | better_columns | in_play(proof.column > 1e-9, -proof.earned, _SPARE)

    def _work(self, *sides: int) -> float:
        fewer, more = sorted(sides)
        if fewer * more > self._table.largest_part:
            return math.inf
        return _OVERHEAD + _PER_CUBE * fewer**2 * more + self._table.part_cost(fewer, more)


def _equalised(table: Table, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest strategies against which the rival's choices in use all do the same."""
    if table.ranks:
        row, column = table.ranks.agreed(torch.cat([row, column])).split(table.shape)
    rows, columns = row.nonzero()[:, 0], column.nonzero()[:, 0]
    if len(rows) == len(columns) or max(len(rows), len(columns)) <= _LEAST_SQUARES_UP_TO:
        core = table.restricted(rows, columns)
        # Differences from the first line, with a line of ones in its place: the sum is 1.
        for strategy, places, lines in ((row, rows, core.T), (column, columns, core)):
            first = lines[0].clone()
            lines.sub_(first)[0] = 1
            strategy[places] += _correction(lines, strategy[places])
            lines[0] = 0
            lines.add_(first)
    return row, column


def _correction(system: Tensor, strategy: Tensor) -> Tensor:
    residual = -(system @ strategy)
    residual[0] += 1
    if max(system.shape) <= _LEAST_SQUARES_UP_TO:
        change: Tensor = torch.linalg.pinv(system, rtol=1e-12) @ residual
    else:
        change = torch.linalg.solve_ex(system, residual).result
    return change if change.isfinite().all() else torch.zeros_like(change)
