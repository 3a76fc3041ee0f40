"""The running sums behind regret and averages. Their size does not depend on the rounds played.

Every sum is float64 and weighted by w_t. For each copy of the set, `sum_size` adds up the
gradients' lengths and `reach` bounds the points' lengths: the rounding margin rests on these.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oco._arrays import Array
from torch_oco._precision import rounding
from torch_oco.maps import Geometry, MirrorMap
from torch_oco.players import _shards
from torch_oco.players._layout import Layout

State = dict[str, Any]

ENTRIES = ("sum_point", "sum_gradient", "origin", "sum_dual")
PER_COPY = ("sum_inner", "sum_size", "reach", "sum_divergence")


class Ledger:
    """Keeps the sums in `state`, as a layout's arrays.

    `alpha` is the losses' declared strong convexity, or 0. Above 0, Lemma 1's sums are kept too.
    """

    def __init__(self, layout: Layout, state: State, alpha: float) -> None:
        self._layout, self._state, self._alpha = layout, state, alpha
        if "sum_point" not in state:
            zeros = layout.ops.lengths(state["point"]) * 0
            state |= {name: layout.filled(0.0, torch.float64) for name in ENTRIES[:2]}
            state |= dict.fromkeys(PER_COPY[:3], zeros) | {"total_weight": 0.0}
            if alpha:
                origin = layout.rows(layout.shaped(state["point"]), torch.float64)
                state |= {"origin": origin, "sum_divergence": zeros}
                state["sum_dual"] = layout.filled(0.0, torch.float64)

    def record(self, weight: float, point: Array, gradient: Array, length: Array) -> None:
        """Charge `point` with `gradient`, whose rows have this `length`."""
        layout, state = self._layout, self._state
        arrays = point, gradient, state["sum_point"], state["sum_gradient"]
        ops, parts = layout.ops, []
        for narrow_z, narrow_g, points, gradients, z, g in layout.chunks(arrays, 2, torch.float64):
            z[...], g[...] = narrow_z, narrow_g
            ops.accumulate(points, weight, z)
            ops.accumulate(gradients, weight, g)
            parts.append(ops.dots(g, z, g))
        inner = parts[0] if len(parts) == 1 else layout.gathered(parts)
        if layout.sharded and layout.one_row:
            both = torch.cat([inner, length.square()])
            inner, squared = _shards.reduce(both, layout.parameters[0]).split(1)
            length = squared.sqrt()
        state["total_weight"] += weight
        state["sum_inner"] = state["sum_inner"] + weight * inner
        state["sum_size"] = state["sum_size"] + weight * length
        if "sum_dual" in state:
            geometry, wide = layout.geometry, layout.shaped(point).double()
            divergence = geometry.divergence(layout.shaped(state["origin"]), wide)
            layout.shaped(state["sum_dual"]).add_(geometry.to_dual(wide), alpha=weight)
            state["sum_divergence"] = state["sum_divergence"] + weight * layout.per_copy(divergence)

    def cover(self, length: Array) -> None:
        """Let the margin cover a point whose rows have this `length`."""
        self._state["reach"] = self._layout.ops.larger(self._state["reach"], length)

    def regrets(self, rivals: Sequence[Tensor] | None = None) -> Tensor:
        """Each copy's unnormalised regret, against the whole set or a rival for each parameter."""
        layout, sums = self._layout, self._tensors()
        alpha = self._alpha if "sum_dual" in sums else 0.0
        if rivals is None:
            if layout.one_row:
                return torch.full_like(sums["sum_inner"], math.inf)
            return regret_bound(sums, layout.geometry, alpha)
        if layout.sharded and layout.one_row:
            sums["sum_gradient"] = _one_row(layout.stored(self._state["sum_gradient"]))
            return regret_against(sums, layout.geometry, alpha, _one_row(rivals))
        rival = layout.shaped(layout.join(rivals, torch.float64))
        return regret_against(sums, layout.geometry, alpha, rival)

    def average(self) -> list[Tensor]:
        """The weighted mean of the points played, for each parameter."""
        return self._layout.as_parameters(self._state["sum_point"] / self._state["total_weight"])

    def mean_magnitude(self) -> float:
        """The mean size of the terms <gradient, point>."""
        sums = self._tensors()
        radius = self._layout.geometry.radius(sums["sum_point"])
        radius = torch.where(radius.isinf(), sums["reach"], radius)
        return float(_magnitude(sums, radius).sum() / sums["total_weight"])

    def _tensors(self) -> State:
        """The sums as the functions below take them, for `layout.geometry`."""
        layout, state = self._layout, self._state
        sums: State = {name: layout.shaped(state[name]) for name in ENTRIES if name in state}
        sums |= {name: layout.shaped_per_copy(state[name]) for name in PER_COPY if name in state}
        return sums | {"step": state["step"], "total_weight": state["total_weight"]}


def gap_at(geometry: MirrorMap, alpha: float, point: Tensor, gradient: Tensor) -> float:
    """Bound how far a convex function can fall from `point`: the regret of one round."""
    exact, point, gradient = Geometry(geometry), point.double(), gradient.double()
    inner = exact.sum(gradient * point)
    sums = {"step": 1, "total_weight": 1.0, "sum_gradient": gradient, "sum_inner": inner}
    sums |= {"sum_size": _length(exact, gradient), "reach": _length(exact, point)}
    if alpha:
        sums |= {"origin": point, "sum_dual": exact.to_dual(point), "sum_divergence": 0.0}
    return float(regret_bound(sums, exact, alpha).sum())


def regret_bound(state: State, geometry: Geometry, alpha: float) -> Tensor:
    """Bound Σw·(f(z_t) - f(z)) over all z of the set, for each copy."""
    total: Tensor = state["sum_gradient"]
    radius = geometry.radius(total)
    linear = state["sum_inner"] + geometry.support(-total)
    bound: Tensor = torch.where(
        radius.isinf(), math.inf, linear + _margin(state, geometry) * _magnitude(state, radius)
    )
    if not alpha:
        return bound
    # Lemma 1: the best response to the quadratic models is one prox step from the mean dual.
    dual = (state["sum_dual"] - total / alpha) / state["total_weight"]
    best = geometry.from_dual(dual)
    return bound.minimum(regret_against(state, geometry, alpha, best))


def regret_against(state: State, geometry: Geometry, alpha: float, rival: Tensor) -> Tensor:
    """Bound Σw·(f(z_t) - f(rival)) for each copy."""
    size = _length(geometry, rival)
    bound: Tensor = state["sum_inner"] - geometry.sum(state["sum_gradient"] * rival)
    scale = _magnitude(state, size)
    if alpha:
        # Σw·V_{z_t}(rival) from sums about the origin, by the three-point identity.
        origin, weight = state["origin"], state["total_weight"]
        home = weight * geometry.to_dual(origin)
        apart = weight * geometry.divergence(rival, origin)
        apart = apart + state["sum_divergence"]
        bound = bound - alpha * (
            apart - geometry.sum((state["sum_dual"] - home) * (rival - origin))
        )
        duals = _length(geometry, state["sum_dual"]) + _length(geometry, home)
        scale = scale + alpha * (apart.abs() + duals * _length(geometry, rival - origin))
    return bound + _margin(state, geometry) * scale


def _magnitude(state: State, radius: Tensor) -> Tensor:
    """A bound on Σw·|g|·(|z_t| + |z|) for points z within `radius` of the origin."""
    size: Tensor = state["sum_size"] * (state["reach"] + radius)
    return size


def _margin(state: State, geometry: Geometry) -> float:
    """The rounding error of the sums, as a share of their magnitude."""
    terms: int = state["step"] + geometry.size(state["sum_gradient"])
    return rounding(terms)


def _length(geometry: Geometry, tensor: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(geometry.rows(tensor), dim=-1)
    return norms


def _one_row(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([_shards.whole(tensor).reshape(1, -1) for tensor in tensors], -1)
