"""The arithmetic of an interior-point step in the orthant and in the second-order cone.

Each class takes multipliers v and slacks s, a pair for each row, and finds Nesterov and Todd's
scaling W, under which both look alike: W·v = W⁻¹·s. A step keeps ds = shift - W²·dv, which
is the linearised condition on their products.
"""

from typing import Any

import torch
from torch import Tensor

# Products within this factor of their goal count as central (Gondzio's value).
_CENTRAL_BAND = 10.0


class Orthant:
    """Every entry is at least 0. In a `batch` each row is a problem, with steps of its own."""

    def __init__(self, v: Tensor, s: Tensor, batch: bool = False) -> None:
        self.v, self.s, self.ratio = v, s, s / v
        self.degree = v.shape[1] if batch else v.numel()
        self._each: dict[str, Any] = {"dim": 1, "keepdim": True} if batch else {}

    def gap(self, v: Tensor, s: Tensor) -> Tensor:
        return (v * s).sum(**self._each)

    @staticmethod
    def center(like: Tensor) -> Tensor:
        return torch.ones_like(like)

    @staticmethod
    def excess(vectors: Tensor) -> Tensor:
        """How many times the center must be added to reach the cone."""
        return -vectors

    def expansion(self) -> tuple[Tensor]:
        """The diagonal of W²."""
        return (self.ratio,)

    def inverse_root(self, facets: Tensor | None) -> Tensor:
        """For each row, an R with R·R' the inverse of facets'·W²·facets."""
        assert facets is not None
        # Forming that product for a Cholesky factor would lose half the digits.
        root = torch.linalg.qr(self.ratio.sqrt()[..., None] * facets, mode="r").R
        eye = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
        inverse: Tensor = torch.linalg.solve_triangular(root, eye, upper=True)
        return inverse

    def square_times(self, dv: Tensor) -> Tensor:
        return self.ratio * dv

    def corrector(self, goal: Tensor, dv: Tensor, ds: Tensor) -> Tensor:
        """Aim at products of `goal`, allowing for the curvature of the trial step (dv, ds)."""
        return (goal - dv * ds) / self.v - self.s

    def recentring(self, goal: Tensor, v: Tensor, s: Tensor) -> Tensor:
        """What to add to the shift so that the products at (v, s) come near `goal` (Gondzio)."""
        products, most = v * s, _CENTRAL_BAND * goal
        return (products.clamp(goal / _CENTRAL_BAND, most) - products).clamp(min=-most) / self.v

    def inverse_steps(self, dv: Tensor, ds: Tensor) -> Tensor:
        """The inverses of the longest steps that keep v and s inside, or less than 0."""
        return -torch.stack([(dv / self.v).amin(**self._each), (ds / self.s).amin(**self._each)])


class SecondOrderCone:
    """In each row, the first entry is at least the norm of the others."""

    def __init__(self, v: Tensor, s: Tensor) -> None:
        self.v, self.s, self.degree = v, s, len(v)
        pair = torch.stack([v, s])
        self._sizes = _determinant(pair).sqrt()
        self._units = unit_v, unit_s = pair / self._sizes
        self._axis = axis = (unit_s + _mirrored(unit_v)) / (2 + 2 * _dot(unit_v, unit_s)).sqrt()
        # W is a multiple of 2·h·h' - J, where J negates all entries but the first.
        self._half: Tensor = (axis + self.center(axis)) / (2 + 2 * axis[:, :1]).sqrt()
        self._factor: Tensor = (self._sizes[1] / self._sizes[0]).sqrt()

    def gap(self, v: Tensor, s: Tensor) -> Tensor:
        return (v * s).sum()

    @staticmethod
    def center(like: Tensor) -> Tensor:
        center = torch.zeros_like(like)
        center[:, 0] = 1
        return center

    @staticmethod
    def excess(vectors: Tensor) -> Tensor:
        return _dot(vectors[:, 1:], vectors[:, 1:]).sqrt() - vectors[:, :1]

    def inverse_root(self, facets: Tensor | None) -> Tensor:
        """W⁻¹, as this cone has no facets."""
        back, signs = _mirrored(self._half), _mirrored(torch.ones_like(self._half[0]))
        return (2 * back[..., None] * back[:, None] - signs.diag()) / self._factor[..., None]

    def square_times(self, dv: Tensor) -> Tensor:
        return self._scaled(self._scaled(dv))

    def expansion(self) -> tuple[Tensor, Tensor, Tensor]:
        """The (d, p, q) with W² = d·I + p·p' - q·q'. W² itself would lose its least eigenvalue."""
        rest = self._axis[:, 1:]
        length = _dot(rest, rest).sqrt()
        stretch = self._axis[:, :1] + length
        ray = torch.cat([torch.ones_like(length), rest / length.clamp(min=1e-300)], 1)
        p = self._factor * (length * stretch).sqrt() * ray
        return self._factor**2, p, _mirrored(p) / stretch

    def corrector(self, goal: Tensor, dv: Tensor, ds: Tensor) -> Tensor:
        point, one, back = self._scaled(self.v), self._scaled(dv), _mirrored(self._half)
        other = (2 * back * _dot(back, ds) - _mirrored(ds)) / self._factor
        wanted = -(one[:, :1] * other + other[:, :1] * one)
        wanted[:, :1] = goal - _dot(one, other)
        # Divide by `point` in the cone's own product.
        first = _dot(_mirrored(point), wanted) / (self._sizes[0] * self._sizes[1])
        quotient = (wanted - first * point) / point[:, :1]
        quotient[:, :1] = first
        return self._scaled(quotient) - self.s

    def recentring(self, goal: Tensor, v: Tensor, s: Tensor) -> Tensor:
        return torch.zeros_like(v)

    def inverse_steps(self, dv: Tensor, ds: Tensor) -> Tensor:
        units, moves = self._units, torch.stack([dv, ds]) / self._sizes
        # The moves as seen from the cone's axis, once each point is carried there.
        along = _dot(_mirrored(units), moves)
        across = (moves - (along + moves[..., :1]) / (units[..., :1] + 1) * units)[..., 1:]
        return (_dot(across, across).sqrt() - along).amax((1, 2))

    def _scaled(self, vectors: Tensor) -> Tensor:
        return self._factor * (2 * self._half * _dot(self._half, vectors) - _mirrored(vectors))


Cone = Orthant | SecondOrderCone


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, True)


def _mirrored(vectors: Tensor) -> Tensor:
    mirrored = -vectors
    mirrored[..., 0] = vectors[..., 0]
    return mirrored


def _determinant(vectors: Tensor) -> Tensor:
    rest = _dot(vectors[..., 1:], vectors[..., 1:]).sqrt()
    return (vectors[..., :1] - rest) * (vectors[..., :1] + rest)
