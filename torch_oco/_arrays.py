"""Arrays for hot loops: NumPy views on the CPU, and the tensors themselves on any other device.

A NumPy call costs a third of a torch call, and on some processors its matrix-vector product is
three times faster. Code that takes an `Array` keeps to the spellings that both libraries share.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._checks import ArrayLike

#: A NumPy array or a tensor.
Array = Any

# The tests empty this to send CPU tensors down the path that other devices take.
_NUMPY_DEVICES = {"cpu"}


def uses_numpy(device: torch.device) -> bool:
    return device.type in _NUMPY_DEVICES


def bare(tensor: Tensor) -> Array:
    """The memory of `tensor`, which must not require a gradient, as an `Array`."""
    return tensor.numpy() if uses_numpy(tensor.device) else tensor


def wrapped(array: Array) -> Tensor:
    """The memory of `array` as a tensor."""
    return array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))


def library(array: Array) -> Any:
    """The module whose functions take `array`."""
    return torch if isinstance(array, Tensor) else np


def cast(array: Array, dtype: Any) -> Array:
    """A copy of `array` in one of its own library's dtypes."""
    return array.to(dtype, copy=True) if isinstance(array, Tensor) else array.astype(dtype)


def is_sparse(value: ArrayLike) -> bool:
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "tocsr")


def sparse_rows(value: ArrayLike, name: str) -> Any:
    """A torch or SciPy sparse matrix as a finite float64 SciPy CSR array, sharing what it can."""
    from scipy import sparse

    if len(value.shape) != 2 or not min(value.shape):
        raise ValueError(
            f"{name} is sparse with shape {tuple(value.shape)}; give it rows and columns"
        )
    if value.is_complex() if isinstance(value, Tensor) else value.dtype.kind not in "fiub":
        raise TypeError(f"{name} holds {value.dtype}; give real numbers")
    shape = (value.shape[0], value.shape[1])
    if not isinstance(value, Tensor):
        rows = sparse.csr_array(value.astype(np.float64, copy=False))
    elif value.dense_dim():
        rows = sparse.csr_array(value.detach().to_dense().cpu().double().numpy())
    elif value.layout == torch.sparse_csr:
        parts = (value.detach().values().cpu().double(), value.col_indices(), value.crow_indices())
        rows = sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=shape)
    else:
        entries = value.detach().to_sparse_coo().cpu().double().coalesce()
        places = tuple(entries.indices().numpy())
        rows = sparse.csr_array((entries.values().numpy(), places), shape=shape)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    if value.dtype == (torch.bool if isinstance(value, Tensor) else np.bool_):
        # An entry that is listed twice is still only true.
        rows.data = rows.data.clip(max=1)
    if not (finite := np.isfinite(rows.data)).all():
        first = int(finite.argmin())
        place = [int(rows.indptr.searchsorted(first, "right")) - 1, int(rows.indices[first])]
        raise ValueError(f"{name} holds {rows.data[first]} at index {place}; give finite numbers")
    return rows


def sparse_pair(rows: Any, device: torch.device) -> tuple[Array, Array]:
    """A SciPy CSR array and its transpose, ready to multiply `Array`s on `device` with `@`."""
    if uses_numpy(device):
        return rows, rows.T

    def moved(matrix: Any) -> Tensor:
        ends, places, values = map(torch.tensor, (matrix.indptr, matrix.indices, matrix.data))
        made = torch.sparse_csr_tensor(ends, places, values, matrix.shape, check_invariants=False)
        return made.to(device)

    return moved(rows), moved(rows.T.tocsr())
