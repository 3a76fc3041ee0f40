"""Norm balls: Euclidean, ℓ1, and the budget set between ℓ1 and ℓ∞."""

import math

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor
from torch_oco._precision import length, widen
from torch_oco.maps._base import Dims, EuclideanMap, Polytope, narrowed, size_of
from torch_oco.maps._conic import ConicForm
from torch_oco.maps._simplex import fill_greedily, onto_capped_simplex, onto_simplex


class Ball(EuclideanMap):
    """The points within `radius` of `center`. An array `radius` gives one for each copy.

    >>> Ball(1.0).project(torch.tensor([3.0, 4.0]))
    tensor([0.6000, 0.8000])
    """

    _solid = True

    def __init__(self, radius: ArrayLike = 1.0, center: ArrayLike = 0.0, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        self._reach = size_of(radius, "Ball", "radius")
        self._center = finite_tensor(center, "Ball's center")

    def project(self, point: Tensor) -> Tensor:
        rows, center, radius = self._parts(point)
        offset = rows - center
        distance = length(offset)
        outside = distance > radius
        scaled = center + offset / torch.where(outside, distance, 1.0) * radius
        return self._as_point(torch.where(outside, scaled, rows), point)

    def support(self, direction: Tensor) -> Tensor:
        rows, center, radius = self._parts(direction)
        return narrowed((rows * center).sum(-1) + (radius * length(rows)).squeeze(-1), direction)

    def maximizer(self, direction: Tensor) -> Tensor:
        rows, center, radius = self._parts(direction)
        return self._as_point(center + radius * torch.nan_to_num(rows / length(rows)), direction)

    def center(self, like: Tensor) -> Tensor:
        return narrowed(self._center, like).to(like.device).expand_as(like).clone()

    def width(self, start: Tensor) -> Tensor:
        rows, center, radius = self._parts(start)
        return narrowed(0.5 * (radius + length(rows - center)).square().squeeze(-1), start)

    def conic_form(self, form: ConicForm) -> None:
        _, center, radius = self._parts(form._like)
        form.second_order(radius.squeeze(-1), form.point - center)

    def _slack(self, point: Tensor) -> Tensor:
        rows, center, radius = self._parts(point)
        spare = (radius - length(rows - center)) / math.sqrt(rows.shape[-1])
        return self._unrows(spare.expand_as(rows) / 2, point)

    def _parts(self, tensor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = self._wide_rows(tensor)
        center = self._center.to(rows)
        if center.ndim:
            center = self._rows(center.expand_as(tensor))
        return rows, center, self._reach.to(rows)[..., None]

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        radius = self._spread(self._filled(self._reach, zeros), zeros)
        return self.center(zeros) - radius, self.center(zeros) + radius

    def _rounding_scale(self, like: Tensor) -> Tensor:
        return self._reach.to(widen(like))

    def _settings(self) -> dict[str, Tensor]:
        return {"radius": self._reach, "center": self._center}


class L1Ball(Polytope):
    """The points with Σ|x| ≤ `radius`. An array `radius` gives one for each copy.

    >>> L1Ball(1.0).project(torch.tensor([2.0, -1.5, 0.25]))
    tensor([ 0.7500, -0.2500,  0.0000])
    """

    _solid = True

    def __init__(self, radius: ArrayLike = 1.0, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        self._reach = size_of(radius, "L1Ball", "radius")

    def project(self, point: Tensor) -> Tensor:
        rows = self._wide_rows(point)
        sizes, radius = rows.abs(), self._reach.to(rows)[..., None]
        inside = sizes.sum(-1, keepdim=True) <= radius
        shrunk = onto_simplex(sizes, radius).copysign(rows)
        return self._as_point(torch.where(inside, rows, shrunk), point)

    def maximizer(self, direction: Tensor) -> Tensor:
        rows = self._wide_rows(direction)
        axis = torch.zeros_like(rows).scatter(-1, rows.abs().argmax(-1, keepdim=True), 1.0)
        return self._as_point((self._reach.to(rows)[..., None] * axis).copysign(rows), direction)

    def conic_form(self, form: ConicForm) -> None:
        form.nonnegative(self._reach - form._above_sizes().sum(-1))

    def _slack(self, point: Tensor) -> Tensor:
        spare = self._reach.to(point) - self._sum(point.abs())
        return self._spread(spare / self._size(point), point).expand_as(point) / 2

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        radius = self._spread(self._filled(self._reach, zeros), zeros)
        return zeros - radius, zeros + radius

    def _settings(self) -> dict[str, Tensor]:
        return {"radius": self._reach}


class Budget(Polytope):
    """The budget of uncertainty: every |u| ≤ 1 and Σ|u| ≤ `gamma`, for any real `gamma` ≥ 0.

    An array `gamma` gives one for each copy.

    >>> Budget(1.5).maximizer(torch.tensor([3.0, -2.0, 1.0]))
    tensor([ 1.0000, -0.5000,  0.0000])
    """

    _solid = True

    def __init__(self, gamma: ArrayLike, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        self._gamma = size_of(gamma, "Budget", "gamma")

    def project(self, point: Tensor) -> Tensor:
        rows = self._wide_rows(point)
        sizes, gamma = rows.abs(), self._gamma.to(rows)[..., None]
        clipped = sizes.clamp(max=1)
        spent = onto_capped_simplex(sizes, torch.ones_like(rows), gamma)
        within = clipped.sum(-1, keepdim=True) <= gamma
        return self._as_point(torch.where(within, clipped, spent).copysign(rows), point)

    def maximizer(self, direction: Tensor) -> Tensor:
        rows = self._wide_rows(direction)
        spent = fill_greedily(rows.abs(), torch.ones_like(rows), self._gamma.to(rows)[..., None])
        return self._as_point(spent.copysign(rows), direction)

    def conic_form(self, form: ConicForm) -> None:
        sizes = form._above_sizes()
        form.nonnegative(1 - sizes)
        form.nonnegative(self._gamma - sizes.sum(-1))

    def _slack(self, point: Tensor) -> Tensor:
        spare = self._gamma.to(point) - self._sum(point.abs())
        return (1 - point.abs()).minimum(self._spread(spare / self._size(point), point) / 2)

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        return zeros - 1, zeros + 1

    def _settings(self) -> dict[str, Tensor]:
        return {"gamma": self._gamma}
