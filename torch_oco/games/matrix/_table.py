"""What a search asks of a payoff table, and the proof of what two strategies earn on it."""

import zlib
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco._arrays import Array
from torch_oco.loop import Ranks
from torch_oco.proofs import Convexity, product_error, table_bounds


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
