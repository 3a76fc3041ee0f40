"""A payoff table whose rows are held by several processes."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, cast, library, wrapped
from torch_oco.games.matrix._tables import Table
from torch_oco.loop import Ranks
from torch_oco.proofs import product_error

# What the two exchanges of a round cost, in dense entries.
_EXCHANGE_COST = 5e6


class SplitTable(Table):
    """Every rank plays both players, and multiplies by its own rows only.

    Whatever steers the search is derived from exchanged numbers, so the ranks stay in step.
    """

    ranks: Ranks
    # An exact solve gathers its part on every rank.
    largest_part = 1e6

    def __init__(self, share: Callable[[], Table], ranks: Ranks) -> None:
        with ranks.together():
            own = self._own = share()
        self.ranks, self.device = ranks, own.device
        wide = own.dtype == torch.float64
        rows, columns, least, most, centres, wides, costs, checks, sizes = ranks.polled(
            *own.shape, own.least, own.most, own.centres, wide, own.cost, own.check_cost, own.bytes
        )
        if min(columns) != max(columns):
            raise ValueError(
                f"the ranks' shares have {[int(n) for n in columns]} columns; split the table by "
                "rows, and give every rank all the columns"
            )
        self._sizes = [int(size) for size in rows]
        self._first = sum(self._sizes[: ranks.rank])
        self._place = slice(self._first, self._first + own.shape[0])
        self.shape = (sum(self._sizes), own.shape[1])
        self.least, self.most, self.centres = min(least), max(most), all(centres)
        self.dtype = torch.float64 if any(wides) else torch.float32
        self.cost, self.check_cost = max(costs) + _EXCHANGE_COST, max(checks) + 3 * _EXCHANGE_COST
        self.bytes = int(min(sizes))
        self.row_minima = ranks.joined(own.row_minima, self._sizes)
        self.column_maxima = ranks.largest(own.column_maxima)
        self.convexity = "probed" if any(ranks.polled(own.convexity == "probed")[0]) else "proved"
        self._excess = 0.0

    def prepare(self, centred: bool) -> None:
        super().prepare(centred)
        self._own.least, self._own.most = self.least, self.most
        self._own.prepare(centred)

    def times(self, column: Array) -> Array:
        part = wrapped(self._own.times(self._narrowed(column))).to(self.dtype)
        return bare(self.ranks.joined(part, self._sizes))

    def combined(self, row: Array) -> Array:
        part = wrapped(self._own.combined(self._narrowed(row[self._place]))).to(self.dtype)
        return bare(self.ranks.summed(part))

    def products(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        with self.ranks.together():
            earned, paid = self._own.products(row[self._place], column)
        self._excess = sum(self.ranks.polled(self._own.error(max(self.shape)))[0])
        return self.ranks.summed(earned), self.ranks.joined(paid, self._sizes)

    def error(self, terms: int) -> float:
        return self._excess + product_error(self.ranks.size)

    def restricted(self, rows: Tensor, columns: Tensor) -> Tensor:
        ours = (rows >= self._place.start) & (rows < self._place.stop)
        part = self.row_minima.new_zeros(len(rows), len(columns))
        part[ours] = self._own.restricted(rows[ours] - self._first, columns)
        return self.ranks.summed(part)

    def _narrowed(self, weights: Array) -> Array:
        same = self._own.dtype == self.dtype
        return weights if same else cast(weights, library(weights).float32)
