"""A dense interior-point method for robust linear programs, by Mehrotra's predictor and corrector.

It minimises the last entry of z, the others lying in [-1, 1], subject to affine equalities and to
rows (1, u)·(slopes @ z + offsets) ≤ 0 for all u in a set. With that set's cone {lift·y: facets·y in
C}, a row holds exactly if lift'·(slopes @ z + offsets) + facets'·s = 0 for some s in C. Each row's
y and s are eliminated, which leaves one system of z's size.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.search.interior._algebra import add_gram, damped_cholesky
from torch_oco.search.interior._barriers import Barrier, Orthant, SecondOrderCone
from torch_oco.search.interior._cones import Cone
from torch_oco.search.interior._mehrotra import Direction, Progress, mehrotra
from torch_oco.search.interior._tuning import FIRST_PRODUCT


class _Change(NamedTuple):
    y: Tensor
    v: Tensor
    s: Tensor


class Rows:
    """Rows with one kind of cone. `slopes` is (rows, 1 + k, variables)."""

    def __init__(self, slopes: Tensor, offsets: Tensor, cone: Cone) -> None:
        self._slopes, self._offsets, self._cone = slopes, offsets, cone
        self.y = cone.inside
        self.v = self._outward(self.y)
        center = (SecondOrderCone if cone.facets is None else Orthant).center(self.v)
        self.s = FIRST_PRODUCT * center / (1 if cone.facets is None else self.v)

    def pairs(self) -> Tensor:
        """Each row's (λ, λ·u)."""
        return _times(self._cone.lift, self.y)

    def prepare(self, z: Tensor, system: Tensor, gradient: Tensor) -> Tensor:
        """Add these rows to the Newton system and to the gradient. Returns their misfit."""
        lift, facets = self._cone.lift, self._cone.facets
        self.barrier: Barrier = (SecondOrderCone if facets is None else Orthant)(self.v, self.s)
        self._inverse = self.barrier.inverse_root(facets)
        half = (lift @ self._inverse).mT
        if half.shape[1] > half.shape[2]:
            half = torch.linalg.qr(half, mode="r").R
        add_gram(system, (half @ self._slopes).flatten(0, 1))
        gradient += self._combined(self.pairs())
        self._misfit = _times(lift.mT, self._slopes @ z + self._offsets) + self._inward(self.s)
        return self._misfit

    def pull(self, shift: Tensor) -> Tensor:
        """What these rows add to the gradient if z stays."""
        self._shift, self._drive = shift, self._misfit + self._inward(shift)
        return self._combined(_times(self._cone.lift, self._response(self._drive)))

    def change(self, dz: Tensor) -> _Change:
        dy = self._response(_times(self._cone.lift.mT, self._slopes @ dz) + self._drive)
        dv = self._outward(dy)
        return _Change(dy, dv, self._shift - self.barrier.square_times(dv))

    def _combined(self, pairs: Tensor) -> Tensor:
        return pairs.flatten() @ self._slopes.flatten(0, 1)

    def _response(self, drive: Tensor) -> Tensor:
        return _times(self._inverse, _times(self._inverse.mT, drive))

    def _outward(self, y: Tensor) -> Tensor:
        return y if self._cone.facets is None else _times(self._cone.facets, y)

    def _inward(self, s: Tensor) -> Tensor:
        return s if self._cone.facets is None else _times(self._cone.facets.mT, s)


class _Sides:
    """The bounds z ≥ -1 and z ≤ 1, with the same methods as `Rows`."""

    def __init__(self, z: Tensor) -> None:
        self.s = z.new_ones(2, len(z) - 1)
        self.y = self.v = self.s * FIRST_PRODUCT

    def prepare(self, z: Tensor, system: Tensor, gradient: Tensor) -> Tensor:
        self.barrier = Orthant(self.v, self.s)
        system.diagonal()[:-1] += (self.v / self.s).sum(0)
        gradient[:-1] += self.v[1] - self.v[0]
        return z.new_zeros(1, 1)

    def pull(self, shift: Tensor) -> Tensor:
        self._shift, parts = shift, shift / self.barrier.ratio
        return torch.nn.functional.pad(parts[1] - parts[0], (0, 1))

    def change(self, dz: Tensor) -> _Change:
        ds = torch.stack([dz[:-1], -dz[:-1]])
        dv = (self._shift - ds) / self.barrier.ratio
        return _Change(dv, dv, ds)


class Solution(NamedTuple):
    z: Tensor
    #: For each variable but the last, -1 or 1 if it rests on that bound, and else 0.
    sides: Tensor
    #: For each group of rows, their (λ, λ·u).
    pairs: list[Tensor]
    #: The equalities' multipliers.
    prices: Tensor


class ConicSolver:
    """The equalities are `planes` @ z + `heights` = 0. `best` is the best iterate so far.

    It aims at a duality gap of `goal`, with no row broken by more than `leeway`.
    """

    def __init__(
        self, rows: Sequence[Rows], planes: Tensor, heights: Tensor, goal: float, leeway: float
    ) -> None:
        self._rows, self._planes, self._heights, self._goal = rows, planes, heights, goal
        self._leeway = leeway
        self._z, self._prices = planes.new_zeros(planes.shape[1]), torch.zeros_like(heights)
        self._sides = _Sides(self._z)
        self._parts: list[Rows | _Sides] = [*rows, self._sides]
        self._progress = Progress()
        self.best = self._solution()

    def step(self) -> bool:
        """Take a step. False once the goal is met or nothing more is gained."""
        z, parts = self._z, self._parts
        system, gradient = z.new_zeros(len(z), len(z)), self._prices @ self._planes
        gradient[-1] += 1
        misses = self._planes @ z + self._heights
        misfit = torch.cat([part.prepare(z, system, gradient).flatten() for part in parts])
        gap = float(sum((part.v * part.s).sum() for part in parts))
        broken = float(torch.cat([misfit, misses]).abs().max())
        merit = gap + float(gradient.abs().sum()) + broken
        if self._progress.improved(merit):
            self.best = self._solution()
        reached = merit <= self._goal and broken <= self._leeway
        if reached or self._progress.stalled or (solve := self._factorised(system)) is None:
            return False

        def direction(shifts: list[Tensor]) -> Direction[tuple[Tensor, Tensor, list[_Change]]]:
            pulls = (part.pull(shift) for part, shift in zip(parts, shifts, strict=True))
            dz, dp = solve(-sum(pulls, gradient), misses)
            changes = [part.change(dz) for part in parts]
            return Direction([(change.v, change.s) for change in changes], (dz, dp, changes))

        step, dual, primal = mehrotra([part.barrier for part in parts], direction, correctors=1)
        dz, dp, changes = step.rest
        self._z, self._prices = z + primal * dz, self._prices + dual * dp
        for part, change in zip(parts, changes, strict=True):
            part.y, part.v = part.y + dual * change.y, part.v + dual * change.v
            part.s = part.s + primal * change.s
        return math.isfinite(dual + primal)

    def _factorised(
        self, system: Tensor
    ) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None:
        if (factor := damped_cholesky(system)) is None:
            return None
        across = torch.linalg.solve_triangular(factor, self._planes.T, upper=False)
        # The equalities may repeat each other.
        inverse = torch.linalg.pinv(across.nan_to_num(), rtol=1e-12)

        def solve(right: Tensor, misses: Tensor) -> tuple[Tensor, Tensor]:
            half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)[:, 0]
            prices = inverse @ (half + misses @ inverse)
            half = (half - across @ prices)[:, None]
            return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0], prices

        return solve

    def _solution(self) -> Solution:
        resting = (self._sides.v * len(self._z) > self._sides.s) & (self._sides.s < 1e-4)
        sides = resting[1].double() - resting[0].double()
        return Solution(self._z, sides, [rows.pairs() for rows in self._rows], self._prices)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(2)
