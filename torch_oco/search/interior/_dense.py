"""The interior-point system of a conic program whose bulk is a dense block.

It minimises cost·z + ½·Σ curvature·z², with the slacks s = matrix @ z + offset in a product of
zeros, an orthant and second-order cones. The iterates need not be feasible before the end.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco.search.interior._cones import Cone, Orthant, SecondOrderCone
from torch_oco.search.interior._method import Direction, add_gram, damped_cholesky, follow
from torch_oco.search.interior._structure import (
    DENSE_SHARE,
    Places,
    Sparse,
    SplitMatrix,
    Vector,
    ordering,
)

# In a scaled program, a row with more slack than this at 0 has no say in the starting point.
_FAR = 1e3
# A like program starts from an iterate with this error. A later one is too near the edge to move.
_WARM = 1e-4
# Beyond this many correctors a step, the solves cost more than the factorisations saved.
_CORRECTORS = 2
# A solve is refined until its residual is this share of the iterate's error, or stops halving.
_FORCING = 1e-2
# In a scaled program, the gap is taken relative to the cost, or to this if the cost is smaller.
_NEGLIGIBLE_COST = 1e-2
# Equalities may repeat each other. This is added to the border's diagonal, once that is scaled.
_BORDER_DAMPING = 1e-14
# The diagonal of a free variable that only the border's rows hold.
_UNHELD = 1e-8
_MOST_REFINEMENTS = 6


class DenseSolver:
    """A `System`. The rows are `equalities`, then inequalities, then cones of these rising `sizes`.

    The program must be scaled, so that its typical numbers are near 1.

    Attributes:
        point: The best z so far.
        duals: Its multipliers.
        error: Its `relative_error`.
    """

    def __init__(
        self, matrix: SplitMatrix, curvature: Vector, equalities: int, sizes: Places
    ) -> None:
        self._matrix, self._sizes, self._curvature = matrix, matrix.magnitudes(), curvature
        self._system = NewtonSystem(matrix, curvature, equalities, sizes)
        self._linear = slice(equalities, matrix.rest.shape[0] - int(sizes.sum()))
        widths, counts = np.unique(sizes, return_counts=True)
        ends = self._linear.stop + np.concatenate([[0], (widths * counts).cumsum()])
        # The rows of each cone, with their shape.
        self._groups: list[tuple[slice, tuple[int, ...]]] = [
            (slice(*pair), (-1, int(width)))
            for pair, width in zip(itertools.pairwise(ends), widths, strict=True)
        ]
        if self._linear.stop > equalities:
            self._groups.insert(0, (self._linear, (-1,)))
        self._warm: tuple[Vector, Vector, Vector] | None = None

    def work(self) -> tuple[float, float]:
        """The multiplications of one step: in dense products, and outside them."""
        return self._system.work()

    def steps(self, cost: Vector, offset: Vector, goal: float) -> Iterator[bool]:
        """Pauses before each step, and ends at an error of `goal` or when nothing is gained.

        A later run starts from the first's last iterate that was still well inside the cones, and
        starts afresh if that leads nowhere.
        """
        self._cost, self._offset, self._goal, self.error = cost, offset, goal, math.inf
        self.point, self.duals = np.zeros(len(cost)), np.zeros(len(offset))
        yield True
        self._cold, curved = False, bool(self._curvature.any())
        if self._warm is not None:
            self._z, self._v, self._s = self._warm
            yield from follow(self, _CORRECTORS, curved)
        far = np.zeros(len(offset), bool)
        far[self._linear] = offset[self._linear] > _FAR
        # Far limits seldom bind. Where they do, the start must be as far out.
        for ignored in (far, np.zeros_like(far))[: 1 + int(far.any())]:
            if self.error > _WARM**2 and self._start(ignored):
                self._cold, self._least = True, math.inf
                yield from follow(self, _CORRECTORS, curved)

    @np.errstate(all="ignore")
    def _start(self, far: NDArray[np.bool_]) -> bool:
        """Mehrotra's start: the least slacks and multipliers, moved well into their cones."""
        n, offset, linear = len(self._cost), self._offset, self._linear
        weights = np.where(far, offset**2, np.arange(len(offset)) >= linear.start)
        blank = np.zeros(len(offset) - linear.stop)
        if not self._groups or not self._system.factorise(weights, blank, blank, _FORCING):
            return False
        self._z, _, rows = self._system.solve(np.zeros(n), -offset * ~far)
        s, v = rows + offset, self._system.solve(self._cost, np.zeros(len(offset)))[1]
        s[: linear.start], axis = 0, np.zeros(len(offset))
        for part in self._parts(axis):
            part.copy_(_kind(part).center(part))
        for vector in (s, v):
            outside = max(float(_kind(part).excess(part).max()) for part in self._parts(vector))
            vector += max(1.5 * outside, 1e-2) * axis
        near = axis * ~far
        product = (s * v)[~far].sum()
        total = max(near.sum(), 1.0)
        lifts = [product / 2 / max((other * near).sum(), 1e-2) for other in (v, s)]
        self._s, self._v = s + lifts[0] * axis, v + lifts[1] * axis
        # A far bound starts as central as the other rows, and so with hardly any weight.
        self._v[far] = max((self._s * self._v)[~far].sum() / total, 1e-4) / self._s[far]
        return True

    @np.errstate(all="ignore")
    def measure(self) -> float:
        z, v, s = self._z, self._v, self._s
        rows, pull, bend = self._matrix.times(z), self._matrix.combined(v), self._curvature * z
        self._misses, self._slopes = rows + self._offset - s, self._cost + bend - pull
        misses = self._misses, abs(self._offset) + self._sizes.times(abs(z))
        slopes = self._slopes, abs(self._cost) + self._sizes.combined(abs(v))
        error = relative_error(z, v, s, (z * (self._cost + bend / 2)).sum(), misses, slopes)
        if self._cold and _WARM < error < self._least:
            self._warm, self._least = (z, v, s), error
        if error < self.error:
            self.point, self.duals, self.error = z, v, error
        self._accuracy = _FORCING * min(error, 1)
        return 0.0 if error <= self._goal else error

    @np.errstate(all="ignore")
    def factorise(self) -> list[Cone]:
        pairs = zip(self._parts(self._v), self._parts(self._s), strict=True)
        cones = [_kind(v)(v, s) for v, s in pairs]
        diagonal, plus, minus = np.zeros((3, len(self._offset)))
        for cone, *parts in zip(cones, *map(self._parts, (diagonal, plus, minus)), strict=True):
            for part, value in zip(parts, cone.expansion(), strict=False):
                part.copy_(value)
        conic = slice(self._linear.stop, None)
        sound = self._system.factorise(diagonal, plus[conic], minus[conic], self._accuracy)
        return cones if sound else []

    @np.errstate(all="ignore")
    def solve(self, shifts: list[Tensor]) -> Direction:
        right = -self._misses
        for part, shift in zip(self._parts(right), shifts, strict=True):
            part += shift
        dz, y, rows = self._system.solve(-self._slopes, right)
        dv, ds = -y, rows + self._misses
        ds[: self._linear.start] = 0
        return Direction(list(zip(self._parts(dv), self._parts(ds), strict=True)), (dz, dv, ds))

    @np.errstate(all="ignore")
    def move(self, direction: Direction, dual: Tensor, primal: Tensor) -> None:
        dz, dv, ds = direction.rest
        self._z, self._s = self._z + float(primal) * dz, self._s + float(primal) * ds
        self._v = self._v + float(dual) * dv

    def _parts(self, vector: Vector) -> list[Tensor]:
        """Each cone's rows of `vector`, as views."""
        return [torch.from_numpy(vector[rows]).view(shape) for rows, shape in self._groups]


def relative_error(
    z: Vector,
    v: Vector,
    s: Vector,
    value: float,
    misses: tuple[Vector, Vector],
    slopes: tuple[Vector, Vector],
) -> float:
    """How far a scaled program's point, multipliers and slacks are from optimal.

    `misses` and `slopes` are the primal and the dual residuals, each with the sizes of its terms.
    The gap includes what those residuals are worth.
    """
    gap = abs((v * s).sum()) + abs((v * misses[0]).sum()) + abs((z * slopes[0]).sum())
    residuals = [(abs(left) / (1 + terms)).max(initial=0) for left, terms in (misses, slopes)]
    return float(np.max([*residuals, gap / max(abs(value), _NEGLIGIBLE_COST)]))


def _kind(part: Tensor) -> type[Cone]:
    return Orthant if part.ndim == 1 else SecondOrderCone


class NewtonSystem:
    """The system [Q G'; G -W²], for a G whose first rows are `equalities` and last are cones.

    Its unknowns are the variables, the rows' multipliers, and two more for each second-order cone,
    which carry the two outer products of that cone's W². Small blocks of them are eliminated by
    their inverses. That leaves a positive system on the core variables, for Cholesky's method, with
    a border. The dense product is taken in float32 for as long as refinement repairs it cheaply.
    """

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
        for done in range(_MOST_REFINEMENTS + 1):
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
    if left.nnz > DENSE_SHARE * left.shape[0] * left.shape[1]:
        return torch.from_numpy(left.toarray()) @ right
    return torch.from_numpy(left @ right.numpy())


def _equilibration(matrix: Tensor) -> Tensor:
    """Units in which the largest entry of each row of a symmetric matrix is near 1 (Ruiz)."""
    units, sizes = matrix.new_ones(len(matrix)), matrix.abs()
    for _ in range(4 if len(matrix) else 0):
        largest = (sizes * units).amax(1) * units
        units /= largest.where(largest > 0, 1.0).sqrt()
    return units
