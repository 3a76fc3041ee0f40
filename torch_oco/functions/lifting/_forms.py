"""Tensors that are linear in the columns of x, in those of u, and in products of the two."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torch_oco.functions.lifting import _sparse
from torch_oco.functions.lifting._sparse import MOST_NONZEROS, Indices, Sparse, Unliftable, Vector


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
