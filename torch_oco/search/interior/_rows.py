"""The interior-point system of a dense robust linear program.

It minimises the last entry of z, the others lying in [-1, 1], subject to affine equalities and to
rows (1, u)·(slopes @ z + offsets) ≤ 0 for all u in a set. With that set's cone {lift·y: facets·y in
C}, a row holds exactly if lift'·(slopes @ z + offsets) + facets'·s = 0 for some s in C. Each row's
y and s are eliminated in one batch, which leaves one system of z's size. On the same program the
general system of `_dense.py` takes about twice as long.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco.maps import Description
from torch_oco.search.interior._cones import Cone, Orthant, SecondOrderCone
from torch_oco.search.interior._method import Direction, add_gram, damped_cholesky

_Array = NDArray[np.float64]

# Every multiplier times its slack starts at this, in rows of size 1.
_FIRST_PRODUCT = 0.05
# Each facet is moved outward by this share, so that a flat set has an inside too.
_WIDENING = 1e-12
_MOST_CENTRING_STEPS = 60


class SetCone(NamedTuple):
    """For each row, the pairs (λ, λ·u) = `lift` @ y of a multiplier and a scenario in its set.

    y must have `facets` @ y ≥ 0, or with None y[0] ≥ ‖y[1:]‖. Its first axis is the set's centre
    with λ = 1, and its other axes are scaled to the set.
    """

    lift: Tensor
    facets: Tensor | None

    @staticmethod
    def suits(described: Description) -> bool:
        """Whether the set is a polytope or an ellipsoid."""
        cones = [(cone, rows.shape[1]) for cone, rows, _ in described.constraints if cone != "zero"]
        if cones == [("second_order", 1)]:
            return bool(np.isinf([described.low, described.high]).all())
        return all(cone == "orthant" for cone, _ in cones)

    @classmethod
    def of(cls, described: Description, like: Tensor) -> "SetCone | None":
        """None if the description, which `suits`, is of an empty or an unbounded set."""
        copies, size = described.entries.shape
        planes, facets = _matrices(described)
        if (planes == planes[:1]).all() and (facets == facets[:1]).all():
            planes, facets = planes[:1], facets[:1]
        polytope = all(cone != "second_order" for cone, _, _ in described.constraints)
        try:
            with np.errstate(all="ignore"):
                basis = _solutions(planes)
                axes, facets = (_polytope_axes if polytope else _ellipsoid_axes)(facets @ basis)
        except np.linalg.LinAlgError:
            return None
        lift, sides = (
            torch.from_numpy(part).to(like).expand(copies, -1, -1)
            for part in (basis[:, : 1 + size] @ axes, facets)
        )
        return cls(lift, sides if polytope else None) if lift.isfinite().all() else None

    @classmethod
    def certain(cls, rows: int, like: Tensor) -> "SetCone":
        """For rows with no scenario: λ ≥ 0."""
        return cls(like.new_ones(rows, 1, 1), like.new_ones(rows, 1, 1))

    def of_rows(self, rows: Tensor) -> "SetCone":
        return SetCone(self.lift[rows], None if self.facets is None else self.facets[rows])


class Rows:
    """Rows whose cones have one shape. `slopes` is (rows, 1 + k, variables)."""

    def __init__(self, slopes: Tensor, offsets: Tensor, cone: SetCone) -> None:
        self._slopes, self._offsets, (self._lift, self._facets) = slopes, offsets, cone
        self._kind = SecondOrderCone if cone.facets is None else Orthant
        self.y = SecondOrderCone.center(cone.lift[:, 0])
        self.v = self._outward(self.y)
        self.s = _FIRST_PRODUCT * self._kind.center(self.v)

    def pairs(self) -> Tensor:
        """Each row's (λ, λ·u)."""
        return _times(self._lift, self.y)

    def measure(self, z: Tensor, gradient: Tensor) -> Tensor:
        """Add these rows to the Lagrangian's gradient. Returns their primal residuals."""
        gradient += self._combined(self.pairs())
        self._misses = _times(self._lift.mT, self._slopes @ z + self._offsets) + self._inward(
            self.s
        )
        return self._misses

    def add_to(self, system: Tensor) -> Cone:
        self._cone = self._kind(self.v, self.s)
        self._inverse = self._cone.inverse_root(self._facets)
        half = (self._lift @ self._inverse).mT
        if half.shape[1] > half.shape[2]:
            half = torch.linalg.qr(half, mode="r").R
        add_gram(system, (half @ self._slopes).flatten(0, 1))
        return self._cone

    def pull(self, shift: Tensor) -> Tensor:
        """What these rows add to the gradient if z stays."""
        self._shift, self._drive = shift, self._misses + self._inward(shift)
        return self._combined(_times(self._lift, self._response(self._drive)))

    def change(self, dz: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The changes of y, v and s that go with `dz`."""
        dy = self._response(_times(self._lift.mT, self._slopes @ dz) + self._drive)
        dv = self._outward(dy)
        return dy, dv, self._shift - self._cone.square_times(dv)

    def _combined(self, pairs: Tensor) -> Tensor:
        return pairs.flatten() @ self._slopes.flatten(0, 1)

    def _response(self, drive: Tensor) -> Tensor:
        return _times(self._inverse, _times(self._inverse.mT, drive))

    def _outward(self, y: Tensor) -> Tensor:
        return y if self._facets is None else _times(self._facets, y)

    def _inward(self, s: Tensor) -> Tensor:
        return s if self._facets is None else _times(self._facets.mT, s)


class _Bounds:
    """The bounds z ≥ -1 and z ≤ 1, with the same methods as `Rows`."""

    def __init__(self, z: Tensor) -> None:
        self.s = z.new_ones(2, len(z) - 1)
        self.y = self.v = self.s * _FIRST_PRODUCT

    def measure(self, z: Tensor, gradient: Tensor) -> Tensor:
        gradient[:-1] += self.v[1] - self.v[0]
        return z.new_zeros(1)

    def add_to(self, system: Tensor) -> Cone:
        system.diagonal()[:-1] += (self.v / self.s).sum(0)
        return Orthant(self.v, self.s)

    def pull(self, shift: Tensor) -> Tensor:
        self._shift, parts = shift, shift * self.v / self.s
        return torch.nn.functional.pad(parts[1] - parts[0], (0, 1))

    def change(self, dz: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ds = torch.stack([dz[:-1], -dz[:-1]])
        dv = (self._shift - ds) * self.v / self.s
        return dv, dv, ds


class Solution(NamedTuple):
    z: Tensor
    #: For each variable but the last, -1 or 1 if it rests on that bound, and else 0.
    sides: Tensor
    #: For each group of rows, their (λ, λ·u).
    pairs: list[Tensor]
    #: The equalities' multipliers.
    prices: Tensor


class RobustSystem:
    """A `System`, whose equalities are `planes` @ z + `heights` = 0.

    It aims at a duality gap of `goal`, with no row broken by more than `leeway`.

    Attributes:
        best: The best iterate so far.
    """

    def __init__(
        self, rows: Sequence[Rows], planes: Tensor, heights: Tensor, goal: float, leeway: float
    ) -> None:
        self._rows, self._planes, self._heights = rows, planes, heights
        self._goal, self._leeway, self._least = goal, leeway, math.inf
        self._z, self._prices = planes.new_zeros(planes.shape[1]), torch.zeros_like(heights)
        self._bounds = _Bounds(self._z)
        self._parts: list[Rows | _Bounds] = [*rows, self._bounds]
        self.best = self._solution()

    def measure(self) -> float:
        self._gradient = gradient = self._prices @ self._planes
        gradient[-1] += 1
        self._misses = self._planes @ self._z + self._heights
        misses = [part.measure(self._z, gradient).flatten() for part in self._parts]
        gap = float(sum((part.v * part.s).sum() for part in self._parts))
        broken = float(torch.cat([*misses, self._misses]).abs().max())
        error = gap + float(gradient.abs().sum()) + broken
        if error < self._least:
            self.best, self._least = self._solution(), error
        return 0.0 if error <= self._goal and broken <= self._leeway else error

    def factorise(self) -> list[Cone]:
        system = self._z.new_zeros(len(self._z), len(self._z))
        cones = [part.add_to(system) for part in self._parts]
        if (factor := damped_cholesky(system)) is None:
            return []
        self._factor = factor
        self._across = torch.linalg.solve_triangular(factor, self._planes.T, upper=False)
        # The equalities may repeat each other.
        self._inverse = torch.linalg.pinv(self._across.nan_to_num(), rtol=1e-12)
        return cones

    def solve(self, shifts: list[Tensor]) -> Direction:
        pulls = (part.pull(shift) for part, shift in zip(self._parts, shifts, strict=True))
        right = -sum(pulls, self._gradient)
        half = torch.linalg.solve_triangular(self._factor, right[:, None], upper=False)[:, 0]
        prices = self._inverse @ (half + self._misses @ self._inverse)
        half = (half - self._across @ prices)[:, None]
        dz = torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0]
        changes = [part.change(dz) for part in self._parts]
        return Direction([(dv, ds) for _, dv, ds in changes], (dz, prices, changes))

    def move(self, direction: Direction, dual: Tensor, primal: Tensor) -> None:
        dz, prices, changes = direction.rest
        self._z, self._prices = self._z + primal * dz, self._prices + dual * prices
        for part, (dy, dv, ds) in zip(self._parts, changes, strict=True):
            part.y, part.v, part.s = part.y + dual * dy, part.v + dual * dv, part.s + primal * ds

    def _solution(self) -> Solution:
        resting = (self._bounds.v * len(self._z) > self._bounds.s) & (self._bounds.s < 1e-4)
        sides = resting[1].double() - resting[0].double()
        return Solution(self._z, sides, [rows.pairs() for rows in self._rows], self._prices)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(2)


# From a map's description to its `SetCone`. Matrices have the copies first, and act on (1, w) for
# the description's variables w.


def _matrices(described: Description) -> tuple[_Array, _Array]:
    """The rows that must be 0, and those that must lie in the cone, bounds included."""
    copies, width = described.low.shape
    planes = [np.zeros((copies, 0, 1 + width))]
    facets: list[_Array] = []
    for cone, rows, _ in described.constraints:
        flat = rows.reshape(copies, -1)
        count = flat.constant.size
        places = 1 + flat.columns + (1 + width) * np.arange(count).reshape(copies, -1, 1)
        sums = np.bincount(places.ravel(), flat.weights.ravel(), count * (1 + width))
        dense: Any = sums.astype(np.float64)
        dense[:: 1 + width] = flat.constant.ravel()
        (planes if cone == "zero" else facets).append(dense.reshape(copies, -1, 1 + width))
    for ends, sign in ((described.low, 1.0), (described.high, -1.0)):
        finite = np.isfinite(ends)
        some = np.flatnonzero(finite.any(0))
        slopes = sign * finite[:, some, None] * (some[:, None] == np.arange(width))
        facets.append(np.dstack([np.where(finite, -sign * ends, 1.0)[:, some], slopes]))
    return np.hstack(planes), np.hstack(facets)


def _solutions(planes: _Array) -> _Array:
    """A basis of the solutions of `planes` @ (λ, w) = 0, in which only the first has λ = 1."""
    copies, count, width = planes.shape
    basis = np.tile(np.eye(width, max(width - count, 1)), (copies, 1, 1))
    if count:
        basis[:, 1:, :1] = -np.linalg.pinv(planes[..., 1:]) @ planes[..., :1]
        basis[:, 1:, 1:] = np.linalg.qr(planes[..., 1:].swapaxes(1, 2), "complete")[0][..., count:]
    return basis


def _ellipsoid_axes(rows: _Array) -> tuple[_Array, _Array]:
    """The axes along which the cone's `rows` are a multiple of the identity, and those rows."""
    # A radius of 0 would leave λ undetermined.
    rows[:, 0, 0] += 1e-30 * (rows[:, 0, 0] == 0)
    axes: _Array = np.linalg.inv(rows).astype(np.float64)
    return axes / axes[:, :1, :1], rows


def _polytope_axes(facets: _Array) -> tuple[_Array, _Array]:
    """The analytic centre and the axes of its Dikin ellipsoid, and the facets along those.

    Newton's method maximises the sum of the slacks' logarithms, from slacks that fit no point.
    """
    offsets, slopes = facets[..., :1], facets[..., 1:]
    sizes = np.where(offsets != 0, abs(offsets), np.inf)
    least = np.nan_to_num(sizes.min(1, keepdims=True, initial=np.inf), posinf=1.0)
    offsets = offsets + _WIDENING * np.maximum(abs(offsets), least)
    slacks = np.maximum(abs(offsets).max(1, keepdims=True, initial=0), least) + 0 * offsets
    center = np.zeros((len(facets), slopes.shape[2], 1))
    for _ in range(_MOST_CENTRING_STEPS):
        q, r = np.linalg.qr(slopes / slacks)
        center += np.linalg.solve(r, q.swapaxes(1, 2) @ (2 - (offsets + slopes @ center) / slacks))
        changes = (offsets + slopes @ center) / slacks - 1
        slacks = slacks * (1 + changes / (-changes / 0.9).max(1, keepdims=True, initial=1))
        if (abs(changes) < 0.5).all():
            axes = np.tile(np.eye(facets.shape[2]), (len(facets), 1, 1))
            axes[:, 1:, :1], axes[:, 1:, 1:] = center, np.linalg.inv(r)
            return axes, np.dstack([np.ones_like(slacks), slopes @ axes[:, 1:, 1:] / slacks])
    raise np.linalg.LinAlgError("the set has no centre")
