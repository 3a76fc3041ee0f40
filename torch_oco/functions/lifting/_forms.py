"""Tensors that are linear in the columns of x, in those of u, and in products of the two."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_oco.functions._atoms import Identity, Vector
from torch_oco.functions.lifting import _sparse
from torch_oco.functions.lifting._lifted import Side
from torch_oco.functions.lifting._sparse import MOST_NONZEROS, Indices, Sparse, Unliftable


class Form(NamedTuple):
    """A row for each entry of a tensor, in three parts that add up. A part that is 0 is None.

    The constant is column 0 of `decision`. A part may be narrower than its side has since grown.
    """

    decision: Sparse
    scenario: Sparse | None = None
    products: Sparse | None = None

    @classmethod
    def constant(cls, values: Vector) -> "Form":
        return cls(_sparse.from_dense(values.reshape(-1, 1)))

    @property
    def height(self) -> int:
        return int(self.decision.shape[0])

    def mapped(self, change: Callable[[Sparse], Sparse]) -> "Form":
        parts = [None if part is None else change(part) for part in self]
        if sum(part.nnz for part in parts if part is not None) > MOST_NONZEROS:
            raise Unliftable("it has too many coefficients")
        return Form(
            parts[0], *(part if part is not None and part.nnz else None for part in parts[1:])
        )

    def taken(self, index: Indices) -> "Form":
        if len(index) == self.height and (index == np.arange(len(index))).all():
            return self
        if np.diff(self.decision.indptr)[index].sum() > MOST_NONZEROS:
            raise Unliftable("it has too many coefficients")
        return self.mapped(lambda part: part[index])

    def scaled(self, factors: Vector) -> "Form":
        def change(part: Sparse) -> Sparse:
            part = _sparse.scaled_rows(part, factors)
            part.eliminate_zeros()
            return part

        return self.mapped(change)

    def under(self, matrix: Sparse) -> "Form":
        """`matrix` @ this."""
        return self.mapped(lambda part: _product(matrix, part))

    def plus(self, other: "Form") -> "Form":
        return Form(*(_sum(ours, theirs) for ours, theirs in zip(self, other, strict=True)))

    def values(self) -> Vector | None:
        """The entries, if they are constant."""
        if self.scenario is not None or self.products is not None or self.decision.indices.any():
            return None
        totals: Vector = self.decision.sum(1)
        return totals

    def in_decision(self) -> Sparse | None:
        """The rows over x's columns, if they depend on nothing else."""
        return self.decision if self.scenario is None and self.products is None else None

    def in_scenario(self) -> Sparse | None:
        """The rows over u's columns, if they depend on nothing else."""
        if self.products is not None or self.decision.indices.any():
            return None
        return _sum(_sparse.widened(self.decision, 1), self.scenario)


def joined(forms: list[Form]) -> Form:
    """The entries of these forms, end to end."""
    if len(forms) == 1:
        return forms[0]
    parts: list[Sparse | None] = []
    for place in range(3):
        present = [form[place] for form in forms if form[place] is not None]
        if not present:
            parts.append(None)
            continue
        rows = [nothing(form.height) if form[place] is None else form[place] for form in forms]
        parts.append(
            _sparse.stacked(rows, max(part.shape[1] for part in present if part is not None))
        )
    return Form(*parts)


def nothing(height: int) -> Sparse:
    return _sparse.from_rows(np.zeros(0), np.zeros(0, np.int32), np.zeros(height + 1, np.int32), 1)


def _sum(ours: Sparse | None, theirs: Sparse | None) -> Sparse | None:
    if ours is None or theirs is None:
        return theirs if ours is None else ours
    width = max(ours.shape[1], theirs.shape[1])
    return _sparse.widened(ours, width) + _sparse.widened(theirs, width)


def _product(matrix: Sparse, part: Sparse) -> Sparse:
    """A sparse product, or a dense one where both factors are mostly full."""
    work = int(np.bincount(matrix.indices, minlength=matrix.shape[1]) @ np.diff(part.indptr))
    if min(work, matrix.shape[0] * part.shape[1]) > MOST_NONZEROS:
        raise Unliftable("it has too many coefficients")
    if work > max(1e6, matrix.shape[0] * np.prod(part.shape) / 30) and part.nnz > 2 * part.shape[0]:
        return _sparse.from_dense(matrix.toarray() @ part.toarray())
    return matrix @ part


# Running sums of sparse rows. Spelled out, n of them hold n²/2 coefficients; as a tree, O(n).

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
