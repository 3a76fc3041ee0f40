"""Probability vectors near the uniform one: the sets of distributionally robust learning."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike
from torch_oco._precision import EPSILON, TINY, length, rounding
from torch_oco.maps._balls import _size_of
from torch_oco.maps._base import Dims, EuclideanMap, MirrorMap, narrowed
from torch_oco.maps._divergence_roots import (
    chi_square_tilt,
    kl_projection,
    kl_temperature,
    log_mean_exp,
    relative_entropy,
)
from torch_oco.maps._simplex import EuclideanSimplex, Simplex
from torch_oco.maps._threshold import onto_simplex

# Directions are scaled to a range of 1, where a lower temperature changes nothing but ties.
_COLDEST = 1e-18


class _DivergenceBall(MirrorMap):
    """The probability vectors whose divergence from the uniform one is at most `radius`."""

    def __init__(self, radius: ArrayLike, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        self._reach = _size_of(radius, type(self).__name__, "radius")

    @abstractmethod
    def _whole(self, size: int) -> float:
        """The divergence of a vertex: the radius from which the ball is the whole simplex."""

    @abstractmethod
    def _best(self, gains: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The maximiser of `gains` in [-1, 0], and a bound by duality on what it gains."""

    def support(self, direction: Tensor) -> Tensor:
        """The largest weighted mean of `direction`. Its gradient is `maximizer`."""
        rows, radius = self._parts(direction)
        gains, top, scale = _normalised(rows)
        weights, bound = self._best(gains, radius)
        value = top + scale * bound
        value = torch.minimum(value + EPSILON * value.abs(), top).squeeze(-1)
        result = narrowed(value, direction)
        above = result.nextafter(torch.full_like(result, math.inf))
        result = torch.where(result < value, above, result)
        if direction.requires_grad:
            live = self._wide_rows(direction)
            result = result + ((live - rows) * weights).sum(-1).to(result.dtype)
        return result

    def maximizer(self, direction: Tensor) -> Tensor:
        rows, radius = self._parts(direction)
        return self._as_point(self._best(_normalised(rows)[0], radius)[0], direction)

    def center(self, like: Tensor) -> Tensor:
        return torch.full_like(narrowed(like, like), 1 / self._size(like))

    def _parts(self, tensor: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._wide_rows(tensor.detach())
        if self._reach.ndim:
            self._check(tensor)
        radius = self._reach.to(rows).clamp(max=self._whole(rows.shape[-1]))
        return rows, radius.expand(rows.shape[:-1])[..., None]

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        # All entries range alike, so the first stands for them.
        rows = torch.zeros_like(self._rows(zeros))
        rows[..., 0] = 1
        axis = self._unrows(rows, zeros)
        low, high = (sign * self._spread(self.support(sign * axis), zeros) for sign in (-1, 1))
        return zeros + low, zeros + high

    def _settings(self) -> dict[str, Tensor]:
        return {"radius": self._reach}


class KLBall(_DivergenceBall):
    """Probability vectors q of n entries with Σ q·log(nq) ≤ `radius`.

    Over n losses, the largest weighted mean is their entropic value at risk. The geometry is
    `Simplex`'s entropy, with Ω = `radius` however large n is. An array `radius` gives one for each
    copy.

    >>> KLBall(0.1).maximizer(torch.tensor([0.0, 1.0, 2.0]))
    tensor([0.1697, 0.3000, 0.5303])
    """

    def __init__(self, radius: ArrayLike, *, dim: Dims = -1) -> None:
        super().__init__(radius, dim=dim)
        self._simplex = Simplex(dim=dim)

    def project(self, point: Tensor) -> Tensor:
        rows, radius = self._parts(point)
        nearest = onto_simplex(rows)
        outside = (relative_entropy(nearest) > radius) & (radius < self._whole(rows.shape[-1]))
        if (outside := outside.squeeze(-1)).all():
            nearest = kl_projection(rows, radius)
        elif outside.any():
            nearest[outside] = kl_projection(rows[outside], radius[outside])
        return self._as_point(_drawn_in(nearest, radius, relative_entropy(nearest)), point)

    def to_dual(self, point: Tensor) -> Tensor:
        return self._simplex.to_dual(point)

    def from_dual(self, dual: Tensor) -> Tensor:
        return narrowed(self._settle(dual)[0], dual)

    def divergence(self, point: Tensor, start: Tensor) -> Tensor:
        return self._simplex.divergence(point, start)

    def norm(self, displacement: Tensor) -> Tensor:
        return self._simplex.norm(displacement)

    def dual_norm(self, direction: Tensor) -> Tensor:
        return self._simplex.dual_norm(direction)

    def width(self, start: Tensor) -> Tensor:
        # V_start(z) = V_uniform(z) - <z, log(n·start)>, and one z maximises both terms.
        rows, radius = self._parts(start)
        logs = self._unrows((rows * rows.shape[-1]).log(), start)
        width = (radius.squeeze(-1) + self.support(-logs)).clamp(min=0)
        return narrowed(width.where((rows > 0).all(-1), math.inf), start)

    def _whole(self, size: int) -> float:
        return math.log(size)

    def _best(self, gains: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        temperature = kl_temperature(gains, radius, _COLDEST)
        weights = (gains / temperature).softmax(-1)
        # Donsker and Varadhan's bound, which holds at any temperature.
        level = log_mean_exp(gains / temperature)
        bound = temperature * (radius + level + 2 * rounding(gains.shape[-1]) * (radius - level))
        return _drawn_in(weights, radius, relative_entropy(weights)), bound

    def _settle(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        rows, radius = self._parts(dual)
        # A dual of -inf is a weight of 0, but the ball may not allow that.
        shifted = (rows - rows.amax(-1, keepdim=True)).clamp(min=-1e100)
        logs = self._unrows((shifted / kl_temperature(shifted, radius, 1.0)).log_softmax(-1), dual)
        return logs.exp(), logs

    def _start_dual(self, point: Tensor) -> Tensor:
        return self._settle(self._simplex._start_dual(point))[1]

    def _tangent(self, direction: Tensor) -> Tensor:
        return self._simplex._tangent(direction)

    def _radius(self, like: Tensor) -> Tensor:
        # By Pinsker's inequality, ‖q - uniform‖² ≤ ½‖q - uniform‖₁² ≤ radius.
        return self._filled((1 / self._size(like) + self._reach).sqrt().clamp(max=1), like)


class ChiSquareBall(_DivergenceBall, EuclideanMap):
    """Probability vectors q of n entries with mean (nq - 1)² ≤ `radius`.

    Over n losses, the largest weighted mean is their mean plus √radius standard deviations, until
    weights reach 0. The geometry is ω = ½‖x‖², with Ω = radius/2n. An array `radius` gives one for
    each copy.

    >>> ChiSquareBall(0.25).maximizer(torch.tensor([0.0, 1.0]))
    tensor([0.2500, 0.7500])
    """

    def project(self, point: Tensor) -> Tensor:
        rows, radius = self._parts(point)
        gains, _, scale = _normalised(rows)
        # The nearest point is the simplex's nearest to t·point, for the largest t ≤ 1 that fits.
        nearest, slope, _ = chi_square_tilt(gains, radius)
        if (inside := slope >= scale).any():
            nearest = torch.where(inside, onto_simplex(rows), nearest)
        return self._as_point(self._fitted(nearest, radius), point)

    def width(self, start: Tensor) -> Tensor:
        rows, radius = self._parts(start)
        offset = rows - 1 / rows.shape[-1]
        # One z maximises both ‖z - uniform‖² and its cross term with the start's offset.
        cross = self.support(self._unrows(offset.mean(-1, keepdim=True) - offset, start))
        squares = radius.squeeze(-1) / rows.shape[-1] + offset.square().sum(-1)
        return narrowed(0.5 * squares + cross, start)

    def _whole(self, size: int) -> float:
        return size - 1.0

    def _best(self, gains: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
        weights, _, floor = chi_square_tilt(gains, radius)
        # Raising gains to any floor can only add, and then Cauchy-Schwarz bounds the mean.
        raised, size = gains.maximum(floor), gains.shape[-1]
        mean = raised.mean(-1, keepdim=True)
        spread = (radius / size).sqrt() * length(raised - mean)
        return self._fitted(weights, radius), mean + spread + rounding(size) * (spread - mean)

    def _fitted(self, weights: Tensor, radius: Tensor) -> Tensor:
        distance = (weights * weights.shape[-1] - 1).square().mean(-1, keepdim=True).sqrt()
        return _drawn_in(weights, radius.sqrt(), distance)

    def _tangent(self, direction: Tensor) -> Tensor:
        return EuclideanSimplex(dim=self.dim)._tangent(direction)

    def _radius(self, like: Tensor) -> Tensor:
        return self._filled(((1 + self._reach) / self._size(like)).sqrt().clamp(max=1), like)


def _normalised(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `gains` in [-1, 0], `top` and `scale` for which rows = top + scale·gains."""
    least, top = rows.aminmax(dim=-1, keepdim=True)
    scale = (top - least).clamp(min=TINY)
    return (rows - top) / scale, top, scale


def _drawn_in(weights: Tensor, limit: Tensor, distance: Tensor) -> Tensor:
    """`weights`, mixed with the uniform vector until a convex `distance` is within `limit`.

    So a point lies in its ball however accurately its multiplier was found.
    """
    share = torch.where(distance > limit * (1 + 4 * EPSILON), limit / distance, 1.0)
    return share * weights + (1 - share) / weights.shape[-1]
