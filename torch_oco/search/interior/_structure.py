"""Finding the structure of a sparse matrix whose bulk is dense.

1. Columns with many entries are the core. Rows that are dense in them form a block, in which
   multiples of one row are stored once.
2. The other variables and rows fall into small blocks, such as a t with its two rows
   t ≥ ±(a·x - b). A Newton system eliminates these by batched inverses.
3. Linking rows, equalities and large cones are left, as a small border.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Vector = NDArray[np.float64]
Places = NDArray[np.intp]
#: A SciPy CSR array.
Sparse = Any

# Rows whose random projections agree to this are multiples of each other, but for rounding.
_PARALLEL = 1e-13
# So many rows are looked at to find up to so many columns that hold one number.
_SAMPLE = 48
_MOST_LEVELS = 16
# A variable in more rows than this is not worth eliminating.
_MOST_NEIGHBOURS = 64
# The most unknowns that are eliminated together. A block costs the cube of its size.
_LARGEST_BLOCK = 96
#: A row is stored dense from this share of the dense columns on. The dense product is some 300
#: times faster for each multiplication, and their number goes with the square of the share.
DENSE_SHARE = 1 / 16
# With unit weights, a block that is worse conditioned than this counts as singular.
_SINGULAR = 1e10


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
    crowded = np.ones(matrix.shape[0]) @ pattern > _MOST_NEIGHBOURS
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


class Blocks:
    """The shape of a block-diagonal matrix, whose blocks come in order of size."""

    def __init__(self, sizes: Places) -> None:
        self.sizes = sizes
        widths = sizes.repeat(sizes)
        self._firsts = (sizes.cumsum() - sizes).repeat(sizes)
        self._ends = np.concatenate([[0], widths.cumsum()])
        self._columns = np.arange(self._ends[-1]) - (self._ends[:-1] - self._firsts).repeat(widths)

    def stacks(self, matrix: Sparse) -> list[Vector]:
        """For each size, the blocks of `matrix` as one array."""
        entries = np.zeros(self._ends[-1])
        shifts = (self._ends[:-1] - self._firsts).repeat(np.diff(matrix.indptr))
        entries[shifts + matrix.indices] = matrix.data
        sizes, counts = np.unique(self.sizes, return_counts=True)
        parts = np.split(entries, (counts * sizes**2).cumsum())
        return [part.reshape(-1, size, size) for part, size in zip(parts, sizes, strict=False)]

    def inverse(self, matrix: Sparse) -> Sparse:
        """Raises NumPy's LinAlgError if a block is singular."""
        inverses = [np.linalg.inv(stack).ravel() for stack in self.stacks(matrix)]
        parts = (np.concatenate([np.zeros(0), *inverses]), self._columns, self._ends)
        return type(matrix)(parts, matrix.shape)


class Ordering(NamedTuple):
    """The unknowns in the order of their elimination.

    Attributes:
        local: Those in small `blocks`, which touch no other block.
        core: The variables that are left, the dense columns first. Their system is positive.
        border: The rest: linking rows, equalities, and blocks that are singular on their own.
    """

    local: Places
    blocks: Blocks
    core: Places
    border: Places


def ordering(system: Sparse, variables: int, dense: Places) -> Ordering:
    """Take out the best connected unknowns of `system` until it falls into small blocks.

    The first `variables` unknowns are variables, and the `dense` ones are taken out at once.
    """
    count = system.shape[0]
    inner, variable = np.ones(count, bool), np.arange(count) < variables
    inner[dense] = False
    links = type(system)((np.ones(system.nnz), system.indices, system.indptr), system.shape)
    limit, turn = _MOST_NEIGHBOURS, variable
    while True:
        local, sizes = _components(links, inner)
        crowded = local[sizes.repeat(sizes) > _LARGEST_BLOCK]
        if not len(crowded):
            break
        inner[crowded[(turn & (links @ inner > limit))[crowded]]] = False
        limit, turn = (limit, ~variable) if turn is variable else (limit // 2, variable)
    core = variable & ~inner
    core[dense] = False
    stacks = Blocks(sizes).stacks(system[local][:, local])
    sound = np.concatenate([np.ones(0, bool), *map(_invertible, stacks)])
    border = np.concatenate([np.flatnonzero(~variable & ~inner), local[~sound.repeat(sizes)]])
    local, kept = local[sound.repeat(sizes)], np.concatenate([dense, np.flatnonzero(core)])
    return Ordering(local, Blocks(sizes[sound]), kept, border)


def _components(links: Sparse, inner: NDArray[np.bool_]) -> tuple[Places, Places]:
    """The `inner` unknowns, one connected part after another, and the parts' rising sizes."""
    from scipy.sparse.csgraph import connected_components

    places = np.flatnonzero(inner)
    labels = connected_components(links[places][:, places], directed=False)[1]
    sizes = np.bincount(labels)
    return places[np.lexsort((labels, sizes[labels]))], np.sort(sizes)


def _invertible(stack: Vector) -> NDArray[np.bool_]:
    spectra = np.abs(np.linalg.eigvalsh(stack))
    sound: NDArray[np.bool_] = spectra.min(1) * _SINGULAR > spectra.max(1)
    return sound
