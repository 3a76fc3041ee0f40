"""Running sums of sparse rows. Spelled out, n of them hold n²/2 coefficients; as a tree, O(n)."""

import math
from collections.abc import Callable

import numpy as np

from torch_oco.functions.lifting import _sparse
from torch_oco.functions.lifting._atoms import Identity
from torch_oco.functions.lifting._lifted import Side
from torch_oco.functions.lifting._sparse import MOST_NONZEROS, Sparse, Unliftable

# Rows are added up in blocks of this many, then the blocks' totals likewise, and so on.
_BLOCK = 8
# Partial sums get columns of their own where spelling them out would take this many times more.
_WORTH_NAMING = 16


def running_sums(rows: Sparse, length: int, side: Side | None = None) -> Sparse:
    """The running sums of each `length` rows in turn. Columns may be added to `side`."""
    nonzeros = _spelled_out(rows, length)
    worth = nonzeros > _WORTH_NAMING * (rows.nnz + rows.shape[0])
    if side is None or not worth or side.curvatures(rows)[1].any():
        if nonzeros > MOST_NONZEROS:
            raise Unliftable("it has too many coefficients")
        return _by_blocks(rows, length, lambda sums: sums)

    def named(sums: Sparse) -> Sparse:
        group = side.add(Identity(), sums.shape[0], sums, np.arange(sums.shape[0]))
        return _sparse.picking(np.arange(group.first, group.place.stop), side.columns)

    return _by_blocks(rows, length, named)


def _spelled_out(rows: Sparse, length: int) -> int:
    """How many coefficients the sums hold: each column is in all of them from its first row on."""
    runs, places = np.divmod(_sparse.row_of_entries(rows), length)
    firsts = np.unique(runs * rows.shape[1] + rows.indices, return_index=True)[1]
    return int((length - places[firsts]).sum())


def _by_blocks(rows: Sparse, length: int, named: Callable[[Sparse], Sparse]) -> Sparse:
    height, count = rows.shape[0], math.ceil(length / _BLOCK)
    every = np.arange(height)
    runs, places = np.divmod(every, length)
    later, back = np.nonzero((places % _BLOCK)[:, None] >= np.arange(_BLOCK))
    sums = _sparse.from_entries(later, later - back, 1.0, (height, height)) @ rows
    if count > 1:
        blocks, total = runs * count + places // _BLOCK, height // length * count
        totals = named(_sparse.from_entries(blocks, every, 1.0, (total, height)) @ rows)
        earlier, after = _by_blocks(totals, count, named), np.flatnonzero(places >= _BLOCK)
        carried = _sparse.from_entries(after, blocks[after] - 1, 1.0, (height, total)) @ earlier
        sums = _sparse.widened(sums, carried.shape[1]) + carried
    return named(sums)
