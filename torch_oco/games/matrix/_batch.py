"""The search for the solutions of many small matrix games at once."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_oco._checks import require_finite
from torch_oco.games.matrix._dense import DenseTable
from torch_oco.games.matrix._search import MatrixSearch
from torch_oco.games.matrix._table import normal, with_checksum
from torch_oco.monitor import Snapshot
from torch_oco.proofs import AT_ROUNDING, Ending, Status, product_error, table_bounds
from torch_oco.search import InteriorPoint

# Games are stepped together in groups of this many entries.
_GROUP = 1 << 20
# A game of more entries is solved faster alone.
_LARGEST_GROUPED = 100_000
_ROUNDS_ALONE = 1_000_000


class BatchSearch:
    """Interior-point steps on groups of games. Any game that they leave is then solved alone."""

    def __init__(self, payoffs: Tensor, tol: float) -> None:
        self._tables, self._tol = payoffs.reshape(-1, *payoffs.shape[-2:]), tol
        floors, ceilings = self._tables.amin(2).double(), self._tables.amax(1).double()
        least, most = floors.amin(1), ceilings.amax(1)
        if not (least.isfinite() & most.isfinite()).all():
            require_finite(payoffs, "payoffs")
        self._middles, self._halves = least / 2 + most / 2, most / 2 - least / 2
        self.targets = 2 * tol * self._halves
        (self.lower, row), (self.upper, column) = floors.max(1), ceilings.min(1)
        self.row = torch.zeros_like(floors).scatter_(1, row[:, None], 1)
        self.column = torch.zeros_like(ceilings).scatter_(1, column[:, None], 1)
        self.rounds = 0
        self._running: tuple[Tensor, InteriorPoint | MatrixSearch] | None = None
        self._work = self._solve()

    def advance(self) -> Ending | None:
        self.rounds += 1
        if next(self._work, self) is not self:
            return None
        return self.conclude() or AT_ROUNDING

    def conclude(self) -> Ending | None:
        self._collect()
        return None if len(self._open()) else Ending(Status.OPTIMAL)

    def standing(self) -> tuple[float, float]:
        """The widest gap and its goal, as shares of the game's range."""
        return float(self._shares().max()), self._tol

    def snapshot(self) -> Snapshot:
        shares = self._shares()
        scalars = {"game/gap": float(shares.max()), "game/unsolved": float(len(self._open()))}
        return Snapshot(dict(scalars), {"game/gaps": [shares]})

    def outline(self) -> str:
        name = "{} tables of {} x {}".format(*self._tables.shape)
        return with_checksum(name, self._middles, self._halves)

    def state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "row": self.row, "column": self.column}

    def load(self, state: dict[str, Any]) -> None:
        self.rounds = state["rounds"]
        row, column = state["row"].to(self.row), state["column"].to(self.column)
        for games in self._groups():
            self._offer(games, row[games], column[games])

    def _solve(self) -> Iterator[None]:
        if self._tables[0].numel() <= _LARGEST_GROUPED:
            for games in self._groups():
                solver = InteriorPoint(self._scaled(games), min(self._tol, 1e-6) * 1e-2)
                self._running = games, solver
                while solver.step():
                    yield
                self._collect()
        for game in self._open().split(1):
            if len(game):
                table = DenseTable(self._tables[int(game)])
                table.prepare(centred=True)
                search = MatrixSearch(table, self._tol)
                self._running = game, search
                while not search.advance() and search.rounds < _ROUNDS_ALONE:
                    if search.rounds % 100 == 0:
                        yield
                self._collect()
                yield
        self._running = None

    def _collect(self) -> None:
        """Certify what the solver at work has found so far."""
        if self._running is None:
            return
        games, solver = self._running
        if isinstance(solver, MatrixSearch):
            self._offer(games, solver.row[None], solver.column[None])
            return
        self._offer(games, *solver.strategies(sharp=True))
        # Exact zeros are worth more than digits past the tolerance.
        wide = self._shares()[games] > self._tol
        self._offer(games[wide], *(part[wide] for part in solver.strategies()))

    def _offer(self, games: Tensor, row: Tensor, column: Tensor) -> None:
        row, column, tables = normal(row), normal(column), self._scaled(games)
        earned, paid = (row[:, None] @ tables)[:, 0], (tables @ column[..., None])[..., 0]
        errors = product_error(row.shape[1]), product_error(column.shape[1])
        lower, upper = table_bounds(earned, paid, errors, self._middles[games], self._halves[games])
        sides = (self.lower, self.row, lower, row, -1), (self.upper, self.column, upper, column, 1)
        for ends, strategies, end, strategy, outward in sides:
            better = outward * end < outward * ends[games]
            ends[games[better]], strategies[games[better]] = end[better], strategy[better]

    def _scaled(self, games: Tensor) -> Tensor:
        halves = self._halves[games].where(self._halves[games] > 0, 1.0)
        centred = self._tables[games].double() - self._middles[games, None, None]
        return centred.div_(halves[:, None, None])

    def _shares(self) -> Tensor:
        return ((self.upper / 2 - self.lower / 2) / self._halves).nan_to_num(nan=0.0)

    def _open(self) -> Tensor:
        return (self.upper - self.lower > self.targets).nonzero()[:, 0]

    def _groups(self) -> list[Tensor]:
        size = max(1, _GROUP // self._tables[0].numel())
        return [games for games in self._open().split(size) if len(games)]
