"""A sparse matrix as a dense block, whose rows are stored once, and a sparse rest."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco.search.interior._tuning import DENSE_SHARE, MOST_NEIGHBOURS

Vector = NDArray[np.float64]
Places = NDArray[np.intp]
#: A SciPy CSR array.
Sparse = Any

# Rows whose random projections agree to this are multiples of each other, but for rounding.
_PARALLEL = 1e-13
# So many rows are looked at to find up to so many columns that hold one number.
_SAMPLE = 48
_MOST_LEVELS = 16


class SplitMatrix(NamedTuple):
    """The matrix `rest`, with `copies` @ `dense` added in its `columns`.

    Each row of `copies` holds at most one number.
    """

    rest: Sparse
    copies: Sparse
    dense: Tensor
    columns: Places

    def times(self, point: Vector) -> Vector:
        images = self.dense @ torch.from_numpy(point[self.columns])
        rows: Vector = self.rest @ point + self.copies @ images.numpy()
        return rows

    def combined(self, weights: Vector) -> Vector:
        total: Vector = weights @ self.rest
        total[self.columns] += (torch.from_numpy(weights @ self.copies) @ self.dense).numpy()
        return total

    def magnitudes(self) -> "SplitMatrix":
        """A cheap guess at the sizes of the entries: each dense column's mean, in every row."""
        from scipy import sparse

        copies = sparse.csr_array(abs(self.copies).sum(1)[:, None])
        return SplitMatrix(abs(self.rest), copies, self.dense.abs().mean(0, True), self.columns)

    def above(self, rows: Sparse) -> "SplitMatrix":
        """This matrix with sparse `rows` under it."""
        from scipy import sparse

        blank = sparse.csr_array((rows.shape[0], len(self.dense)))
        rest, copies = (
            sparse.vstack(parts, format="csr")
            for parts in ([self.rest, rows], [self.copies, blank])
        )
        return self._replace(rest=rest, copies=copies)


def dense_part(matrix: Sparse) -> tuple[Places, Places, Vector]:
    """The rows and columns of the dense block, and each of those rows' entries in it."""
    pattern = type(matrix)((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    crowded = np.ones(matrix.shape[0]) @ pattern > MOST_NEIGHBOURS
    counts = pattern @ crowded
    rows = np.flatnonzero(counts > max(DENSE_SHARE * crowded.sum(), 4))
    return rows, np.flatnonzero(crowded), counts[rows]


def split(matrix: Sparse, rows: Places, columns: Places) -> SplitMatrix:
    """Take the block at these rows and columns out of `matrix`."""
    from scipy import sparse

    columns = _without_levels(matrix, rows, columns)
    probes = np.zeros((matrix.shape[1], 3))
    probes[columns] = np.random.default_rng(0).normal(size=(len(columns), 3))
    firsts, originals, factors = multiples((matrix @ probes)[rows])
    copies = sparse.csr_array((factors, (rows, originals)), (matrix.shape[0], len(firsts)))
    dense = torch.from_numpy(matrix[rows[firsts]][:, columns].toarray())
    light_row, light_column = np.ones(matrix.shape[0], bool), np.ones(matrix.shape[1], bool)
    light_row[rows] = light_column[columns] = False
    kept = light_column.take(matrix.indices) | light_row.repeat(np.diff(matrix.indptr))
    places = np.flatnonzero(kept)
    parts = (matrix.data[places], matrix.indices[places], places.searchsorted(matrix.indptr))
    return SplitMatrix(sparse.csr_array(parts, matrix.shape), copies, dense, columns)


def _without_levels(matrix: Sparse, rows: Places, columns: Places) -> Places:
    """Leave out a t like that of t - a·x and t + a·x, which would hide that the rows repeat.

    Such a column holds one number, up to signs and the powers of two of a scaling.
    """
    sample = matrix[np.random.default_rng(0).permutation(rows)[:_SAMPLE]][:, columns].toarray()
    digits = np.abs(np.frexp(sample)[0])
    levels = ((digits == digits.max(0, initial=0)) | (digits == 0)).all(0)
    return columns[~levels] if levels.sum() <= _MOST_LEVELS else columns


def multiples(images: Vector, kinds: Places | None = None) -> tuple[Places, Places, Vector]:
    """Sort things into multiples of each other, by three random linear `images` of each.

    Things of different `kinds` are kept apart. Returns the first of each class; and each thing's
    class, and its ratio to that first.
    """
    lengths = np.copysign(np.sqrt((images**2).sum(1)), images[:, 0])
    divisors = np.where(lengths == 0, 1, lengths)
    rays = np.column_stack([images / divisors[:, None], 0 * lengths if kinds is None else kinds])
    order = np.lexsort((rays[:, 1], rays[:, 3]))
    new = np.abs(np.diff(rays[order], axis=0, prepend=np.inf)).max(1) > _PARALLEL
    classes = np.empty(len(images), np.intp)
    classes[order] = new.cumsum() - 1
    return order[new], classes, lengths / divisors[order[new]][classes]
