"""The running sums behind regret and averages. Their size does not depend on the rounds played.

Every sum is float64 and weighted by w_t. Entries are replaced, never changed in place, so a round
that fails leaves the earlier ones whole.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.maps import MirrorMap

State = dict[str, Any]


def open_ledger(geometry: MirrorMap, start: Tensor, curved: bool) -> State:
    """Empty sums. A `curved` ledger also keeps what Lemma 1 needs."""
    zeros = torch.zeros_like(start, dtype=torch.float64)
    per_copy = geometry._sum(zeros)
    state = {
        "total_weight": 0.0,
        "sum_point": zeros,
        "sum_gradient": zeros,
        "sum_inner": per_copy,
        "sum_size": per_copy,
        "reach": per_copy,
    }
    if curved:
        state |= {"origin": start.double(), "sum_dual": zeros, "sum_divergence": per_copy}
    return state


def record(
    state: State, geometry: MirrorMap, weight: float, played: Tensor, gradient: Tensor
) -> State:
    """The entries that change when `played` meets the float64 `gradient`."""
    point = played.double()
    rows, slopes = geometry._rows(point), geometry._rows(gradient)
    entries = {
        "total_weight": state["total_weight"] + weight,
        "sum_point": state["sum_point"].add(point, alpha=weight),
        "sum_gradient": state["sum_gradient"].add(gradient, alpha=weight),
        "sum_inner": state["sum_inner"].add(torch.linalg.vecdot(slopes, rows), alpha=weight),
        # Magnitudes, for the rounding margin.
        "sum_size": state["sum_size"].add(torch.linalg.vector_norm(slopes, dim=-1), alpha=weight),
        "reach": state["reach"].maximum(torch.linalg.vector_norm(rows, dim=-1)),
    }
    if "sum_dual" in state:
        divergence = geometry._exact(geometry.divergence)(state["origin"], point)
        dual = geometry._exact(geometry.to_dual)(point)
        entries["sum_dual"] = state["sum_dual"].add(dual, alpha=weight)
        entries["sum_divergence"] = state["sum_divergence"].add(divergence, alpha=weight)
    return entries


def gap_at(geometry: MirrorMap, alpha: float, point: Tensor, gradient: Tensor) -> float:
    """Bound how far a convex function can fall from `point`: the regret of one round."""
    state = open_ledger(geometry, point, bool(alpha)) | {"step": 1}
    state |= record(state, geometry, 1.0, point, gradient.double())
    return float(regret_bound(state, geometry, alpha).sum())


def mean_point(state: State) -> Tensor:
    mean: Tensor = state["sum_point"] / state["total_weight"]
    return mean


def regret_bound(state: State, geometry: MirrorMap, alpha: float) -> Tensor:
    """Bound Σw·(f(z_t) - f(z)) over all z of the set, for each copy."""
    total: Tensor = state["sum_gradient"]
    radius = geometry._radius(total)
    linear = state["sum_inner"] + geometry._exact(geometry.support)(-total)
    bound: Tensor = torch.where(
        radius.isinf(), math.inf, linear + _noise(state, geometry) * magnitude(state, radius)
    )
    if not alpha:
        return bound
    # Lemma 1: the best response to the quadratic models is one prox step from the mean dual.
    dual = (state["sum_dual"] - total / alpha) / state["total_weight"]
    best = geometry._exact(geometry.from_dual)(dual)
    return bound.minimum(regret_against(state, geometry, alpha, best))


def regret_against(state: State, geometry: MirrorMap, alpha: float, rival: Tensor) -> Tensor:
    """Bound Σw·(f(z_t) - f(rival)) for each copy."""
    size = _length(geometry, rival)
    bound: Tensor = state["sum_inner"] - geometry._sum(state["sum_gradient"] * rival)
    scale = magnitude(state, size)
    if alpha:
        # Σw·V_{z_t}(rival) from sums about the origin, by the three-point identity.
        origin, weight = state["origin"], state["total_weight"]
        home = weight * geometry._exact(geometry.to_dual)(origin)
        apart = weight * geometry._exact(geometry.divergence)(rival, origin)
        apart = apart + state["sum_divergence"]
        bound = bound - alpha * (
            apart - geometry._sum((state["sum_dual"] - home) * (rival - origin))
        )
        duals = _length(geometry, state["sum_dual"]) + _length(geometry, home)
        scale = scale + alpha * (apart.abs() + duals * _length(geometry, rival - origin))
    return bound + _noise(state, geometry) * scale


def magnitude(state: State, radius: Tensor) -> Tensor:
    """A bound on Σw·|g|·(|z_t| + |z|) for points z within `radius` of the origin."""
    size: Tensor = state["sum_size"] * (state["reach"] + radius)
    return size


def _noise(state: State, geometry: MirrorMap) -> float:
    return rounding(state["step"] + geometry._size(state["sum_gradient"]))


def _length(geometry: MirrorMap, tensor: Tensor) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(geometry._rows(tensor), dim=-1)
    return norms
