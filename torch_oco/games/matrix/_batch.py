"""The search for the solutions of many small matrix games at once."""

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torch_oco._checks import require_finite
from torch_oco.games.matrix._search import MatrixSearch
from torch_oco.games.matrix._tables import DenseTable, normal, with_checksum
from torch_oco.loop import Limits
from torch_oco.monitor import Snapshot
from torch_oco.proofs import BestPairs, Halt, product_error, table_bounds
from torch_oco.search import InteriorPoint, Method, Search

# Games are stepped together in groups of this many entries.
_GROUP = 1 << 20
# A game of more entries is solved faster alone.
_LARGEST_GROUPED = 100_000
_ROUNDS_ALONE = 1_000_000


class BatchSearch(Search):
    """Interior-point steps on groups of games. Any game that they leave is then solved alone."""

    def __init__(self, payoffs: Tensor, tol: float, limits: Limits) -> None:
        self.tables, self.tol = payoffs.reshape(-1, *payoffs.shape[-2:]), tol
        minima, maxima = self.tables.amin(2).double(), self.tables.amax(1).double()
        least, most = minima.amin(1), maxima.amax(1)
        if not (least.isfinite() & most.isfinite()).all():
            require_finite(payoffs, "payoffs")
        self._middles, self._halves = least / 2 + most / 2, most / 2 - least / 2
        self.best = BestPairs(minima, maxima, 2 * tol * self._halves)
        super().__init__(self.best, [_Grouped(self), _Alone(self, limits)])

    def standing(self) -> tuple[float, float]:
        """The widest gap and its goal, as shares of the game's range."""
        return float(self.shares().max()), self.tol

    def snapshot(self) -> Snapshot:
        shares = self.shares()
        scalars = {"game/gap": float(shares.max()), "game/unsolved": float(len(self.open()))}
        return Snapshot(dict(scalars), {"game/gaps": [shares]})

    def outline(self) -> str:
        name = "{} tables of {} x {}".format(*self.tables.shape)
        return with_checksum(name, self._middles, self._halves)

    def state(self) -> dict[str, Any]:
        return {"rounds": self.rounds, "row": self.best.row, "column": self.best.column}

    def load(self, state: dict[str, Any]) -> None:
        self.rounds = state["rounds"]
        row, column = state["row"].to(self.best.row), state["column"].to(self.best.column)
        for games in self.groups():
            self.offer(games, row[games], column[games])

    def offer(self, games: Tensor, row: Tensor, column: Tensor) -> None:
        row, column, tables = normal(row), normal(column), self.scaled(games)
        earned, paid = (row[:, None] @ tables)[:, 0], (tables @ column[..., None])[..., 0]
        errors = product_error(row.shape[1]), product_error(column.shape[1])
        ends = table_bounds(earned, paid, errors, self._middles[games], self._halves[games])
        self.best.keep(games, row, column, *ends)

    def scaled(self, games: Tensor) -> Tensor:
        halves = self._halves[games].where(self._halves[games] > 0, 1.0)
        centred = self.tables[games].double() - self._middles[games, None, None]
        return centred.div_(halves[:, None, None])

    def shares(self) -> Tensor:
        return ((self.best.upper / 2 - self.best.lower / 2) / self._halves).nan_to_num(nan=0.0)

    def open(self) -> Tensor:
        return (~self.best.solved()).nonzero()[:, 0]

    def groups(self) -> list[Tensor]:
        size = max(1, _GROUP // self.tables[0].numel())
        return [games for games in self.open().split(size) if len(games)]


class _Grouped(Method):
    """The interior-point method on many games at once. Each step counts as a round."""

    def __init__(self, search: BatchSearch) -> None:
        self._search = search
        self._running: tuple[Tensor, InteriorPoint] | None = None

    def forecast(self) -> float:
        return 0.0 if self._search.tables[0].numel() <= _LARGEST_GROUPED else math.inf

    def advance(self) -> Iterator[None]:
        search = self._search
        for games in search.groups():
            solver = InteriorPoint(search.scaled(games), min(search.tol, 1e-6) * 1e-2)
            self._running = games, solver
            while solver.step():
                self.rounds += 1
                yield
            self.conclude()
        self._running, self.halt = None, Halt.ROUNDING

    def conclude(self) -> None:
        if self._running:
            search, (games, solver) = self._search, self._running
            search.offer(games, *solver.strategies(sharp=True))
            # Exact zeros are worth more than digits past the tolerance.
            wide = search.shares()[games] > search.tol
            search.offer(games[wide], *(part[wide] for part in solver.strategies()))


class _Alone(Method):
    """A search for each open game in turn. A hundred of its rounds count as one."""

    def __init__(self, search: BatchSearch, limits: Limits) -> None:
        self._search, self._limits = search, limits
        self._running: tuple[Tensor, MatrixSearch] | None = None

    def forecast(self) -> float:
        return float(self._search.tables.numel())

    def advance(self) -> Iterator[None]:
        for game in self._search.open()[:, None]:
            table = DenseTable(self._search.tables[int(game)])
            table.prepare(centred=True)
            alone = MatrixSearch(table, self._search.tol, self._limits)
            self._running = game, alone
            while not alone.advance() and alone.rounds < _ROUNDS_ALONE:
                if alone.rounds % 100 == 0:
                    self.rounds += 1
                    yield
            self.conclude()
            self.rounds += 1
            yield
        self._running, self.halt = None, Halt.ROUNDING

    def conclude(self) -> None:
        if self._running:
            game, alone = self._running
            self._search.offer(game, *(strategy[None] for strategy in alone.best.strategies))
