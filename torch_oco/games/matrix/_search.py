"""The search for one matrix game's solution.

Two regret matchers find the strategies in use. Once those settle, rounds on a large dense table
skip the rest, and an interior-point method may solve the game on them. That is what solves
ill-conditioned tables, and it usually ends at float64's precision. PDHG or a library may join on a
sparse table. Every check certifies the strategies on the whole table.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, wrapped
from torch_oco.games.matrix._tables import Certificate, SparseTable, Table
from torch_oco.loop import Limits
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.players import RegretMatcher
from torch_oco.proofs import BestPair, Halt
from torch_oco.search import (
    PDHG,
    InteriorPoint,
    Libraries,
    Matchers,
    Method,
    Plans,
    Search,
    in_play,
    with_spares,
)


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


# The cost of Python and of the players' own vectors, in dense table entries.
_ROUND_OVERHEAD, _CHECK_OVERHEAD, _CHOICE_COST = 3e5, 5e6, 50
_FIRST_CHECK, _LEAST_SPACING = 20, 10


class TablePlayers(Matchers):
    """Each check also narrows the rounds to the choices in play.

    Attributes:
        needed: Masks of the rows and columns that mattered at the latest check.
        rewards: What each row and column then earned, which ranks the others.
        curves: Their regrets and steps then.
    """

    def __init__(self, table: Table, best: BestPair) -> None:
        players = [RegretMatcher(size, table.dtype, table.device) for size in table.shape]
        super().__init__(best, players, power=2, first_check=_FIRST_CHECK)
        self._table = table
        self.needed: list[Tensor] = []
        self.rewards: list[Tensor] = []
        self.curves: dict[str, float | None] = {}

    def times(self, second: Array) -> Array:
        return self._table.times(second)

    def combined(self, first: Array) -> Array:
        return self._table.combined(first)

    def round_work(self) -> float:
        return _ROUND_OVERHEAD + _CHOICE_COST * sum(self._table.shape) + self._table.cost

    def check_work(self) -> float:
        return _CHECK_OVERHEAD + 2 * self._table.check_cost

    def spacing(self) -> int:
        return max(super().spacing(), _LEAST_SPACING)

    def check(self) -> float:
        table, proof = self._table, self.offer(*self.averages())
        self.curves, gap = self.regrets(proof), _scaled_gap(proof)
        if not self.best.verdict() and self._latest_is_better():
            gap = min(gap, _scaled_gap(self.offer(*self._latest())))
        if not self.best.verdict():
            used = [player.in_use() for player in self.players]
            if table.ranks:
                used = list(table.ranks.agreed(torch.cat(used).byte()).bool().split(table.shape))
            # A choice that beats all those in use was left out in error.
            self.rewards = [proof.paid, -proof.earned]
            pairs = zip(used, self.rewards, strict=True)
            self.needed = [mask | (reward > reward[mask].max()) for mask, reward in pairs]
            table.focus(self.needed, self.rewards)
        return gap

    def conclude(self) -> None:
        if self.played:
            self.curves = self.regrets(self.offer(*self.averages()))
            self.offer(*self._latest())

    def offer(self, row: Tensor, column: Tensor, method: str = "players") -> Certificate:
        proof = self._table.certify(row, column)
        self.best.keep((proof.row, proof.column), proof.lower, proof.upper, method)
        return proof

    def plans(self) -> Plans:
        """The mean strategies, each after the empty sequence."""
        row, column = (np.r_[1, mean.cpu().numpy()] for mean in self.averages())
        return row, column

    def offer_plans(self, plans: Plans, method: str) -> float:
        row, column = (torch.from_numpy(plan[1:]).to(self._table.row_minima) for plan in plans)
        return _scaled_gap(self.offer(row, column, method))

    def averages(self) -> tuple[Tensor, Tensor]:
        return self.players[0].average(), self.players[1].average()

    def regrets(self, proof: Certificate) -> dict[str, float | None]:
        """Their curves, from the certificate of their averages."""
        scalars: dict[str, float | None] = {}
        scale, bests = self._table.scale, (float(proof.paid.max()), -float(proof.earned.min()))
        for name, player, best in zip(("row", "column"), self.players, bests, strict=True):
            scalars[f"{name}/regret"] = scale * player.regret(best)
            # The promise does not cover choices that were left out of some rounds.
            promised = not self._table.narrowed
            scalars[f"{name}/guarantee"] = scale * player.guarantee() if promised else None
            scalars[f"{name}/step_size"] = player.step_size() / scale
        return scalars

    def _latest(self) -> tuple[Tensor, Tensor]:
        return wrapped(self.players[0].strategy), wrapped(self.players[1].strategy)

    def _latest_is_better(self) -> bool:
        """Whether the last strategies seem to beat the best so far, by the quick products."""
        table, (rows, columns) = self._table, self.players
        gap = table.times(columns.strategy).max() - table.combined(rows.strategy).min()
        return float(gap) * table.scale < self.best.upper - self.best.lower


def _scaled_gap(proof: Certificate) -> float:
    return float(proof.paid.max() - proof.earned.min())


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
