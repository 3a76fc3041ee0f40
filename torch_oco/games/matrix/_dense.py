"""A payoff table with every entry in memory."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, cast, library, wrapped
from torch_oco._checks import require_finite
from torch_oco.games.matrix._table import Table
from torch_oco.search import in_play, with_spares

_CHUNK = 1 << 16
# Smaller tables are not worth narrowing, nor is any table by less than this share.
_FOCUS_FROM = 250_000
_WORTH_NARROWING = 0.75
_CHURN = 0.02
_SPARE = 0.1
# What a choice that is left out seems to earn or pay, beyond every scaled entry.
_OUT = 2.0


class DenseTable(Table):
    """Reads the user's payoffs in place. Rounds run on a float32 copy of the part in play."""

    centres = True

    def __init__(self, payoffs: Tensor) -> None:
        self._payoffs = bare(payoffs if payoffs.element_size() >= 4 else payoffs.float())
        xp = self._xp = library(self._payoffs)
        self.shape = (payoffs.shape[0], payoffs.shape[1])
        self.device, self.dtype, self.bytes = payoffs.device, torch.float32, payoffs.nbytes
        self.row_minima = wrapped(xp.amin(self._payoffs, 1)).double()
        self.column_maxima = wrapped(xp.amax(self._payoffs, 0)).double()
        self.least, self.most = float(self.row_minima.min()), float(self.column_maxima.max())
        if not math.isfinite(self.least) or not math.isfinite(self.most):
            require_finite(payoffs, "payoffs")
        self.cost = payoffs.numel()
        self.check_cost = self.cost * (4 if payoffs.dtype == torch.float64 else 15)
        self._masks: list[Tensor] | None = None
        self._needed: list[Tensor] | None = None
        self._places: tuple[Array, Array] | None = None
        self._working: Array = None
        self._blanks = [
            bare(torch.full_like(ends, out, dtype=torch.float32))
            for ends, out in ((self.row_minima, -_OUT), (self.column_maxima, _OUT))
        ]

    def prepare(self, centred: bool) -> None:
        super().prepare(centred)
        # With no large offset to cancel, a product may be scaled after it is taken.
        mild = abs(self.middle) <= 3 * self.scale and 1e-15 < self.scale < 1e15
        wide = self._payoffs.dtype == self._xp.float64
        self._direct, self._borrowed = mild and wide, mild and not wide
        self.check_cost = self.cost * (4 if self._direct else 15)

    def times(self, column: Array) -> Array:
        working = self._work()
        if self._places:
            return self._spread(working @ column[self._places[1]], 0)
        product = working @ column
        return self._scaled(product, 1.0) if self._borrowed else product

    def combined(self, row: Array) -> Array:
        working = self._work()
        if self._places:
            return self._spread(row[self._places[0]] @ working, 1)
        product = row @ working
        return self._scaled(product, row.sum()) if self._borrowed else product

    def products(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        p, q = bare(row), bare(column)
        if self._direct:
            earned, paid = p @ self._payoffs, self._payoffs @ q
            return wrapped(self._scaled(earned, p.sum())), wrapped(self._scaled(paid, q.sum()))
        earned, paid = self._xp.zeros_like(q), self._xp.empty_like(p)
        for rows, chunk in self._chunks(None):
            earned += p[rows] @ chunk
            paid[rows] = chunk @ q
        return wrapped(earned), wrapped(paid)

    def error(self, terms: int) -> float:
        # Unscaled entries are up to four times as large, and the offset is rounded too.
        return super().error(terms) * (4 if self._direct else 1)

    def restricted(self, rows: Tensor, columns: Tensor) -> Tensor:
        return wrapped(self._gathered((bare(rows), bare(columns)), torch.float64))

    def focus(self, needed: list[Tensor], rewards: list[Tensor]) -> None:
        whole = math.prod(self.shape)
        if whole < _FOCUS_FROM:
            return
        entries = math.prod(with_spares(mask, _SPARE) for mask in needed)
        missed = self._masks is not None and _share_outside(needed, self._masks) > 0
        # While the choices in use still change, one that is left out would soon be wanted.
        settled = self._needed is not None and _share_outside(needed, self._needed) <= _CHURN
        self._needed = needed
        if not (missed or (settled and entries < _WORTH_NARROWING * self.cost)):
            return
        self._working = None
        if settled and entries < _WORTH_NARROWING * whole:
            rows, columns = (in_play(*side, _SPARE) for side in zip(needed, rewards, strict=True))
            self._masks, self.cost, self.narrowed = [rows, columns], entries, True
            self._places = bare(rows.nonzero()[:, 0]), bare(columns.nonzero()[:, 0])
        else:
            self._masks, self._places, self.cost = None, None, whole

    def rest(self) -> None:
        self._working = None

    def _work(self) -> Array:
        if self._working is None:
            own = self._borrowed and not self._places
            self._working = self._payoffs if own else self._gathered(self._places, torch.float32)
        return self._working

    def _gathered(self, places: tuple[Array, Array] | None, dtype: torch.dtype) -> Array:
        shape = (len(places[0]), len(places[1])) if places else self.shape
        part = bare(torch.empty(shape, dtype=dtype, device=self.device))
        for rows, chunk in self._chunks(places):
            part[rows] = chunk
        return part

    def _chunks(self, places: tuple[Array, Array] | None) -> Iterator[tuple[slice, Array]]:
        """The scaled table or a part of it, in float64, a few rows at a time."""
        height = max(1, _CHUNK // self.shape[1])
        for first in range(0, len(places[0]) if places else self.shape[0], height):
            rows = slice(first, first + height)
            chunk = self._payoffs[places[0][rows]][:, places[1]] if places else self._payoffs[rows]
            yield rows, self._scaled(cast(chunk, self._xp.float64), 1.0)

    def _scaled(self, payoffs: Array, mass: Array | float) -> Array:
        """Scale, in place, sums of payoffs whose weights add up to `mass`."""
        payoffs -= self.middle * mass
        payoffs /= self.scale
        return payoffs

    def _spread(self, product: Array, side: int) -> Array:
        assert self._places is not None
        whole = cast(self._blanks[side], product.dtype)
        whole[self._places[side]] = product
        return whole


def _share_outside(masks: list[Tensor], others: list[Tensor]) -> float:
    pairs = zip(masks, others, strict=True)
    return max(int((mask & ~other).sum()) / int(mask.sum()) for mask, other in pairs)
