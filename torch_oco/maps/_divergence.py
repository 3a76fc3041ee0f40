"""Probability vectors near a given one: the sets of distributionally robust learning."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor
from torch_oco._precision import EPSILON, TINY, length, rounding, widen
from torch_oco.maps._base import Dims, EuclideanMap, MirrorMap, narrowed, needs_float64, size_of
from torch_oco.maps._conic import ConicForm
from torch_oco.maps._divergence_roots import (
    Base,
    chi_square_tilt,
    kl_projection,
    kl_temperature,
    kl_vertex,
    log_mean_exp,
    relative_entropy,
)
from torch_oco.maps._simplex import EuclideanSimplex, Simplex, onto_simplex

# Directions are scaled to a range of 1, where a lower temperature changes nothing but ties.
_COLDEST = 1e-18
# A prior's least weight, as a share of its largest. Ratios to a smaller one could overflow.
_RAREST = 1e-30


class _DivergenceBall(MirrorMap):
    """The probability vectors whose divergence from a centre is at most `radius`."""

    def __init__(self, radius: ArrayLike, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        self._reach = size_of(radius, type(self).__name__, "radius")

    @abstractmethod
    def _whole(self, size: int, base: Base) -> Tensor | float:
        """The largest divergence of a vertex, from which on the ball is the whole simplex."""

    @abstractmethod
    def _best(self, gains: Tensor, radius: Tensor, base: Base) -> tuple[Tensor, Tensor]:
        """The maximiser of `gains` in [-1, 0], and a bound by duality on what it gains."""

    def support(self, direction: Tensor) -> Tensor:
        """The largest weighted mean of `direction`. Its gradient is `maximizer`."""
        rows, radius, base = self._parts(direction)
        gains, top, scale = _normalised(rows)
        weights, bound = self._best(gains, radius, base)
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
        rows, radius, base = self._parts(direction)
        return self._as_point(self._best(_normalised(rows)[0], radius, base)[0], direction)

    def center(self, like: Tensor) -> Tensor:
        ones = torch.ones_like(self._wide_rows(like))
        return self._as_point(ones * self._base(like) / ones.shape[-1], like)

    def _base(self, like: Tensor) -> Base:
        """The rows of n times the centre, or 1.0 if the centre is uniform."""
        return 1.0

    def _parts(self, tensor: Tensor) -> tuple[Tensor, Tensor, Base]:
        """The tensor's rows, a radius for each, and `_base`."""
        rows, base = self._wide_rows(tensor.detach()), self._base(tensor)
        if self._reach.ndim:
            self._check(tensor)
        radius = self._reach.to(rows).expand(rows.shape[:-1])[..., None]
        return rows, radius.clamp(max=self._whole(rows.shape[-1], base)), base

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        # All entries range alike, so the first stands for them.
        rows = torch.zeros_like(self._rows(zeros))
        rows[..., 0] = 1
        axis = self._unrows(rows, zeros)
        low, high = (sign * self._spread(self.support(sign * axis), zeros) for sign in (-1, 1))
        return zeros + low, zeros + high

    def _settings(self) -> dict[str, Tensor]:
        return {"radius": self._reach}


@needs_float64
class KLBall(_DivergenceBall):
    """Probability vectors q with Σ q·log(q/`prior`) ≤ `radius`.

    Over n losses, the largest weighted mean is their entropic value at risk. The geometry is
    `Simplex`'s entropy, with Ω = `radius` however large n is.

    Args:
        radius: A number, or one for each copy.
        prior: The centre: a positive weight for each entry, such as a count. The weights are
            rescaled to sum to 1. By default they are equal, for any n.
        dim: The dimensions that hold one vector.

    >>> KLBall(0.1).maximizer(torch.tensor([0.0, 1.0, 2.0]))
    tensor([0.1697, 0.3000, 0.5303])
    >>> KLBall(0.0, prior=[3, 1]).maximizer(torch.tensor([0.0, 1.0]))
    tensor([0.7500, 0.2500])
    """

    # Pickles from before there were priors lack the field.
    _prior: Tensor | None = None

    def __init__(
        self, radius: ArrayLike, prior: ArrayLike | None = None, *, dim: Dims = -1
    ) -> None:
        super().__init__(radius, dim=dim)
        if prior is not None:
            self._prior = weights = finite_tensor(prior, "KLBall's prior")
            if not weights.ndim or not weights.numel():
                raise ValueError(f"KLBall's prior is {prior!r}; give a weight for each entry")
            if weights.min() <= _RAREST * weights.max().clamp(min=0):
                raise ValueError(
                    f"KLBall's prior holds {weights.min().item():g}; give positive weights within "
                    f"a factor of {1 / _RAREST:g}, and leave out the entries that cannot occur"
                )

    def project(self, point: Tensor) -> Tensor:
        rows, radius, base = self._parts(point)
        nearest = onto_simplex(rows)
        outside = relative_entropy(nearest, base) > radius
        outside = (outside & (radius < self._whole(rows.shape[-1], base))).squeeze(-1)
        if outside.all():
            nearest = kl_projection(rows, radius, base)
        elif outside.any():
            some = base[outside] if isinstance(base, Tensor) else base
            nearest[outside] = kl_projection(rows[outside], radius[outside], some)
        nearest = _drawn_in(nearest, radius, relative_entropy(nearest, base), base)
        return self._as_point(nearest, point)

    def to_dual(self, point: Tensor) -> Tensor:
        logs = self._rows(self._entropy.to_dual(point))
        return self._as_point(_tilted(logs, 1 / self._base(point)), point)

    def from_dual(self, dual: Tensor) -> Tensor:
        return narrowed(self._settle(dual)[0], dual)

    def divergence(self, point: Tensor, start: Tensor) -> Tensor:
        return self._entropy.divergence(point, start)

    def norm(self, displacement: Tensor) -> Tensor:
        return self._entropy.norm(displacement)

    def dual_norm(self, direction: Tensor) -> Tensor:
        return self._entropy.dual_norm(direction)

    def width(self, start: Tensor) -> Tensor:
        # V_start(z) = V_prior(z) - <z, log(start/prior)>. With no prior, one z maximises both.
        rows, radius, base = self._parts(start)
        logs = self._unrows((rows * (rows.shape[-1] / base)).log(), start)
        width = (radius.squeeze(-1) + self.support(-logs)).clamp(min=0)
        return narrowed(width.where((rows > 0).all(-1), math.inf), start)

    def conic_form(self, form: ConicForm) -> None:
        self._entropy.conic_form(form)
        terms = form.variable(form.point.shape[-1])
        form.exponential(-terms, form.point, self._rows(self.center(form._like)))
        form.nonnegative(self._reach - terms.sum(-1))

    @property
    def _entropy(self) -> Simplex:
        return Simplex(dim=self.dim)

    def _base(self, like: Tensor) -> Base:
        if self._prior is None:
            return 1.0
        self._check(like)
        rows = self._rows((self._prior / self._prior.max()).to(widen(like)).expand_as(like))
        return rows / rows.mean(-1, keepdim=True)

    def _whole(self, size: int, base: Base) -> Tensor | float:
        return kl_vertex(size, base)

    def _best(self, gains: Tensor, radius: Tensor, base: Base) -> tuple[Tensor, Tensor]:
        temperature = kl_temperature(gains, radius, base, _COLDEST)
        weights = _tilted(gains / temperature, base).softmax(-1)
        # Donsker and Varadhan's bound, which holds at any temperature.
        level = log_mean_exp(gains / temperature, base)
        bound = temperature * (radius + level + 2 * rounding(gains.shape[-1]) * (radius - level))
        return _drawn_in(weights, radius, relative_entropy(weights, base), base), bound

    def _settle(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        rows, radius, base = self._parts(dual)
        # A dual of -inf is a weight of 0, but the ball may not allow that.
        shifted = (rows - rows.amax(-1, keepdim=True)).clamp(min=-1e100)
        logs = _tilted(shifted / kl_temperature(shifted, radius, base, 1.0), base).log_softmax(-1)
        return self._unrows(logs.exp(), dual), self._unrows(_tilted(logs, 1 / base), dual)

    def _enter(self, point: Tensor, name: str) -> Tensor:
        blank = self._spread((self._rows(point) == 0).all(-1), point)
        return super()._enter(torch.where(blank, self.center(point), point), name)

    def _start_dual(self, point: Tensor) -> Tensor:
        logs = self._rows(self._entropy._start_dual(point))
        return self._settle(self._unrows(_tilted(logs, 1 / self._base(point)), point))[1]

    def _tangent(self, direction: Tensor) -> Tensor:
        return self._entropy._tangent(direction)

    def _radius(self, like: Tensor) -> Tensor:
        # By Pinsker's inequality, ‖q - prior‖² ≤ ½‖q - prior‖₁² ≤ radius.
        if self._prior is None:
            return self._filled((1 / self._size(like) + self._reach).sqrt().clamp(max=1), like)
        middle = length(self._rows(self.center(widen(like)))).squeeze(-1)
        return (middle + self._reach.to(middle).sqrt()).clamp(max=1)

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        if self._prior is None:
            return super()._ranges(zeros)
        # Pinsker's inequality again.
        middle, half = self.center(zeros), self._filled(self._reach / 2, zeros).sqrt()
        half = self._spread(half, zeros) + rounding(self._size(zeros))
        return (middle - half).clamp(min=0), (middle + half).clamp(max=1)

    def _settings(self) -> dict[str, Tensor]:
        return super()._settings() | ({} if self._prior is None else {"prior": self._prior})


@needs_float64
class ChiSquareBall(_DivergenceBall, EuclideanMap):
    """Probability vectors q of n entries with mean (nq - 1)² ≤ `radius`.

    Over n losses, the largest weighted mean is their mean plus √radius standard deviations, until
    weights reach 0. The geometry is ω = ½‖x‖², with Ω = radius/2n. An array `radius` gives one for
    each copy.

    >>> ChiSquareBall(0.25).maximizer(torch.tensor([0.0, 1.0]))
    tensor([0.2500, 0.7500])
    """

    def project(self, point: Tensor) -> Tensor:
        rows, radius, _ = self._parts(point)
        gains, _, scale = _normalised(rows)
        # The nearest point is the simplex's nearest to t·point, for the largest t ≤ 1 that fits.
        nearest, slope, _ = chi_square_tilt(gains, radius)
        if (inside := slope >= scale).any():
            nearest = torch.where(inside, onto_simplex(rows), nearest)
        return self._as_point(self._fitted(nearest, radius), point)

    def width(self, start: Tensor) -> Tensor:
        rows, radius, _ = self._parts(start)
        offset = rows - 1 / rows.shape[-1]
        # One z maximises both ‖z - uniform‖² and its cross term with the start's offset.
        cross = self.support(self._unrows(offset.mean(-1, keepdim=True) - offset, start))
        squares = radius.squeeze(-1) / rows.shape[-1] + offset.square().sum(-1)
        return narrowed(0.5 * squares + cross, start)

    def conic_form(self, form: ConicForm) -> None:
        Simplex().conic_form(form)
        size = form.point.shape[-1]
        form.second_order((self._reach / size).sqrt(), form.point - 1 / size)

    def _whole(self, size: int, base: Base) -> float:
        return size - 1.0

    def _best(self, gains: Tensor, radius: Tensor, base: Base) -> tuple[Tensor, Tensor]:
        weights, _, threshold = chi_square_tilt(gains, radius)
        # Raising gains to any threshold can only add, and then Cauchy-Schwarz bounds the mean.
        raised, size = gains.maximum(threshold), gains.shape[-1]
        mean = raised.mean(-1, keepdim=True)
        spread = (radius / size).sqrt() * length(raised - mean)
        return self._fitted(weights, radius), mean + spread + rounding(size) * (spread - mean)

    def _fitted(self, weights: Tensor, radius: Tensor) -> Tensor:
        distance = (weights * weights.shape[-1] - 1).square().mean(-1, keepdim=True).sqrt()
        return _drawn_in(weights, radius.sqrt(), distance, 1.0)

    def _tangent(self, direction: Tensor) -> Tensor:
        return EuclideanSimplex(dim=self.dim)._tangent(direction)

    def _radius(self, like: Tensor) -> Tensor:
        return self._filled(((1 + self._reach) / self._size(like)).sqrt().clamp(max=1), like)


def _normalised(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `gains` in [-1, 0], `top` and `scale` for which rows = top + scale·gains."""
    least, top = rows.aminmax(dim=-1, keepdim=True)
    scale = (top - least).clamp(min=TINY)
    return (rows - top) / scale, top, scale


def _tilted(logs: Tensor, base: Base) -> Tensor:
    """The logarithms of base·exp(logs)."""
    return logs + base.log() if isinstance(base, Tensor) else logs


def _drawn_in(weights: Tensor, limit: Tensor, distance: Tensor, base: Base) -> Tensor:
    """`weights`, mixed with the centre until a convex `distance` is within `limit`.

    So a point lies in its ball however accurately its multiplier was found.
    """
    share = torch.where(distance > limit * (1 + 4 * EPSILON), limit / distance, 1.0)
    return share * weights + (1 - share) * base / weights.shape[-1]
