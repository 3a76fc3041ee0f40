"""Zero-sum games given by a table."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, number
from torch_oco._precision import rounding
from torch_oco.games import _loop
from torch_oco.games._interior import InteriorPoint
from torch_oco.games._loop import AT_ROUNDING, Ending, Limits, Saving
from torch_oco.games._matching import RegretMatcher
from torch_oco.games._result import MatrixGameResult, Status
from torch_oco.games._saving import CheckpointPath, Saver
from torch_oco.games._table import Table
from torch_oco.monitor._dashboard import (
    Dashboard,
    LogTarget,
    Snapshot,
    interval_charts,
    interval_scalars,
    regret_chart,
)

_CHECK_EVERY = 20
# Costs, in units of one table entry in one round. They decide when a finish is tried, never what
# is proved.
_ROUND_OVERHEAD = 3e5
_FINISH_OVERHEAD = 3e7
_FINISH_PER_CUBE = 3.0
# A finish on more entries than this would need too much memory.
_LARGEST_FINISH = 5e7
_WIDENINGS = 4


def solve_matrix_game(
    payoffs: ArrayLike,
    tol: float = 1e-6,
    *,
    max_rounds: int | None = 1_000_000,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
    checkpoint: CheckpointPath = None,
) -> MatrixGameResult:
    """Solve max_p min_q p·payoffs·q over probability vectors: the rows maximise.

    Two regret-matching players find the strategies that matter, an interior-point method finishes
    on those, and the result is certified in float64 on the whole table.

    Args:
        payoffs: What the column player pays the row player.
        tol: Stop at gap ≤ tol·(largest payoff - smallest payoff).
        max_rounds: Stop after this many rounds, with the best interval so far.
        time_limit: Likewise, after this many seconds. Ctrl-C does the same.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.
        checkpoint: A file to resume from if it exists, and to save to as the run goes.

    >>> result = solve_matrix_game([[3, 0, -3], [0, 3, -4], [0, 0, 1]])
    >>> round(result.value, 5), result.lower <= 1 / 4 <= result.upper
    (0.25, True)
    """
    limits, tol = Limits(max_rounds, time_limit), number(tol, "tol", zero=True)
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        table = Table(payoffs)
        saver = Saver(checkpoint, "solve_matrix_game", table.outline)
        settings = {
            "table": "{} x {}".format(*table.shape),
            "players": "alternating predictive regret matching+, weights t^2",
            "finish": "interior point on the strategies in use",
            "tol": tol,
            "max_rounds": max_rounds,
            "time_limit": time_limit,
        }
        charts = {**interval_charts("game"), **regret_chart("row"), **regret_chart("column")}
        dashboard = Dashboard(log_dir, "game", charts, lambda: settings)
        search = _MatrixSearch(table, tol)
        if saver.state:
            search.load(saver.state)
            dashboard.resume(search.rounds)
        status, message = _loop.run(
            search, limits, dashboard, progress, Saving(saver, search.state)
        )
    return MatrixGameResult(
        x=search.column,
        y=search.row,
        value=search.value,
        lower=search.lower,
        upper=search.upper,
        rounds=search.rounds,
        status=status,
        message=message,
    )


class _MatrixSearch:
    def __init__(self, table: Table, tol: float) -> None:
        self._table, self._tol = table, tol
        self._target = 2 * tol * table.half_range
        self._players = [RegretMatcher(size, table.device) for size in table.shape]
        self.rounds = 0
        # The best pure strategies give the first interval, exactly.
        floor, ceiling = table.row_floors.max(0), table.column_ceilings.min(0)
        self.lower, self.upper = float(floor.values), float(ceiling.values)
        self.row = torch.zeros_like(table.row_floors).index_fill_(0, floor.indices, 1)
        self.column = torch.zeros_like(table.column_ceilings).index_fill_(0, ceiling.indices, 1)
        self._estimate = self.upper - self.lower
        self._next_finish = 0.0
        self._finishing: Iterator[None] | None = None
        self._exhausted = False

    @property
    def value(self) -> float:
        return self.lower if self.lower == self.upper else self.lower / 2 + self.upper / 2

    def advance(self) -> Ending | None:
        self._play()
        if self._finishing is not None:
            if next(self._finishing, self) is self:
                self._finishing = None
        elif self.rounds % _CHECK_EVERY == 0:
            self._check()
        return self._verdict()

    def conclude(self) -> Ending | None:
        if self.rounds:
            self._offer(*(player.average() for player in self._players))
            self._offer(*(player.strategy for player in self._players))
        return self._verdict()

    def standing(self) -> tuple[float, float]:
        return min(self._estimate, self.upper - self.lower), self._target

    def snapshot(self) -> Snapshot:
        lower, upper = self.lower, self.upper
        if self.rounds and not self._verdict():
            # What is only drawn must not change the run, so this certificate is not kept.
            bounds = self._table.certify(*(_normal(player.average()) for player in self._players))
            lower, upper = max(lower, bounds[0]), min(upper, bounds[1])
        snapshot = Snapshot(interval_scalars("game", lower / 2 + upper / 2, lower, upper))
        unit, best = self._table.half_range or 1.0, (self.row, self.column)
        for name, player, final in zip(("row", "column"), self._players, best, strict=True):
            if self.rounds:
                snapshot.scalars[f"{name}/regret"] = unit * player.regret()
                snapshot.scalars[f"{name}/guarantee"] = unit * player.guarantee()
                snapshot.scalars[f"{name}/step_size"] = player.step_size() / unit
            playing = self.rounds and not self._verdict()
            snapshot.histograms[f"{name}/strategy"] = [player.average() if playing else final]
        return snapshot

    def state(self) -> dict[str, Any]:
        players = [player.state() for player in self._players]
        return {"rounds": self.rounds, "row": self.row, "column": self.column, "players": players}

    def load(self, state: dict[str, Any]) -> None:
        self.rounds = state["rounds"]
        for player, saved in zip(self._players, state["players"], strict=True):
            player.load(saved)
        self._offer(state["row"].to(self.row), state["column"].to(self.column))

    def _play(self) -> None:
        rows, columns = self._players
        self.rounds += 1
        weight = float(self.rounds) ** 2
        rows.observe(self._table.times(columns.strategy), weight)
        columns.observe(self._table.combined(rows.strategy).neg_(), weight)

    def _check(self) -> None:
        """Estimate the gap in float32; certify if that looks enough, and finish if that pays."""
        table = self._table
        row, column = (torch.stack([p.average().float(), p.strategy]) for p in self._players)
        earned = torch.stack([table.combined(strategy) for strategy in row])
        paid = torch.stack([table.times(strategy) for strategy in column])
        floor, ceiling = earned.amin(1).max(0), paid.amax(1).min(0)
        self._estimate = float(ceiling.values - floor.values) * table.half_range
        if self._estimate <= self._target:
            self._offer(row[floor.indices], column[ceiling.indices])

        # Finish once the rounds have cost what a finish would: at worst that doubles the time.
        rows = _in_play(row[1], paid[ceiling.indices])
        columns = _in_play(column[1], -earned[floor.indices])
        fewer, more = sorted((int(rows.sum()), int(columns.sum())))
        cost = _FINISH_OVERHEAD + _FINISH_PER_CUBE * fewer**2 * more
        spent = self.rounds * (_ROUND_OVERHEAD + table.cost)
        if spent >= max(cost, self._next_finish) and fewer * more <= _LARGEST_FINISH:
            self._next_finish = 2 * spent
            self._finishing = self._finish(rows, columns)

    def _finish(self, rows: Tensor, columns: Tensor) -> Iterator[None]:
        """Solve the game on these choices, adding any better replies that the whole table has."""
        table = self._table
        for _ in range(_WIDENINGS):
            solver = InteriorPoint(table.restricted(rows.nonzero()[:, 0], columns.nonzero()[:, 0]))
            # Going well past the tolerance costs a step or two, and separates the supports.
            yield from solver.steps(min(self._tol, 1e-6) * 1e-3)
            for part_row, part_column in solver.candidates():
                row = torch.zeros_like(self.row).masked_scatter_(rows, part_row)
                column = torch.zeros_like(self.column).masked_scatter_(columns, part_column)
                earned, paid = self._offer(row, column)
                if self._verdict():
                    return
            better_rows, better_columns = paid > paid[rows].max(), earned < earned[columns].min()
            if not better_rows.any() and not better_columns.any():
                self._exhausted = solver.gap < 1e-11
                return
            rows = rows | better_rows | _in_play(row > 1e-9, paid)
            columns = columns | better_columns | _in_play(column > 1e-9, -earned)

    def _offer(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        row, column = _normal(row), _normal(column)
        lower, upper, earned, paid = self._table.certify(row, column)
        if lower > self.lower:
            self.lower, self.row = lower, row
        if upper < self.upper:
            self.upper, self.column = upper, column
        return earned, paid

    def _verdict(self) -> Ending | None:
        gap = self.upper - self.lower
        if gap <= self._target:
            return Ending(Status.OPTIMAL)
        floor = 4 * (
            rounding(sum(self._table.shape)) * self._table.half_range + math.ulp(self.value)
        )
        return AT_ROUNDING if gap <= floor or self._exhausted else None


def _normal(strategy: Tensor) -> Tensor:
    strategy = strategy.double().clamp(min=0)
    return strategy / strategy.sum()


def _in_play(strategy: Tensor, rewards: Tensor) -> Tensor:
    """The choices that `strategy` uses, and the best of the others by `rewards`."""
    used = strategy > 0
    spare = min(len(rewards), int(used.sum()) // 5 + 20)
    return used.index_fill(0, rewards.masked_fill(used, -math.inf).topk(spare).indices, True)
