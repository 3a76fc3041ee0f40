"""A primal-dual interior-point method for conic programs whose bulk is a dense block.

It minimises cost·z + ½·Σ curvature·z², with the slacks s = matrix @ z + offset in a product of
zeros, an orthant and second-order cones. The iterates need not be feasible before the end.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco.search.interior._barriers import Barrier, Orthant, SecondOrderCone
from torch_oco.search.interior._mehrotra import Direction, Progress, mehrotra
from torch_oco.search.interior._newton import NewtonSystem
from torch_oco.search.interior._split import Places, SplitMatrix, Vector
from torch_oco.search.interior._tuning import (
    DIVERGED,
    FAR,
    FORCING,
    MOST_CORRECTORS,
    NEGLIGIBLE_COST,
    WARM,
)


class DenseSolver:
    """The rows are `equalities`, then inequalities, then cones of these rising `sizes`.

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
        # The rows of each barrier, with their shape.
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

    def steps(self, cost: Vector, offset: Vector) -> Iterator[None]:
        """Pauses before each step, and ends when nothing more is gained.

        A later run starts from the first's last iterate that was still well inside the cones, and
        starts afresh if that leads nowhere.
        """
        self._cost, self._offset, self.error = cost, offset, math.inf
        self.point, self.duals = np.zeros(len(cost)), np.zeros(len(offset))
        yield
        if self._warm is not None:
            self._z, self._v, self._s = self._warm
            yield from self._follow(keep=False)
        far = np.zeros(len(offset), bool)
        far[self._linear] = offset[self._linear] > FAR
        # Far limits seldom bind. Where they do, the start must be as far out.
        for ignored in (far, np.zeros_like(far))[: 1 + int(far.any())]:
            if self.error > WARM**2 and self._start(ignored):
                yield from self._follow(keep=True)

    def _follow(self, keep: bool) -> Iterator[None]:
        progress = Progress()
        while True:
            if progress.improved(error := self._measure()) and keep and error > WARM:
                self._warm = self._z, self._v, self._s
            if error < self.error:
                self.point, self.duals, self.error = self._z, self._v, error
            yield
            if progress.stalled or error > DIVERGED * progress.least or not self._move(error):
                return

    @np.errstate(all="ignore")
    def _start(self, far: NDArray[np.bool_]) -> bool:
        """Mehrotra's start: the least slacks and multipliers, moved well into their cones."""
        n, offset, linear = len(self._cost), self._offset, self._linear
        weights = np.where(far, offset**2, np.arange(len(offset)) >= linear.start)
        blank = np.zeros(len(offset) - linear.stop)
        if not self._groups or not self._system.factorise(weights, blank, blank, FORCING):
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
    def _measure(self) -> float:
        z, v, s = self._z, self._v, self._s
        rows, pull, bend = self._matrix.times(z), self._matrix.combined(v), self._curvature * z
        self._misses, self._slopes = rows + self._offset - s, self._cost + bend - pull
        misses = self._misses, abs(self._offset) + self._sizes.times(abs(z))
        slopes = self._slopes, abs(self._cost) + self._sizes.combined(abs(v))
        return relative_error(z, v, s, (z * (self._cost + bend / 2)).sum(), misses, slopes)

    @np.errstate(all="ignore")
    def _move(self, error: float) -> bool:
        pairs = zip(self._parts(self._v), self._parts(self._s), strict=True)
        barriers = [_kind(v)(v, s) for v, s in pairs]
        diagonal, plus, minus = np.zeros((3, len(self._offset)))
        for barrier, *parts in zip(
            barriers, *map(self._parts, (diagonal, plus, minus)), strict=True
        ):
            for part, value in zip(parts, barrier.expansion(), strict=False):
                part.copy_(value)
        conic = slice(self._linear.stop, None)
        if not self._system.factorise(diagonal, plus[conic], minus[conic], FORCING * min(error, 1)):
            return False

        def direction(shifts: list[Tensor]) -> Direction[tuple[Vector, Vector, Vector]]:
            right = -self._misses
            for part, shift in zip(self._parts(right), shifts, strict=True):
                part += shift
            dz, y, rows = self._system.solve(-self._slopes, right)
            dv, ds = -y, rows + self._misses
            ds[: self._linear.start] = 0
            return Direction(list(zip(self._parts(dv), self._parts(ds), strict=True)), (dz, dv, ds))

        step, dual, primal = mehrotra(
            barriers, direction, MOST_CORRECTORS, bool(self._curvature.any())
        )
        dz, dv, ds = step.rest
        self._z, self._s, self._v = (
            self._z + primal * dz,
            self._s + primal * ds,
            self._v + dual * dv,
        )
        return math.isfinite(dual + primal)

    def _parts(self, vector: Vector) -> list[Tensor]:
        """Each barrier's rows of `vector`, as views."""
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
    return float(np.max([*residuals, gap / max(abs(value), NEGLIGIBLE_COST)]))


def _kind(part: Tensor) -> type[Barrier]:
    return Orthant if part.ndim == 1 else SecondOrderCone
