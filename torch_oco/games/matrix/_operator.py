"""A payoff table that is known only by its products with vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, wrapped
from torch_oco._checks import ArrayLike, count, real_tensor, require_finite
from torch_oco._modes import with_float64, working_device
from torch_oco._precision import EPSILON, InFloat64, epsilon
from torch_oco.games.matrix._tables import Table
from torch_oco.proofs import narrow_rounding

_CLIMBS = 3
# The two products may disagree by this share of the largest payoff, as float32 arithmetic would.
_LARGEST_MISMATCH = 1e-4
# A product's own cost is unknown. This is a guess, in dense entries for each choice.
_CHOICE_COST = 300


@dataclass(frozen=True, eq=False)
class PayoffOperator:
    """A matrix-free table for `solve_matrix_game`: SciPy's `LinearOperator`, but on tensors.

    The interval trusts both functions to be linear, and exact but for rounding.

    Args:
        shape: The numbers of rows and columns.
        matvec: Takes a float64 tensor q, and returns table @ q.
        rmatvec: Takes p, and returns p @ table.
        device: Where p and q live. If the functions refuse the CPU's tensors, torch's default
            device is taken instead.

    >>> from torch_oco import solve_matrix_game
    >>> worth = torch.tensor([1.0, 2.0, 2.0])  # hide and seek: a diagonal table
    >>> table = PayoffOperator((3, 3), lambda q: worth * q, lambda p: p * worth)
    >>> round(solve_matrix_game(table).value, 5)
    0.5
    """

    shape: tuple[int, int]
    matvec: Callable[[Tensor], Tensor]
    rmatvec: Callable[[Tensor], Tensor]
    device: torch.device | str = "cpu"


class OperatorTable(Table):
    """Takes a `PayoffOperator`, or anything with SciPy's `shape`, `matvec` and `rmatvec`.

    The range of the payoffs is that of a few rows and columns, widened by every certificate. It is
    never too wide, so a tolerance is never too loose.
    """

    convexity = "probed"

    def __init__(self, operator: Any) -> None:
        if len(operator.shape) != 2:
            raise ValueError(f"the operator has shape {operator.shape}; give (rows, columns)")
        m, n = (count(size, "each size in the operator's shape") for size in operator.shape)
        self.shape, self.dtype, self.bytes = (m, n), torch.float64, 0
        self._calls: list[Callable[[Tensor], ArrayLike]]
        if isinstance(operator, PayoffOperator):
            self.device = with_float64(torch.device(operator.device))
            self._calls = [InFloat64(operator.matvec), InFloat64(operator.rmatvec)]
            if self.device.type == "cpu" and working_device.get().type != "cpu":
                try:
                    self._calls[0](torch.zeros(n, dtype=torch.float64, device="cpu"))
                except RuntimeError:
                    self.device = working_device.get()
        else:
            self.device = torch.device("cpu")
            self._calls = [
                lambda q: operator.matvec(q.numpy()),
                lambda p: operator.rmatvec(p.numpy()),
            ]
        self.cost = self.check_cost = min(_CHOICE_COST * (m + n), 2 * m * n)
        self.least, self.most = math.inf, -math.inf
        self._precision, self._mismatch = EPSILON, 0.0
        self.row_minima = torch.full((m,), -math.inf, dtype=torch.float64, device=self.device)
        self.column_maxima = torch.full((n,), math.inf, dtype=torch.float64, device=self.device)
        self._survey()

    def times(self, column: Array) -> Array:
        return bare(self._apply(0, wrapped(column)) / self.scale)

    def combined(self, row: Array) -> Array:
        return bare(self._apply(1, wrapped(row)) / self.scale)

    def products(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        earned, paid = self._checked(row, column)
        return earned / self.scale, paid / self.scale

    def error(self, terms: int) -> float:
        # The functions may sum over every choice, and in a narrower dtype than they were given.
        size, every = max(-self.least, self.most), sum(self.shape)
        narrow = narrow_rounding(every, self._precision)
        return ((super().error(every) + narrow) * size + 16 * self._mismatch) / self.scale

    def part_cost(self, rows: int, columns: int) -> float:
        return min(rows, columns) * self.cost

    def restricted(self, rows: Tensor, columns: Tensor) -> Tensor:
        side, asked, kept = (1, rows, columns) if len(rows) < len(columns) else (0, columns, rows)
        part = self.row_minima.new_empty(len(rows), len(columns))
        for line, index in zip(part if side else part.T, asked.tolist(), strict=True):
            line.copy_(self._line(side, index)[kept])
        return part.div_(self.scale)

    def _survey(self) -> None:
        """Climb along rows and columns to a large payoff and to a small one."""
        generator = torch.Generator().manual_seed(0)
        row, column = (
            torch.rand(size, generator=generator, dtype=torch.float64, device="cpu").to(self.device)
            for size in self.shape
        )
        row, column = row / row.sum(), column / column.sum()
        paid = self._seen(0, column)
        for sign in (1, -1):
            line = paid
            for _ in range(_CLIMBS):
                i = int((sign * line).argmax())
                line = self._line(1, i)
                j, self.row_minima[i] = int((sign * line).argmax()), line.min()
                line = self._line(0, j)
                self.column_maxima[j] = line.max()
        self._checked(row, column)
        # These lines carry the functions' rounding, unlike entries that are read from memory.
        self.scale = 1.0
        self.row_minima -= self.error(1)
        self.column_maxima += self.error(1)

    def _checked(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        earned, paid = self._seen(1, row), self._seen(0, column)
        one, other = float(earned @ column), float(row @ paid)
        if abs(one - other) > _LARGEST_MISMATCH * max(-self.least, self.most):
            raise ValueError(
                f"matvec and rmatvec are not the products of one table: p·matvec(q) is {other:.9g} "
                f"but rmatvec(p)·q is {one:.9g}; they must be linear, and each other's transpose"
            )
        self._mismatch = max(self._mismatch, abs(one - other))
        return earned, paid

    def _line(self, side: int, index: int) -> Tensor:
        pure = self.row_minima.new_zeros(self.shape[1 - side])
        pure[index] = 1
        return self._seen(side, pure)

    def _seen(self, side: int, weights: Tensor) -> Tensor:
        """A product, checked. As a mean of payoffs, it tells of their range."""
        product = self._apply(side, weights).clone()
        require_finite(product, f"the result of {('matvec', 'rmatvec')[side]}")
        if mass := float(weights.sum()):
            # One rank's share of a strategy sums to less than 1.
            self.least = min(self.least, float(product.min()) / mass)
            self.most = max(self.most, float(product.max()) / mass)
        return product

    def _apply(self, side: int, weights: Tensor) -> Tensor:
        name, size = ("matvec", "rmatvec")[side], self.shape[side]
        try:
            # A copy, since the function may work in place.
            product = real_tensor(self._calls[side](weights.clone()), f"the result of {name}")
        except NotImplementedError:
            raise ValueError(f"the operator has no {name}; a game needs both products") from None
        if product.numel() != size:
            raise ValueError(
                f"{name} returned shape {tuple(product.shape)}, but the operator's shape "
                f"{self.shape} calls for ({size},)"
            )
        self._precision = max(self._precision, epsilon(product.dtype, product.device))
        return product.reshape(-1).to(weights)
