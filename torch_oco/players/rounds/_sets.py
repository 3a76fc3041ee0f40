"""What a round asks of a set, on the rows of a `Layout`.

`Rows` asks the map itself. Its subclasses spell out the same for the commonest sets, in place and
in either array library.
"""

import torch
from torch import Tensor

from torch_oco._arrays import Array
from torch_oco.maps import Ball, Box, Euclidean, EuclideanMap, MirrorMap, Orthant, Simplex
from torch_oco.players.rounds._layout import Layout


class Rows:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.ops, self.geometry = layout, layout.ops, layout.geometry
        self.euclidean = isinstance(self.geometry.map, EuclideanMap)

    def tangent(self, gradient: Array, length: Array, out: Array) -> tuple[Array, Array]:
        """The part of `gradient`, of this `length`, that a move can feel, and its dual norm."""
        tangent = self.geometry.tangent(self._wide(gradient))
        self.layout.shaped(out).copy_(tangent)
        return out, self.layout.per_copy(self.geometry.map.dual_norm(tangent))

    def norm(self, displacement: Array) -> Array:
        return self.layout.per_copy(self.geometry.map.norm(self._wide(displacement)))

    def dual_norm(self, direction: Array) -> Array:
        return self.layout.per_copy(self.geometry.map.dual_norm(self._wide(direction)))

    def to_dual(self, point: Array, out: Array) -> None:
        for source, target in self._each(point, out):
            target.copy_(self.geometry.to_dual(source))

    def settle(self, dual: Array, point: Array) -> Array:
        """Put into `point` the set's point for `dual`, and into `dual` the gradient of ω there.

        A Euclidean set may be given one array for both. Returns a bound on each row's length,
        which is not finite if the step overflowed.
        """
        geometry = self.geometry
        for source, target in self._each(dual, point):
            if self.euclidean:
                project = (
                    geometry.project if source.dtype == torch.float64 else geometry.map.project
                )
                found = slope = project(source)
            else:
                found, slope = geometry.settle(source)
            target.copy_(found)
            if dual is not point:
                source.copy_(slope)
        return self.ops.lengths(point)

    def _wide(self, rows: Array) -> Tensor:
        return self.layout.shaped(rows).to(self.layout.precise)

    def _each(self, a: Array, b: Array) -> list[tuple[Tensor, Tensor]]:
        """Pairs of tensors for the map, taken along a leading dimension if there is one."""
        stacked = a.ndim > (1 if self.layout.vector else 2)
        pairs = zip(a, b, strict=True) if stacked else [(a, b)]
        return [(self.layout.shaped(x), self.layout.shaped(y)) for x, y in pairs]


class _EuclideanRows(Rows):
    def tangent(self, gradient: Array, length: Array, out: Array) -> tuple[Array, Array]:
        return gradient, length

    def norm(self, displacement: Array) -> Array:
        return self.ops.lengths(displacement)

    def dual_norm(self, direction: Array) -> Array:
        return self.ops.lengths(direction)

    def _entries(self, values: Tensor) -> Array:
        """A setting as a number, or as rows."""
        return self.layout.rows(values) if values.ndim else float(values)


class _BoxRows(_EuclideanRows):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        settings = self.geometry.settings() or dict(
            zip(("low", "high"), self.geometry.ranges(torch.zeros((), device="cpu")), strict=True)
        )
        # torch clips between two numbers or two tensors. A bound too large for the dtype is none.
        ends = torch.broadcast_tensors(*(settings[end].to(layout.dtype) for end in ("low", "high")))
        self._ends = [None if end.isinf().all() else self._entries(end) for end in ends]
        self._free = all(end is None for end in self._ends)

    def settle(self, dual: Array, point: Array) -> Array:
        if not self._free:
            self.ops.clip(dual, self._ends[0], self._ends[1], dual)
        if dual is not point:
            point[...] = dual
        return self.ops.lengths(dual)


class _BallRows(_EuclideanRows):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        radius, center = (self.geometry.settings()[name] for name in ("radius", "center"))
        origin = layout.filled(0.0)
        copies = layout.shaped_per_copy(self.ops.lengths(origin)).shape
        largest = torch.finfo(layout.precise).max
        self._radius = layout.per_copy(radius.clamp(max=largest).expand(copies))
        self._least = self._radius + torch.finfo(layout.precise).tiny
        self._center = self._entries(center) if center.any() else None
        self._offset = 0.0 if self._center is None else self.ops.lengths(origin + self._center)

    def settle(self, dual: Array, point: Array) -> Array:
        ops, center = self.ops, self._center
        if center is not None:
            dual -= center
        distance = ops.lengths(dual)
        scale = self._radius / ops.larger(distance, self._least)
        dual *= ops.factor(scale)
        if center is not None:
            dual += center
        if dual is not point:
            point[...] = dual
        return distance * scale + self._offset


class _SimplexRows(Rows):
    def tangent(self, gradient: Array, length: Array, out: Array) -> tuple[Array, Array]:
        ops = self.ops
        high, low = ops.maxima(gradient) / 2, ops.minima(gradient) / 2
        ops.xp.subtract(gradient, high + low, out=out)
        return out, ops.widened(high - low)

    def norm(self, displacement: Array) -> Array:
        return self.ops.widened(self.ops.totals(abs(displacement)))

    def dual_norm(self, direction: Array) -> Array:
        return self.ops.widened(self.ops.maxima(abs(direction)))

    def to_dual(self, point: Array, out: Array) -> None:
        self.ops.clip(point, torch.finfo(self.layout.dtype).tiny, None, out)
        self.ops.xp.log(out, out=out)

    def settle(self, dual: Array, point: Array) -> Array:
        # A constant in `dual` changes no point, so it is left with a largest entry of 0.
        ops = self.ops
        dual -= ops.maxima(dual)
        ops.exp(dual, point)
        mass = ops.totals(point)
        point /= mass
        return ops.widened(mass / mass)


_SPELLED_OUT: dict[type, type[Rows]] = {
    Box: _BoxRows,
    Euclidean: _BoxRows,
    Orthant: _BoxRows,
    Ball: _BallRows,
    Simplex: _SimplexRows,
}


def rows_of(layout: Layout) -> Rows:
    return _SPELLED_OUT.get(type(layout.geometry.map), Rows)(layout)


def is_spelled_out(mirror_map: MirrorMap) -> bool:
    return type(mirror_map) in _SPELLED_OUT
