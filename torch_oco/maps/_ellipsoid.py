"""Ellipsoids, in the geometry in which they are unit balls."""

import math

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor, number, real_tensor
from torch_oco._precision import EPSILON, TINY, length, widen
from torch_oco.maps._base import Dims, MirrorMap, expands, narrowed
from torch_oco.maps._conic import ConicForm

_NEWTON_STEPS = 100


class Ellipsoid(MirrorMap):
    """The points `center` + `factor` @ v with ‖v‖ ≤ 1, measured by the norm of v.

    `center` has shape (..., n) and `factor` (..., n, k); leading dimensions give each copy its
    own. The factor may be singular, and a vector stands for a diagonal matrix.

    >>> Ellipsoid([1.0, 0.0], [[2.0, 0.0], [0.0, 1.0]]).support(torch.tensor([1.0, 0.0]))
    tensor(3.)
    """

    def __init__(self, center: ArrayLike, factor: ArrayLike, *, dim: Dims = -1) -> None:
        super().__init__(dim=dim)
        matrix = finite_tensor(factor, "Ellipsoid's factor")
        self._factor = matrix.diag() if matrix.ndim == 1 else matrix
        self._center = finite_tensor(center, "Ellipsoid's center").to(matrix.device)
        if matrix.ndim == 0 or self._center.shape[-1:] not in ((), self._factor.shape[-2:-1]):
            raise ValueError(
                f"Ellipsoid's center has shape {tuple(self._center.shape)} and its factor "
                f"{tuple(matrix.shape)}; give a center of n entries and a factor of n rows"
            )
        axes, radii, _ = torch.linalg.svd(self._factor, full_matrices=False)
        self._axes: Tensor = axes
        self._radii: Tensor = torch.where(radii > 4 * EPSILON * radii[..., :1], radii, 0.0)
        self._inverse_radii = torch.where(self._radii > 0, 1 / radii, 0.0)

    @classmethod
    def from_covariance(
        cls, center: ArrayLike, covariance: ArrayLike, confidence: float = 0.95, *, dim: Dims = -1
    ) -> "Ellipsoid":
        """The region in which a normal vector of this mean and covariance lies with `confidence`.

        >>> Ellipsoid.from_covariance([0.0], [[1.0]], 0.95).support(torch.ones(1))
        tensor(1.9600)
        """
        from scipy.special import chdtri

        if number(confidence, "confidence") >= 1:
            raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}")
        noise = 16 * torch.finfo(real_tensor(covariance, "covariance").dtype).eps
        matrix = finite_tensor(covariance, "covariance")
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise ValueError(f"covariance must be a square matrix, not {tuple(matrix.shape)}")
        # Work on the correlations, so that the rank does not depend on the units.
        scale = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()[..., None]
        scale = torch.where(scale > 0, scale, 1.0)
        matrix = matrix / scale / scale.mT
        values, vectors = torch.linalg.eigh(matrix)
        floor = noise * values.abs().amax(-1, keepdim=True)
        if (values < -floor).any() or ((matrix - matrix.mT).abs() > math.sqrt(noise)).any():
            raise ValueError(
                "covariance must be symmetric and positive semidefinite; "
                "PositiveSemidefinite().project finds the nearest such matrix"
            )
        rank = (values > floor).sum(-1, keepdim=True).clamp(min=1)
        quantile = torch.as_tensor(chdtri(rank.cpu().numpy(), 1 - confidence), device=rank.device)
        radii = (quantile * torch.where(values > floor, values, 0.0)).sqrt()
        return cls(center, scale * vectors * radii[..., None, :], dim=dim)

    def project(self, point: Tensor) -> Tensor:
        target = self._along_axes(self._offset(point))
        unit = self._radii[..., :1].clamp(min=TINY).to(target)
        radii = self._radii.to(target) / unit
        pull, squares = radii * target / unit, torch.where(radii > 0, radii.square(), 1.0)
        # The nearest point has v = pull/(radii² + μ) with ‖v‖ = 1 or μ = 0. As 1/‖v‖ is concave in
        # μ, Newton's method climbs to the root from any μ below it.
        shift = (pull.abs() - squares).amax(-1, keepdim=True).clamp(min=0)
        for _ in range(_NEWTON_STEPS):
            v = pull / (squares + shift)
            size = length(v)
            outside = size > 1 + 16 * torch.finfo(size.dtype).eps
            if not outside.any():
                break
            slope = ((v / size).square() / (squares + shift)).sum(-1, keepdim=True)
            shift = torch.where(outside, shift + (size - 1) / slope, shift)
        return self._from_ball(v / size.clamp(min=1), point)

    def support(self, direction: Tensor) -> Tensor:
        rows = self._wide_rows(direction)
        value = (rows * self._center.to(rows)).sum(-1) + self.dual_norm(widen(direction))
        return narrowed(value, direction)

    def maximizer(self, direction: Tensor) -> Tensor:
        v = self._pull_back(direction)
        return self._from_ball(torch.nan_to_num(v / length(v)), direction)

    def to_dual(self, point: Tensor) -> Tensor:
        v = self._to_ball(point)
        return self._as_point(self._from_axes(v * self._inverse_radii.to(v)), point)

    def from_dual(self, dual: Tensor) -> Tensor:
        v = self._pull_back(dual)
        return self._from_ball(v / length(v).clamp(min=1), dual)

    def divergence(self, point: Tensor, start: Tensor) -> Tensor:
        return 0.5 * self.norm(point - start).square()

    def norm(self, displacement: Tensor) -> Tensor:
        v = self._along_axes(self._wide_rows(displacement))
        return narrowed(length(v * self._inverse_radii.to(v)).squeeze(-1), displacement)

    def dual_norm(self, direction: Tensor) -> Tensor:
        rows = self._wide_rows(direction)
        pulled = (rows[..., None, :] @ self._factor.to(rows)).squeeze(-2)
        return narrowed(length(pulled).squeeze(-1), direction)

    def width(self, start: Tensor) -> Tensor:
        distance = length(self._to_ball(start))
        reach = (self._radii[..., :1] > 0).to(distance)
        return narrowed(0.5 * (reach + distance).square().squeeze(-1), start)

    def conic_form(self, form: ConicForm) -> None:
        v = form.variable(self._factor.shape[-1])
        form.zero((v[..., None, :] * self._factor).sum(-1) + self._center - form.point)
        form.second_order(1.0, v)

    # Coordinates v along the principal axes, in which the set is the unit ball.

    def _to_ball(self, point: Tensor) -> Tensor:
        offset = self._along_axes(self._offset(point))
        return offset * self._inverse_radii.to(offset)

    def _from_ball(self, v: Tensor, like: Tensor) -> Tensor:
        return self._as_point(self._center.to(v) + self._from_axes(v * self._radii.to(v)), like)

    def _pull_back(self, direction: Tensor) -> Tensor:
        along = self._along_axes(self._wide_rows(direction))
        return along * self._radii.to(along)

    def _offset(self, point: Tensor) -> Tensor:
        self._check(point)
        rows = self._wide_rows(point)
        return rows - self._center.to(rows)

    def _along_axes(self, rows: Tensor) -> Tensor:
        return (rows[..., None, :] @ self._axes.to(rows)).squeeze(-2)

    def _from_axes(self, v: Tensor) -> Tensor:
        return (v[..., None, :] @ self._axes.to(v).mT).squeeze(-2)

    def _check(self, like: Tensor) -> None:
        shape = self._rows(like).shape
        own = (self._factor.shape[:-1], self._center.shape)
        if shape[-1] != own[0][-1] or not all(expands(part, shape) for part in own):
            raise ValueError(
                f"Ellipsoid's factor has shape {tuple(self._factor.shape)} and its center "
                f"{tuple(self._center.shape)}, which do not fit a point of shape "
                f"{tuple(like.shape)}; give the factor one row for each entry of a point"
            )

    def _radius(self, like: Tensor) -> Tensor:
        center = self._center.expand(*self._center.shape[:-1], self._factor.shape[-2])
        return self._filled((length(center) + self._radii[..., :1]).squeeze(-1), like)

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._rows(zeros)
        middle, half = rows + self._center.to(rows), length(self._factor.to(rows)).squeeze(-1)
        return self._unrows(middle - half, zeros), self._unrows(middle + half, zeros)

    def _rounding_scale(self, like: Tensor) -> Tensor:
        return self._radii[..., 0].to(widen(like))

    def _settings(self) -> dict[str, Tensor]:
        return {"center": self._center, "factor": self._factor}
