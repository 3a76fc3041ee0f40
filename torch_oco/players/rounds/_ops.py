"""The arithmetic of a round, in the library that is quickest for the arrays' size.

Arrays hold one copy of a set in each row. What is measured for each row keeps a last dimension of
1, so that it broadcasts. NumPy holds a lone row as a vector, whose measures are then scalars.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, uses_numpy

# From this many entries on, torch's threads and fused operations beat NumPy's cheaper calls.
_TORCH_FROM = 1 << 15
_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}
# The squares of a float32 row of this length are still far from underflow.
_SHORTEST = 1e-15


class TorchOps:
    """`dtype` is that of the rows, and `precise` that of their norms."""

    xp: Any = torch

    def __init__(self, dtype: torch.dtype, precise: torch.dtype, device: torch.device) -> None:
        self.dtype, self.precise, self.on_host = dtype, precise, uses_numpy(device)

    def array(self, tensor: Tensor) -> Array:
        return tensor

    def factor(self, per_row: Array) -> Array:
        """`per_row` in the dtype of the rows that it is to multiply."""
        return per_row.to(self.dtype)

    def widened(self, per_row: Array) -> Array:
        return per_row.to(self.precise)

    def add_scaled(self, a: Array, factor: Array, b: Array, out: Array) -> None:
        """out = a + factor·b. `out` may be `a` or `b`."""
        if isinstance(factor, Tensor):
            torch.addcmul(a, b, factor, out=out)
        else:
            torch.add(a, b, alpha=factor, out=out)

    def add_quotient(self, number: float, a: Array, b: Array, out: Array) -> None:
        """out = number + a/b."""
        torch.addcdiv(a.new_full((), number), a, b, out=out)

    def accumulate(self, total: Array, weight: float, a: Array) -> None:
        total.add_(a, alpha=weight)

    def lerp(self, a: Array, b: Array, share: Array, out: Array) -> None:
        """out = a + share·(b - a), which must not overwrite `a`."""
        torch.lerp(a, b, share, out=out)

    def clip(self, a: Array, low: Array | None, high: Array | None, out: Array) -> None:
        torch.clamp(a, low, high, out=out)

    def at_most(self, per_row: Array, limit: float) -> Array:
        return per_row.clamp(max=limit)

    def larger(self, a: Array, b: Array) -> Array:
        return torch.maximum(a, b)

    def exp(self, a: Array, out: Array) -> None:
        # On the CPU, these two take less than half the time of `exp`.
        torch.mul(a, math.log2(math.e), out=out).exp2_()

    def totals(self, rows: Array) -> Array:
        return rows.sum(-1, keepdim=True)

    def maxima(self, rows: Array) -> Array:
        return rows.amax(-1, keepdim=True)

    def minima(self, rows: Array) -> Array:
        return rows.amin(-1, keepdim=True)

    def dots(self, a: Array, b: Array, scratch: Array | None = None) -> Array:
        """Each row's inner product. `scratch` may be overwritten, and may be `a`."""
        if a.shape[:-1] == b.shape[:-1] == (1,):
            return a[0].dot(b[0]).view(1, 1)
        return torch.mul(a, b, out=scratch).sum(-1, keepdim=True)

    def lengths(self, rows: Array) -> Array:
        """Each row's Euclidean norm."""
        norm = torch.linalg.vector_norm
        if not self.on_host or rows.element_size() < 4:
            return norm(rows, dim=-1, keepdim=True, dtype=self.precise)
        quick = len(rows) == 1 or rows.stride(-1) != 1
        found = self.dots(rows, rows).sqrt_() if quick else norm(rows, dim=-1, keepdim=True)
        if found.dtype == self.precise:
            return found
        # The CPU would copy the rows to widen them, so only those that need it are.
        found = found.to(self.precise)
        seen = found.numpy()[..., 0]
        if (unsafe := ~((seen > _SHORTEST) & (seen < math.inf))).any():
            chosen = torch.from_numpy(unsafe)
            found[chosen] = norm(rows[chosen], dim=-1, keepdim=True, dtype=self.precise)
        return found

    def differ(self, a: Array, b: Array) -> Array:
        if self.on_host and a.element_size() >= 4:
            return (a.numpy() != b.numpy()).any()
        return (a != b).any()


class NumPyOps(TorchOps):
    xp: Any = np

    def __init__(self, dtype: torch.dtype, precise: torch.dtype, device: torch.device) -> None:
        super().__init__(dtype, precise, device)
        self._dtype, self._precise = _NUMPY_DTYPES[dtype], _NUMPY_DTYPES[precise]

    def array(self, tensor: Tensor) -> Array:
        return tensor.numpy()

    def factor(self, per_row: Array) -> Array:
        return self._dtype(per_row)

    def widened(self, per_row: Array) -> Array:
        return self._precise(per_row)

    def add_scaled(self, a: Array, factor: Array, b: Array, out: Array) -> None:
        np.add(a, np.multiply(b, factor, None if out is a else out), out)

    def add_quotient(self, number: float, a: Array, b: Array, out: Array) -> None:
        np.add(np.divide(a, b, out), number, out)

    def accumulate(self, total: Array, weight: float, a: Array) -> None:
        total += a if weight == 1 else weight * a

    def lerp(self, a: Array, b: Array, share: Array, out: Array) -> None:
        np.add(a, np.multiply(np.subtract(b, a, out), share, out), out)

    def clip(self, a: Array, low: Array | None, high: Array | None, out: Array) -> None:
        if low is not None:
            a = np.maximum(a, low, out=out)
        if high is not None:
            np.minimum(a, high, out=out)

    def at_most(self, per_row: Array, limit: float) -> Array:
        return np.minimum(per_row, limit) if per_row.ndim else min(per_row, limit)

    def larger(self, a: Array, b: Array) -> Array:
        return np.maximum(a, b) if a.ndim else max(a, b)

    def exp(self, a: Array, out: Array) -> None:
        np.exp(a, out)

    def totals(self, rows: Array) -> Array:
        return np.add.reduce(rows, -1, keepdims=rows.ndim > 1)

    def maxima(self, rows: Array) -> Array:
        return rows[rows.argmax()] if rows.ndim == 1 else rows.max(-1, keepdims=True)

    def minima(self, rows: Array) -> Array:
        return rows[rows.argmin()] if rows.ndim == 1 else rows.min(-1, keepdims=True)

    def dots(self, a: Array, b: Array, scratch: Array | None = None) -> Array:
        # A long `dot` would wake BLAS's threads, which then fight torch's.
        if a.ndim == b.ndim == 1 and len(a) < 8192:
            return a.dot(b)
        sums = np.einsum("...i,...i->...", a, b)
        return sums[..., None] if sums.ndim else sums

    def lengths(self, rows: Array) -> Array:
        wide = rows.astype(self._precise, copy=False)
        return self.dots(wide, wide) ** 0.5

    def differ(self, a: Array, b: Array) -> Array:
        return a.tobytes("A") != b.tobytes("A") if a.strides == b.strides else (a != b).any()


def ops_for(size: int, dtype: torch.dtype, device: torch.device) -> type[TorchOps]:
    small = size < _TORCH_FROM and uses_numpy(device) and dtype in _NUMPY_DTYPES
    return NumPyOps if small else TorchOps
