"""Sets of symmetric matrices, which act on eigenvalues as the vector sets act on entries."""

import math

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor, require_finite
from torch_oco._precision import widen
from torch_oco.maps._base import Dims, EuclideanMap, MirrorMap, narrowed, needs_float64
from torch_oco.maps._simplex import onto_simplex, smallest


class _Symmetric(MirrorMap):
    """Reads two dimensions as a square matrix, of which only the symmetric part counts."""

    dim: Dims = (-2, -1)

    def __init__(self, *, dim: Dims = (-2, -1)) -> None:
        super().__init__(dim=dim)

    def _matrices(self, tensor: Tensor) -> Tensor:
        sides = [tensor.shape[d] for d in self._dims(tensor)]
        if len(sides) != 2 or sides[0] != sides[1]:
            raise ValueError(
                f"{type(self).__name__} holds square matrices, but dim={self.dim} of shape "
                f"{tuple(tensor.shape)} is not square; give a tensor of shape (..., n, n)"
            )
        # eigh reads one triangle only, and can pass a NaN on without complaint.
        require_finite(tensor, f"the matrix given to {type(self).__name__}")
        matrices: Tensor = self._wide_rows(tensor).unflatten(-1, sides) / 2
        return matrices + matrices.mT

    def _eigenvalues(self, tensor: Tensor) -> Tensor:
        values: Tensor = torch.linalg.eigvalsh(self._matrices(tensor))
        return values

    def _spectrum(self, tensor: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self._matrices(tensor))
        return values, vectors

    def _compose(self, values: Tensor, vectors: Tensor, like: Tensor) -> Tensor:
        half = (vectors * (values / 2)[..., None, :]) @ vectors.mT
        return self._as_point((half + half.mT).flatten(-2), like)

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        half = self._spread(self._radius(zeros), zeros)
        return zeros - half, zeros + half

    def _check(self, like: Tensor) -> None:
        super()._check(like)
        self._matrices(like)


@needs_float64
class Spectrahedron(_Symmetric):
    """Positive semidefinite matrices of trace 1, with the matrix entropy ω = tr(X log X).

    Ω = log n. The norm is the nuclear norm, so gradients are measured by the spectral norm.

    >>> Spectrahedron().support(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))
    tensor(3.)
    """

    def project(self, point: Tensor) -> Tensor:
        values, vectors = self._spectrum(point)
        return self._compose(onto_simplex(values), vectors, point)

    def support(self, direction: Tensor) -> Tensor:
        return narrowed(self._eigenvalues(direction)[..., -1], direction)

    def maximizer(self, direction: Tensor) -> Tensor:
        top = self._spectrum(direction)[1][..., -1:]
        return self._as_point((top @ top.mT).flatten(-2), direction)

    def to_dual(self, point: Tensor) -> Tensor:
        values, vectors = self._spectrum(point)
        return self._compose(values.clamp(min=smallest(values)).log(), vectors, point)

    def from_dual(self, dual: Tensor) -> Tensor:
        values, vectors = self._spectrum(dual)
        return self._compose(values.softmax(-1), vectors, dual)

    def divergence(self, point: Tensor, start: Tensor) -> Tensor:
        own = self._eigenvalues(point).clamp(min=0)
        entropy = (torch.xlogy(own, own) - own).sum(-1) + self._eigenvalues(start).sum(-1)
        return narrowed(entropy - self._sum(point * self.to_dual(widen(start))), point)

    def norm(self, displacement: Tensor) -> Tensor:
        return narrowed(self._eigenvalues(displacement).abs().sum(-1), displacement)

    def dual_norm(self, direction: Tensor) -> Tensor:
        return narrowed(self._eigenvalues(direction).abs().amax(-1), direction)

    def width(self, start: Tensor) -> Tensor:
        return narrowed(-self._eigenvalues(start)[..., 0].clamp(min=0).log(), start)

    def _enter(self, point: Tensor, name: str) -> Tensor:
        values, vectors = self._spectrum(point)
        inside = self.contains(point)
        blank = (self._rows(point) == 0).all(-1, keepdim=True)
        wrong = (values <= 0) & ~inside[..., None] & ~blank
        if wrong.any():
            raise ValueError(
                f"Spectrahedron needs a positive definite start, but {name} has the eigenvalue "
                f"{values[wrong].min().item():g}; start from all zeros (the identity over n)"
            )
        weights = torch.where(blank, 1.0, values)
        normal = self._compose(weights / weights.sum(-1, keepdim=True), vectors, point)
        return torch.where(self._spread(inside, point), point, normal)

    def _start_dual(self, point: Tensor) -> Tensor:
        values, vectors = self._spectrum(point)
        # An eigenvalue of 0 could never grow, so it counts as one lost to rounding.
        logs = values.clamp(min=16 * torch.finfo(point.dtype).eps / self._size(point)).log()
        return self._compose(logs.log_softmax(-1), vectors, point.double())

    def _settle(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = self._spectrum(dual)
        logs = values.log_softmax(-1)
        return self._compose(logs.exp(), vectors, dual), self._compose(logs, vectors, dual)

    def _tangent(self, direction: Tensor) -> Tensor:
        matrices, values = self._matrices(direction), self._eigenvalues(direction)
        middle = torch.lerp(values[..., :1], values[..., -1:], 0.5).expand_as(values)
        return self._as_point((matrices - middle.diag_embed()).flatten(-2), direction)

    def _radius(self, like: Tensor) -> Tensor:
        return self._filled(1.0, like)


@needs_float64
class PositiveSemidefinite(_Symmetric, EuclideanMap):
    """Symmetric matrices with every eigenvalue at least `floor`, in the Frobenius geometry.

    >>> PositiveSemidefinite(floor=0.5).project(torch.tensor([[2.0, 0.0], [0.0, -1.0]]))
    tensor([[2.0000, 0.0000],
            [0.0000, 0.5000]])
    """

    def __init__(self, floor: ArrayLike = 0.0, *, dim: Dims = (-2, -1)) -> None:
        super().__init__(dim=dim)
        self._floor = finite_tensor(floor, "PositiveSemidefinite's floor")

    def project(self, point: Tensor) -> Tensor:
        values, vectors = self._spectrum(point)
        return self._compose(values.maximum(self._floor.to(values)[..., None]), vectors, point)

    def support(self, direction: Tensor) -> Tensor:
        values = self._eigenvalues(direction)
        corner = self._floor.to(values) * values.sum(-1)
        return narrowed(torch.where(values[..., -1] > 0, math.inf, corner), direction)

    def maximizer(self, direction: Tensor) -> Tensor:
        unbounded = self._spread(self.support(direction).isinf(), direction)
        return torch.where(unbounded, math.inf, self.center(direction))

    def width(self, start: Tensor) -> Tensor:
        return narrowed(self._filled(math.inf, start), start)

    def _tangent(self, direction: Tensor) -> Tensor:
        return self._as_point(self._matrices(direction).flatten(-2), direction)

    def _settings(self) -> dict[str, Tensor]:
        return {"floor": self._floor}
