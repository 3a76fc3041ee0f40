"""A payoff table, and the proof of what a pair of strategies earns on it."""

import math
import zlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, real_tensor, require_finite
from torch_oco._precision import rounding

_CHUNK = 1 << 17
_NUMPY_FROM = 2_000_000


class Table:
    """The user's payoffs, never copied whole, and `unit`: a float32 copy scaled to [-1, 1]."""

    def __init__(self, payoffs: ArrayLike) -> None:
        self._payoffs = real_tensor(payoffs, "payoffs").to_dense()
        if self._payoffs.ndim != 2 or not self._payoffs.numel():
            raise ValueError(
                f"payoffs has shape {tuple(self._payoffs.shape)}; give a table with a row for "
                "each of the maximiser's choices and a column for each of the minimiser's"
            )
        self.shape = (self._payoffs.shape[0], self._payoffs.shape[1])
        self.device = self._payoffs.device
        self.row_floors = self._payoffs.amin(1).double()
        self.column_ceilings = self._payoffs.amax(0).double()
        least, most = float(self.row_floors.min()), float(self.column_ceilings.max())
        if not math.isfinite(least) or not math.isfinite(most):
            require_finite(self._payoffs, "payoffs")
        self.middle, self.half_range = least / 2 + most / 2, most / 2 - least / 2
        self.unit = torch.empty(self.shape, dtype=torch.float32, device=self.device)
        for rows, chunk in self._scaled_chunks():
            self.unit[rows] = chunk
        # On some processors torch's matrix-vector product is three times slower than NumPy's. On a
        # smaller table the two libraries' idle threads cost each other more than that gains.
        large = self.unit.is_cpu and self.unit.numel() >= _NUMPY_FROM
        self._array = self.unit.numpy() if large else None
        #: What the two products of a round cost, counted in entries at torch's speed.
        self.cost = self.unit.numel() / (3 if large else 1)

    def times(self, column: Tensor) -> Tensor:
        """`unit` @ `column`."""
        if self._array is None:
            return self.unit @ column
        return torch.from_numpy(self._array @ column.numpy())

    def combined(self, row: Tensor) -> Tensor:
        """`row` @ `unit`."""
        if self._array is None:
            return row @ self.unit
        return torch.from_numpy(row.numpy() @ self._array)

    def outline(self) -> str:
        """Enough to tell this table from another."""
        ends = torch.cat([self.row_floors, self.column_ceilings]).cpu().numpy().astype("<f8")
        return (
            "a {} x {} table".format(*self.shape)
            + f" with checksum {zlib.crc32(ends.tobytes()):08x}"
        )

    def restricted(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Part of the scaled table, in float64."""
        return self._scaled(self._payoffs[rows[:, None], columns])

    def certify(self, row: Tensor, column: Tensor) -> tuple[float, float, Tensor, Tensor]:
        """What `row` earns at least and `column` pays at most, then the two scaled products."""
        earned, paid = torch.zeros_like(column), torch.empty_like(row)
        for rows, chunk in self._scaled_chunks():
            earned.addmv_(chunk.T, row[rows])
            paid[rows] = chunk @ column
        # Entries are at most 1 and the strategies sum to 1, so the errors are absolute.
        lower = float(earned.min()) - 2 * rounding(int(row.count_nonzero()))
        upper = float(paid.max()) + 2 * rounding(int(column.count_nonzero()))
        return self._payoff(lower, -math.inf), self._payoff(upper, math.inf), earned, paid

    def _payoff(self, scaled: float, outward: float) -> float:
        return math.nextafter(self.middle + self.half_range * scaled, outward)

    def _scaled_chunks(self) -> Iterator[tuple[slice, Tensor]]:
        height = max(1, _CHUNK // self.shape[1])
        for first in range(0, self.shape[0], height):
            rows = slice(first, first + height)
            yield rows, self._scaled(self._payoffs[rows])

    def _scaled(self, payoffs: Tensor) -> Tensor:
        return (payoffs.double() - self.middle).div_(self.half_range or 1.0)
