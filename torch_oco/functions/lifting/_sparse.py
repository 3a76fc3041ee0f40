"""Small helpers for SciPy's CSR arrays, which are imported only when first used."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_oco.functions._atoms import Vector

Indices = NDArray[np.intp]
#: A SciPy CSR array.
Sparse = Any

#: No form may have more nonzeros than this, which keeps its memory near a gigabyte.
MOST_NONZEROS = 30_000_000


class Unliftable(Exception):
    """The function has no lifted form. It is then solved as a black box."""


def from_entries(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Sparse:
    """The matrix with these entries, which broadcast. Those at one place are added."""
    from scipy import sparse

    rows, columns, values = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
    matrix = sparse.csr_array((values.astype(np.float64), (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def from_rows(values: Any, columns: Any, ends: Any, width: int) -> Sparse:
    from scipy import sparse

    return sparse.csr_array((values, columns, ends), shape=(len(ends) - 1, width))


def from_dense(array: Vector) -> Sparse:
    present = array != 0
    columns = np.broadcast_to(np.arange(array.shape[1], dtype=np.int32), array.shape)[present]
    return from_rows(array[present], columns, np.r_[0, present.sum(1).cumsum()], array.shape[1])


def picking(columns: Any, width: int, values: Any = 1.0) -> Sparse:
    """One row for each of these columns, which holds its value there."""
    data = np.array(np.broadcast_to(values, len(columns)), dtype=np.float64)
    return from_rows(data, np.array(columns), np.arange(len(columns) + 1), width)


def widened(matrix: Sparse, width: int) -> Sparse:
    """`matrix` with empty columns added, sharing its memory."""
    if matrix.shape[1] == width:
        return matrix
    return from_rows(matrix.data, matrix.indices, matrix.indptr, width)


def stacked(matrices: Sequence[Sparse], width: int) -> Sparse:
    if len(matrices) == 1:
        return widened(matrices[0], width)
    counts = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])
    values = np.concatenate([np.zeros(0), *(matrix.data for matrix in matrices)])
    columns = np.concatenate([np.zeros(0, np.int32), *(matrix.indices for matrix in matrices)])
    return from_rows(values, columns, counts.cumsum(), width)


def with_values(matrix: Sparse, values: Vector) -> Sparse:
    """The pattern of `matrix`, holding other values."""
    return from_rows(values, matrix.indices.copy(), matrix.indptr.copy(), matrix.shape[1])


def magnitudes(matrix: Sparse) -> Sparse:
    return with_values(matrix, np.abs(matrix.data))


def scaled_rows(matrix: Sparse, factors: Vector) -> Sparse:
    return with_values(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def row_of_entries(matrix: Sparse) -> Indices:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def distinct_blocks(matrix: Sparse, count: int) -> tuple[Sparse, Indices]:
    """Of `count` blocks of rows, those that differ; and for each block, its place among them."""
    rows, generator = np.arange(matrix.shape[0]).reshape(count, -1), np.random.default_rng(0)
    images = (matrix @ generator.random(matrix.shape[1])).reshape(count, -1)
    marks = (images * generator.random(images.shape[1])).sum(1)
    _, firsts, places = np.unique(marks, return_index=True, return_inverse=True)
    if len(firsts) == count or (matrix[rows[firsts[places]].ravel()] != matrix).nnz:
        return matrix, np.arange(count)
    return matrix[rows[firsts].ravel()], places


def sum_rounds(ours: Sparse | None, theirs: Sparse | None) -> bool:
    """Whether adding these rounds a coefficient beyond the constants of column 0."""
    if ours is None or theirs is None or not (ours.indices.any() and theirs.indices.any()):
        return False
    width = max(ours.shape[1], theirs.shape[1])
    ours, theirs = widened(ours, width), widened(theirs, width)
    total = ours + theirs
    errors = magnitudes(total - ours - theirs) + magnitudes(total - theirs - ours)
    return bool(errors.data[errors.indices > 0].any())


def product_may_round(matrix: Sparse, rows: Sparse) -> bool:
    """Whether `matrix` @ `rows` adds up coefficients beyond column 0, other than small integers."""
    columns = rows.indices[rows.indices > 0]
    if not len(columns) or np.bincount(columns).max() == 1 or np.diff(matrix.indptr).max() <= 1:
        return False
    numbers = np.r_[matrix.data, rows.data[rows.indices > 0]]
    return not ((numbers == numbers.round()) & (np.abs(numbers) < 2**16)).all()
