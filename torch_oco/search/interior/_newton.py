"""The Newton system of a conic program with a dense block: [Q G'; G -W²].

Its unknowns are the variables, the rows' multipliers, and two more for each second-order cone,
which carry the two outer products of that cone's W². Small blocks of them are eliminated by their
inverses. That leaves a positive system on the core variables, for Cholesky's method, with a border.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_oco.search.interior import _tuning as tuning
from torch_oco.search.interior._algebra import add_gram, damped_cholesky
from torch_oco.search.interior._ordering import ordering
from torch_oco.search.interior._split import Places, Sparse, SplitMatrix, Vector

# Equalities may repeat each other. This is added to the border's diagonal, once that is scaled.
_BORDER_DAMPING = 1e-14
# The diagonal of a free variable that only the border's rows hold.
_UNHELD = 1e-8


class NewtonSystem:
    """The first rows of `matrix` are `equalities`, and the last are cones of these `sizes`."""

    def __init__(
        self, matrix: SplitMatrix, curvature: Vector, equalities: int, sizes: Places
    ) -> None:
        from scipy import sparse

        (m, n), cones = matrix.rest.shape, len(sizes)
        self._dense, self._curvature, self._sizes = matrix.dense, curvature, sizes
        self._matrix, self._block, self._slow = matrix, _Gram(matrix.dense), False
        self._count = count = n + m + 2 * cones
        rest, copies = matrix.rest.tocoo(), matrix.copies.tocoo()
        self._constants = np.concatenate([rest.data, copies.data])
        # The dense rows' values stand in as further unknowns, after all the others.
        conic = np.arange(n + m - sizes.sum(), n + m)
        extras = n + m + np.arange(cones).repeat(sizes)
        rows = np.concatenate([n + rest.row, n + copies.row, conic, conic])
        columns = np.concatenate([rest.col, count + copies.col, extras, extras + cones])
        total, own = count + len(matrix.dense), np.arange(count)
        places = np.concatenate([own, rows, columns]), np.concatenate([own, columns, rows])
        # Any weights show which blocks are singular.
        outer = 0.5 / np.sqrt(sizes.repeat(sizes))
        entries = self._entries(np.where(np.arange(m) < equalities, 0.0, 1.0), 2 * outer, outer)
        system = sparse.csr_array((entries, places), (total, total))[:count, :count]
        self._order = order = ordering(system, n, matrix.columns)
        self._real = np.concatenate([order.local, order.core, order.border])
        self._ranks = ranks = np.concatenate([self._real, np.arange(count, total)]).argsort()
        # Each step has the same pattern. Its entries say where in `_entries` their values are.
        labels = np.arange(len(entries))
        whole = sparse.csr_array((labels, (ranks[places[0]], ranks[places[1]])), (total, total))
        cut = len(order.local)
        self._patterns: Sequence[Sparse] = (
            whole,
            whole[:cut, :cut],
            whole[:cut, cut:],
            whole[cut:, cut:],
        )
        signs = np.concatenate([np.ones(n), -np.ones(m), np.ones(cones), -np.ones(cones)])
        self._signs = torch.from_numpy(signs[order.border])

    def work(self) -> tuple[float, float]:
        """The multiplications of one factorisation: in dense products, and outside them."""
        order, (height, width) = self._order, self._dense.shape
        core, border, sizes = len(order.core), len(order.border), order.blocks.sizes * 1.0
        dense = height * width**2 / 2 + core**3 / 6 + border * (core + border) ** 2 / 2
        coupling = self._patterns[2].tocoo()
        owners = np.arange(len(sizes)).repeat(order.blocks.sizes)[coupling.row]
        touched = np.unique(owners * np.int64(coupling.shape[1]) + coupling.col)
        reach = np.bincount(touched // coupling.shape[1], minlength=len(sizes))
        return dense, float((sizes**3 / 10 + (sizes + reach) ** 2).sum()) + (core + border) ** 2 / 5

    def factorise(self, diagonal: Vector, plus: Vector, minus: Vector, accuracy: float) -> bool:
        """Take W² as `diagonal`, with each cone's plus·plus' - minus·minus'. False on failure.

        Each solve will aim at residuals below `accuracy`.
        """
        entries = self._entries(diagonal, plus, minus)
        self._whole, local, self._coupling, outer = (
            type(part)((entries[part.data], part.indices, part.indptr), part.shape)
            for part in self._patterns
        )
        try:
            self._inverse = self._order.blocks.inverse(local)
        except np.linalg.LinAlgError:
            return False
        self._back = self._coupling.T.tocsr()
        self._outer = outer - self._back @ (self._inverse @ self._coupling)
        self._accuracy = accuracy
        if self._slow:
            self._block.sharpen()
        return self._factorise_outer() or (self._block.sharpen() and self._factorise_outer())

    def _factorise_outer(self) -> bool:
        system = self._assembled(self._outer)
        core = len(self._order.core)
        held = system.diagonal()[:core]
        held.masked_fill_(held <= 0, _UNHELD)
        if (factor := damped_cholesky(system[:core, :core])) is None:
            return False
        self._factor = factor
        self._across = torch.linalg.solve_triangular(factor, system[core:, :core].T, upper=False)
        border = system[core:, core:] - self._across.T @ self._across
        self._units = _equilibration(border)
        border *= self._units * self._units[:, None]
        border.diagonal().add_(self._signs, alpha=_BORDER_DAMPING)
        self._lu, self._pivots, failed = torch.linalg.lu_factor_ex(border)
        return not failed

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector, Vector]:
        """The (z, y, G·z) with Q·z + G'·y = `top` and G·z - W²·y = `bottom`, refined."""
        goal = np.concatenate([top, bottom, np.zeros(2 * len(self._sizes))])[self._real]
        found, error = self._refined(goal)
        if not error <= self._accuracy and self._block.sharpen() and self._factorise_outer():
            found, error = self._refined(goal)
        z, y, _, images = np.split(
            found[self._ranks], [len(top), len(top) + len(bottom), len(goal)]
        )
        return z, y, self._matrix.rest @ z + self._matrix.copies @ images

    def _refined(self, goal: Vector) -> tuple[Vector, float]:
        """The best solution by iterative refinement, and its largest residual."""
        best = found = self._eliminate(goal)
        least = math.inf
        for done in range(tuning.MOST_REFINEMENTS + 1):
            residual = goal - self._gathered(self._whole @ found, len(self._order.local))
            error, before = float((abs(residual) / (1 + abs(goal))).max()), least
            best, least = (found, error) if error < least else (best, least)
            if error <= self._accuracy or not error < before / 2:
                break
            # Two refinements for each solve cost what the rough product saves.
            self._slow |= done > 0
            found = found + self._eliminate(residual)
        return best, least

    def _entries(self, diagonal: Vector, plus: Vector, minus: Vector) -> Vector:
        ones, off = np.ones(len(self._sizes)), [self._constants, plus, minus]
        return np.concatenate([self._curvature, -diagonal, ones, -ones, *off, *off])

    def _assembled(self, outer: Sparse) -> Tensor:
        """Put the dense rows in the place of their stand-ins. The core gets its lower triangle."""
        dense, size = self._dense, self._count - len(self._order.local)
        width, weights, mixed = dense.shape[1], outer[size:, size:], outer[:size, size:]
        system = torch.from_numpy(outer[:size, :size].toarray())
        self._block.add(system[:width, :width], weights)
        some = np.flatnonzero(np.diff(mixed.indptr))
        crossed, places = _product(mixed[some], dense), torch.from_numpy(some)
        system[places, :width] += crossed
        system[:width, places] += crossed.T
        return system

    def _eliminate(self, right: Vector) -> Vector:
        """All the unknowns, and then the dense rows' values."""
        cut, core = len(self._order.local), len(self._order.core)
        moved = self._back @ (self._inverse @ right[:cut])
        outer = torch.from_numpy(right[cut:] - self._gathered(moved, 0))[:, None]
        half = torch.linalg.solve_triangular(self._factor, outer[:core], upper=False)
        units = self._units[:, None]
        border = units * (outer[core:] - self._across.T @ half)
        border = units * torch.linalg.lu_solve(self._lu, self._pivots, border)
        half = half - self._across @ border
        inner = torch.linalg.solve_triangular(self._factor.T, half, upper=True)
        found = torch.cat([inner, border])[:, 0].numpy()
        images = self._dense @ torch.from_numpy(found[: self._dense.shape[1]])
        found = np.concatenate([found, images.numpy()])
        return np.concatenate([self._inverse @ (right[:cut] - self._coupling @ found), found])

    def _gathered(self, sums: Vector, first: int) -> Vector:
        """Pass the stand-ins' `sums` on to the dense columns, which begin at `first`."""
        height, width = self._dense.shape
        own, stand_ins = np.split(sums, [len(sums) - height])
        own[first : first + width] += (torch.from_numpy(stand_ins) @ self._dense).numpy()
        return own


class _Gram:
    """Products dense'·weights·dense. They are taken in float32, twice as fast, until sharpened."""

    def __init__(self, dense: Tensor) -> None:
        self._exact, self._dense = dense, dense.float()
        self._weighted = torch.empty_like(self._dense)

    def sharpen(self) -> bool:
        """Use float64 from now on. False if that is nothing new."""
        if self._dense is self._exact:
            return False
        self._dense, self._weighted = self._exact, torch.empty_like(self._exact)
        return True

    def add(self, system: Tensor, weights: Sparse) -> None:
        dense, diagonal = self._dense, weights.diagonal()
        if weights.nnz == np.count_nonzero(diagonal):
            column = torch.from_numpy(diagonal).to(dense.dtype)[:, None]
            weighted = torch.mul(column, dense, out=self._weighted)
        else:
            weighted = _product(weights.astype(dense.numpy().dtype), dense)
        if dense is self._exact:
            add_gram(system, dense, weighted)
        else:
            add_gram(rough := dense.new_zeros(system.shape), dense, weighted)
            system += rough


def _product(left: Sparse, right: Tensor) -> Tensor:
    if left.nnz > tuning.DENSE_SHARE * left.shape[0] * left.shape[1]:
        return torch.from_numpy(left.toarray()) @ right
    return torch.from_numpy(left @ right.numpy())


def _equilibration(matrix: Tensor) -> Tensor:
    """Units in which the largest entry of each row of a symmetric matrix is near 1 (Ruiz)."""
    units, sizes = matrix.new_ones(len(matrix)), matrix.abs()
    for _ in range(4 if len(matrix) else 0):
        largest = (sizes * units).amax(1) * units
        units /= largest.where(largest > 0, 1.0).sqrt()
    return units
