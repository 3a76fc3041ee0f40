"""A primal-dual interior-point method for conic programs whose bulk is a dense block.

It minimises cost·z + ½·Σ curvature·z², with the slacks s = matrix @ z + offset in a product of
zeros, an orthant and second-order cones. The iterates need not be feasible before the end.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torch_oco.search.interior._barriers import Barrier, Orthant, SecondOrderCone
from torch_oco.search.interior._mehrotra import Direction, Progress, mehrotra
from torch_oco.search.interior._newton import NewtonSystem
from torch_oco.search.interior._split import Places, SplitMatrix, Vector
from torch_oco.search.interior._tuning import DIVERGED, FAR, MOST_CORRECTORS, NEGLIGIBLE_COST


class DenseSolver:
    """The rows are `equalities`, then inequalities, then cones of these rising `sizes`.

    The program must be scaled, so that its typical numbers are near 1.

    Attributes:
        point: The best z so far.
        duals: Its multipliers.
    """

    def __init__(
        self,
        cost: Vector,
        curvature: Vector,
        matrix: SplitMatrix,
        offset: Vector,
        equalities: int,
        sizes: Places,
    ) -> None:
        self._cost, self._curvature, self._matrix, self._offset = cost, curvature, matrix, offset
        self.system = NewtonSystem(matrix, curvature, equalities, sizes)
        self._sizes = matrix.magnitudes()
        self._linear = slice(equalities, len(offset) - int(sizes.sum()))
        widths, counts = np.unique(sizes, return_counts=True)
        ends = self._linear.stop + np.concatenate([[0], (widths * counts).cumsum()])
        # The rows of each barrier, with their shape.
        self._groups: list[tuple[slice, tuple[int, ...]]] = [
            (slice(*pair), (-1, int(width)))
            for pair, width in zip(itertools.pairwise(ends), widths, strict=True)
        ]
        if self._linear.stop > equalities:
            self._groups.insert(0, (self._linear, (-1,)))
        self._progress, self._started = Progress(), False
        self.point, self.duals = np.zeros(len(cost)), np.zeros(len(offset))

    @property
    def error(self) -> float:
        """The best point's relative gap or residual, whichever is larger."""
        return self._progress.least

    def step(self, goal: float) -> bool:
        """Take a step. False once the error is below `goal`, or nothing more is gained."""
        with np.errstate(all="ignore"):
            if not (self._move() if self._started else self._start()):
                return False
            self._started, error = True, self._measure()
        if self._progress.improved(error):
            self.point, self.duals = self._z, self._v
        return goal < error < DIVERGED * self.error and not self._progress.stalled

    def _start(self) -> bool:
        """Mehrotra's start: the least slacks and multipliers, moved well into their cones."""
        n, offset, linear = len(self._cost), self._offset, self._linear
        far = np.zeros(len(offset), bool)
        far[linear] = offset[linear] > FAR
        weights = np.where(far, offset**2, np.arange(len(offset)) >= linear.start)
        blank = np.zeros(len(offset) - linear.stop)
        if not self._groups or not self.system.factorise(weights, blank, blank):
            return False
        self._z, _, rows = self.system.solve(np.zeros(n), -offset * ~far)
        s, v = rows + offset, self.system.solve(self._cost, np.zeros(len(offset)))[1]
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

    def _measure(self) -> float:
        z, v, s = self._z, self._v, self._s
        rows, pull, bend = self._matrix.times(z), self._matrix.combined(v), self._curvature * z
        self._misses, self._slopes = rows + self._offset - s, self._cost + bend - pull
        primal = np.abs(self._misses) / (1 + np.abs(self._offset) + self._sizes.times(np.abs(z)))
        dual = np.abs(self._slopes) / (1 + np.abs(self._cost) + self._sizes.combined(np.abs(v)))
        gap = (v * s).sum() + abs((v * self._misses).sum()) + abs((z * self._slopes).sum())
        size = max(abs((z * (self._cost + bend / 2)).sum()), NEGLIGIBLE_COST)
        return float(np.max([primal.max(), dual.max(), gap / size]))

    def _move(self) -> bool:
        pairs = zip(self._parts(self._v), self._parts(self._s), strict=True)
        barriers = [_kind(v)(v, s) for v, s in pairs]
        diagonal, plus, minus = np.zeros((3, len(self._offset)))
        for barrier, *parts in zip(
            barriers, *map(self._parts, (diagonal, plus, minus)), strict=True
        ):
            for part, value in zip(parts, barrier.expansion(), strict=False):
                part.copy_(value)
        conic = slice(self._linear.stop, None)
        if not self.system.factorise(diagonal, plus[conic], minus[conic]):
            return False

        def direction(shifts: list[Tensor]) -> Direction[tuple[Vector, Vector, Vector]]:
            right = -self._misses
            for part, shift in zip(self._parts(right), shifts, strict=True):
                part += shift
            dz, y, rows = self.system.solve(-self._slopes, right)
            dv, ds = -y, rows + self._misses
            ds[: self._linear.start] = 0
            return Direction(list(zip(self._parts(dv), self._parts(ds), strict=True)), (dz, dv, ds))

        step, dual, primal = mehrotra(barriers, direction, MOST_CORRECTORS, self._curvature.any())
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


def _kind(part: Tensor) -> type[Barrier]:
    return Orthant if part.ndim == 1 else SecondOrderCone
