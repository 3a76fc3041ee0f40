"""Scenario sets as cones: each multiplier λ with its λ·u, in a form fit for a barrier."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.maps import (
    Ball,
    Block,
    Box,
    Budget,
    CappedSimplex,
    CVaRSet,
    Ellipsoid,
    EuclideanSimplex,
    L1Ball,
    Simplex,
)

SIMPLICES = (Simplex, EuclideanSimplex, CappedSimplex, CVaRSet)
_ROUND = (Ball, Ellipsoid)


class Cone(NamedTuple):
    """For each row, the pairs (λ, λ·u) = `lift` @ y. All tensors have the rows first."""

    lift: Tensor
    #: y must have `facets` @ y ≥ 0. With None, it must have y[0] ≥ ‖y[1:]‖.
    facets: Tensor | None
    #: A y that is well inside, with λ = 1.
    inside: Tensor

    def of_rows(self, rows: Tensor) -> "Cone":
        facets = None if self.facets is None else self.facets[rows]
        return Cone(self.lift[rows], facets, self.inside[rows])


def describable(block: Block, rows: int) -> bool:
    """Whether the set is one of those below, with one copy for each row."""
    kind = type(block.map)
    known = kind in (*_ROUND, L1Ball, Budget, *SIMPLICES)
    return kind is Box or (known and block.map.dim == -1 and block.radius.numel() == rows)


def cone_of(block: Block | None, rows: int, like: Tensor) -> Cone:
    if block is None:
        one = like.new_ones(rows, 1, 1)
        return Cone(one, one, one[:, 0])
    geometry, k = block.map, block.shape.numel() // rows
    settings = {name: value.to(like) for name, value in block.geometry.settings().items()}
    eye = torch.eye(k, dtype=like.dtype, device=like.device).expand(rows, k, k)
    ones, tip = like.new_ones(rows, k, 1), like.new_ones(rows, 1, 1)

    def entries(value: Tensor) -> Tensor:
        return value.expand(block.shape).reshape(rows, k, 1)

    def copies(value: Tensor) -> Tensor:
        return value.expand(block.radius.shape).reshape(rows, 1, 1)

    def around(center: Tensor, factor: Tensor, facets: Tensor | None, level: Tensor) -> Cone:
        top = _beside(tip, torch.zeros_like(factor[:, :1]))
        inside = _beside(tip, level.expand(rows, 1, factor.shape[2]))[:, 0]
        return Cone(torch.cat([top, _beside(center, factor)], 1), facets, inside)

    if isinstance(geometry, Ball):
        return around(entries(settings["center"]), copies(settings["radius"]) * eye, None, 0 * tip)
    if isinstance(geometry, Ellipsoid):
        factor = settings["factor"].expand(*block.shape, -1).reshape(rows, k, -1)
        return around(entries(settings["center"]), factor, None, 0 * tip)
    if isinstance(geometry, Box):
        low, high = entries(settings["low"]), entries(settings["high"])
        facets = torch.cat([_beside(ones, eye), _beside(ones, -eye)], 1)
        return around((low + high) / 2, (high - low) / 2 * eye, facets, 0 * tip)
    if isinstance(geometry, SIMPLICES):
        # Here y is λ·u itself, and λ its sum.
        caps = entries(block.geometry.ranges(block.start)[1]).clamp(1e-12, 1)
        facets = torch.cat([eye, caps * (1 + 1e-12) - eye], 1) if settings else eye
        return Cone(torch.cat([ones.mT, eye], 1), facets, (caps / caps.sum(1, True))[..., 0])
    # Here y holds λ, then the positive and the negative parts of λ·u. A budget below 1 is an ℓ1
    # ball, and is scaled so that it has an inside.
    size = copies(settings["gamma" if isinstance(geometry, Budget) else "radius"])
    budget = size.clamp(1, k) if isinstance(geometry, Budget) else tip
    extent = size.clamp(max=1) if isinstance(geometry, Budget) else size
    facets = torch.cat(
        [
            _beside(0 * ones, eye, 0 * eye),
            _beside(0 * ones, 0 * eye, eye),
            _beside(ones, -eye, -eye),
            _beside(budget, -ones.mT, -ones.mT),
        ],
        1,
    )
    return around(0 * ones, extent * _beside(eye, -eye), facets, budget / (3 * k))


def _beside(*parts: Tensor) -> Tensor:
    return torch.cat(parts, 2)
