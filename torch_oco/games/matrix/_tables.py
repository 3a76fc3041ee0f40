"""What a search asks of a payoff table, and the two kinds that lie in memory."""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, cast, library, sparse_pair, wrapped
from torch_oco._checks import require_finite
from torch_oco.loop import Ranks
from torch_oco.maps import InformationSets
from torch_oco.proofs import Convexity, product_error, table_bounds
from torch_oco.search import SparseGame, in_play, with_spares


class Certificate(NamedTuple):
    """`row` earns at least `lower`, and `column` pays at most `upper`."""

    row: Tensor
    column: Tensor
    lower: float
    upper: float
    #: What the two strategies earn and pay against each pure choice, scaled.
    earned: Tensor
    paid: Tensor


class Table(ABC):
    """Payoffs seen as `middle` + `scale`·entry, with the scaled entries in [-1, 1].

    Attributes:
        least: The smallest payoff, or the smallest seen where the entries cannot be read.
        most: Likewise the largest.
        row_minima: Each row's smallest payoff, or -inf where that is not known.
        column_maxima: Each column's largest payoff, or inf.
        dtype: That of the rounds.
        cost: What the two products of a round cost, in dense float32 entries.
        check_cost: What a certificate costs, in the same unit.
        bytes: The memory that the user's table takes.
    """

    shape: tuple[int, int]
    device: torch.device
    dtype: torch.dtype
    least: float
    most: float
    row_minima: Tensor
    column_maxima: Tensor
    cost: float
    check_cost: float
    bytes: int
    ranks: Ranks | None = None
    #: Whether `focus` has ever left choices out.
    narrowed = False
    #: Whether subtracting a constant from every entry costs nothing.
    centres = False
    #: The most entries that an exact solve may ask of `restricted`.
    largest_part = 5e7
    #: "probed" where only tests show that the products are those of a table.
    convexity: Convexity = "proved"

    def prepare(self, centred: bool) -> None:
        """Fix the scaling, once `least` and `most` are final."""
        self.middle = self.least / 2 + self.most / 2 if centred else 0.0
        self.scale = (self.half_range if centred else max(-self.least, self.most)) or 1.0

    @property
    def half_range(self) -> float:
        return self.most / 2 - self.least / 2

    @abstractmethod
    def times(self, column: Array) -> Array:
        """The scaled table times `column`, quickly, as a new array."""

    @abstractmethod
    def combined(self, row: Array) -> Array:
        """`row` times the scaled table, likewise."""

    @abstractmethod
    def products(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        """Both products in float64, on the whole table."""

    @abstractmethod
    def restricted(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The scaled entries at these indices, as a new dense float64 tensor."""

    def part_cost(self, rows: int, columns: int) -> float:
        """What `restricted` costs."""
        return 30.0 * rows * columns

    def focus(self, needed: list[Tensor], rewards: list[Tensor]) -> None:
        """Take the hint that rounds need only the rows and columns in these two masks.

        `rewards` rank the others. Any that a table leaves out look worse than all the rest.
        """
        return

    def rest(self) -> None:
        """Give back the memory that only rounds need."""
        return

    def error(self, terms: int) -> float:
        """Bound the rounding in a scaled product with a strategy that uses `terms` choices."""
        return product_error(terms)

    def certify(self, row: Tensor, column: Tensor) -> Certificate:
        row, column = normal(row), normal(column)
        if self.ranks:
            # A proof must not rest on the ranks having rounded alike.
            row, column = self.ranks.agreed(torch.cat([row, column])).split(self.shape)
        earned, paid = self.products(row, column)
        errors = self.error(int(row.count_nonzero())), self.error(int(column.count_nonzero()))
        lower, upper = table_bounds(earned, paid, errors, self.middle, self.scale)
        return Certificate(row, column, float(lower), float(upper), earned, paid)

    def outline(self) -> str:
        """Enough to tell this table from another."""
        name = "a {} x {} table".format(*self.shape)
        return with_checksum(name, self.row_minima, self.column_maxima)


def with_checksum(name: str, *vectors: Tensor) -> str:
    numbers = torch.cat(vectors).cpu().numpy().astype("<f8")
    return f"{name} with checksum {zlib.crc32(numbers.tobytes()):08x}"


def normal(strategy: Tensor) -> Tensor:
    strategy = strategy.double().clamp(min=0)
    return strategy.div_(strategy.sum(-1, keepdim=True))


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


# What a stored entry costs in a round, in dense entries.
_ENTRY_COST = 25


class SparseTable(Table):
    """Takes a SciPy CSR array, shares its indices, and holds one scaled copy of its values."""

    def __init__(self, rows: Any, device: torch.device) -> None:
        self._rows, self.shape, self.device, self.dtype = rows, rows.shape, device, torch.float64
        self.bytes = rows.data.nbytes + rows.indices.nbytes
        minima, maxima = rows.min(axis=1).toarray(), rows.max(axis=0).toarray()
        self.row_minima = torch.tensor(minima.ravel(), device=device)
        self.column_maxima = torch.tensor(maxima.ravel(), device=device)
        self.least, self.most = float(minima.min()), float(maxima.max())
        self.nonzeros = rows.nnz + sum(self.shape)
        self.cost = _ENTRY_COST * rows.nnz
        self.check_cost = self.cost + 200 * sum(self.shape)

    def prepare(self, centred: bool) -> None:
        super().prepare(centred)
        rows = self._rows
        self._rows = type(rows)((rows.data / self.scale, rows.indices, rows.indptr), rows.shape)
        self._forward, self._backward = sparse_pair(self._rows, self.device)

    def times(self, column: Array) -> Array:
        return self._forward @ column

    def combined(self, row: Array) -> Array:
        return self._backward @ row

    def products(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        return wrapped(self.combined(bare(row))), wrapped(self.times(bare(column)))

    def restricted(self, rows: Tensor, columns: Tensor) -> Tensor:
        part = self._rows[rows.cpu().numpy()][:, columns.cpu().numpy()]
        return torch.from_numpy(np.ascontiguousarray(part.toarray())).to(self.device)

    def as_tree(self) -> SparseGame:
        """The sequence form, in which each player has the empty sequence and one choice."""
        rows, (m, n) = self._rows, self.shape
        starts = np.insert(rows.indptr, 0, 0)
        padded = type(rows)((rows.data, rows.indices + 1, starts), (m + 1, n + 1))
        first, second = (InformationSets(np.array([0]), np.array([size])) for size in (m, n))
        return SparseGame(padded, first, second)
