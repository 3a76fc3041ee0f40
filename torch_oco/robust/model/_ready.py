"""Ready-made uncertain terms, with direct gradients and exact worst cases."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, is_sparse, sparse_pair, sparse_rows, wrapped
from torch_oco._checks import ArrayLike, finite_tensor, number
from torch_oco._precision import TINY, length, rounding
from torch_oco.functions import lifting
from torch_oco.maps import Ball, Box, Budget, Geometry, L1Ball, MirrorMap
from torch_oco.robust.model._uncertain import Linearisation, Uncertain

_SECULAR_STEPS = 60
_MOST_DENSE = 4_000_000


class _ReadyMade(Uncertain):
    """A term whose curvature is known, and whose function is its own `_values`."""

    _sound = True
    #: The fields that hold a `Matrix` or None.
    _matrices: tuple[str, ...] = ()

    @abstractmethod
    def _values(self, x: Tensor, u: Tensor) -> Tensor: ...

    def _stored(self) -> dict[str, Any]:
        fields = super()._stored()
        if fields["function"] == self._values:
            del fields["function"]
        return fields | {key: fields[key].stored() for key in self._matrices if fields[key]}

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        for key in self._matrices:
            if (data := fields[key]) is not None:
                fields[key] = Matrix(data if version else Matrix.stored(data), key)
        super()._restore({"function": self._values} | fields, version)


class RobustLinear(_ReadyMade):
    """The rows a[i]·x + u[i]·(p[i] @ x) - b[i], each with its own u[i] in the set `over`.

    Args:
        a: The nominal coefficients, (m, n), or (n,) for one row or an objective. It may be sparse.
        p: How they move: (m, k, n), or (k, n) for one row. A sparse `p` (torch or SciPy) stacks
            the m blocks as (m·k, n).
        b: The right-hand sides.
        over: The set of each u[i]; by default the unit ball.
        spread: Instead of `p`, an array like `a`: coefficient (i, j) moves by spread[i, j]·u[i, j].
            If it is sparse, has over four million places, and `over` is a ball, box, ℓ1 ball or
            budget that treats all entries alike, u[i] has just one entry for each of row i's
            nonzeros, in order, and is padded to the longest row's.

    >>> from torch_oco import Budget
    >>> row = RobustLinear([1.0, 1.0], b=1.0, spread=[0.5, 0.25], over=Budget(1))
    >>> row.function(torch.ones(2).double(), torch.tensor([1.0, 0.0]).double()).item()
    1.5
    """

    _affine, _matrices = True, ("_a", "_p")

    def __init__(
        self,
        a: ArrayLike,
        p: ArrayLike | None = None,
        b: ArrayLike = 0.0,
        over: MirrorMap | None = None,
        *,
        spread: ArrayLike | None = None,
    ) -> None:
        if (p is None) == (spread is None):
            raise ValueError("RobustLinear needs either p or spread, to say how the rows can move")
        self._a = Matrix(a, "RobustLinear's a")
        rows, n = self._a.shape[:-1], self._a.shape[-1]
        over = over or Ball()
        if is_sparse(spread) and (packed := _packed(spread, self._a.shape, over)) is not None:
            p, spread = packed, None
        self._p = None if p is None else Matrix(p, "RobustLinear's p")
        self._spread = None if spread is None else Matrix(spread, "RobustLinear's spread").dense()
        self._b = finite_tensor(b, "RobustLinear's b")
        k = n if self._p is None else self._p.shape[:-1].numel() // max(rows.numel(), 1)
        moves = self._spread.shape if self._spread is not None else self._p and self._p.shape
        fitting = [(*rows, n)] if self._p is None else [(*rows, k, n), (rows.numel() * k, n)]
        if len(rows) > 1 or moves not in fitting or self._b.shape not in ((), rows):
            raise ValueError(
                f"RobustLinear got a of shape {tuple(self._a.shape)}, b of {tuple(self._b.shape)} "
                f"and {'spread' if p is None else 'p'} of {tuple(moves or ())}; give a (m, n), "
                "b (m,), and p (m, k, n) or spread (m, n)"
            )
        super().__init__(self._values, over, (*rows, k))

    def _values(self, x: Tensor, u: Tensor) -> Tensor:
        return self._nominal(x) + (u * self._exposure(x)).sum(-1)

    def _nominal(self, x: Tensor) -> Tensor:
        return self._a.times(x).view(self.shape[:-1]) - self._b.to(x)

    def _exposure(self, x: Tensor) -> Tensor:
        if self._p is not None:
            return self._p.times(x).view(self.shape)
        assert self._spread is not None
        return self._spread.to(x) * x

    def _check(self, x: Any, name: str, maximised: bool) -> None:
        _require_length(x, self._a.shape[-1], name)

    def _sizes(self, x: Tensor, u: Tensor) -> Tensor:
        moves = self._exposure(x).abs() if self._p is None else self._p.sizes(x).view(self.shape)
        return (
            self._a.sizes(x).view(self.shape[:-1]) + self._b.to(x).abs() + (u.abs() * moves).sum(-1)
        )

    def _data(self) -> lifting.Data:
        if self._spread is not None:
            moves = lifting.Data(int(self._spread.count_nonzero()), self._spread.numel())
        return lifting.Data.total([self._a.data(), self._p.data() if self._p else moves])

    def _lifted(self, side: lifting.Side, region: lifting.Region, sign: float) -> lifting.Sparse:
        n = self._a.shape[-1]
        if self._p is not None:
            moves = self._p.rows()
        else:
            assert self._spread is not None
            spread = self._spread.reshape(-1).cpu().numpy()
            moves = lifting.from_entries(
                np.arange(len(spread)), np.arange(len(spread)) % n, spread, (len(spread), n)
            )
        rows = lifting.stacked([self._a.rows(), moves], n) @ lifting.picking(
            1 + np.arange(n), 1 + n
        )
        offsets = lifting.from_entries(np.arange(region.rows), 0, self._b.cpu().numpy(), rows.shape)
        return lifting.worst_case_rows(side, region, sign * (rows - offsets))

    def _slopes(self, places: Tensor) -> Tensor:
        nominal = self._a.columns(places)[:, None]
        if self._p is not None:
            moves = self._p.columns(places).view(len(nominal), -1, len(places))
        else:
            assert self._spread is not None
            spread = self._spread.to(nominal).view(len(nominal), -1, 1)
            moves = spread * (
                torch.arange(spread.shape[1], device=places.device)[:, None] == places
            )
        return torch.cat([nominal, moves], 1)

    def _linearise(self, x: Tensor, u: Tensor, weights: Tensor) -> Linearisation:
        exposure, weighted = self._exposure(x), weights[..., None] * u
        if self._p is not None:
            slope = self._p.combined(weighted)
        else:
            assert self._spread is not None
            slope = (self._spread.to(x) * weighted).reshape(-1, len(x)).sum(0)
        return (
            self._nominal(x) + (u * exposure).sum(-1),
            slope + self._a.combined(weights),
            exposure,
        )


class RobustQuadratic(_ReadyMade):
    """‖(a + Σ u_k·p[k]) @ x + shift + Σ u_k·shifts[k]‖² + b·x + c, for u in the unit ball.

    This is convex in u, so the solver adds λ_max(W'W)·(1 - ‖u‖²), W's columns being
    p[k] @ x + shifts[k]. That makes it concave and keeps its maximum. Worst cases are reported on
    the sphere, where the two forms agree.

    Shapes are `a` (l, n), `p` (K, l, n), `b` (n,), `shift` (l,) and `shifts` (K, l). A leading
    dimension m on them gives m constraints.
    """

    def __init__(
        self,
        a: ArrayLike,
        p: ArrayLike,
        b: ArrayLike = 0.0,
        c: ArrayLike = 0.0,
        *,
        shift: ArrayLike = 0.0,
        shifts: ArrayLike = 0.0,
    ) -> None:
        given = {"a": a, "p": p, "b": b, "c": c, "shift": shift, "shifts": shifts}
        data = {
            key: finite_tensor(value, f"RobustQuadratic's {key}") for key, value in given.items()
        }
        try:
            *rows, k, height, n = data["p"].shape
            if len(rows) > 1 or data["a"].shape != (*rows, height, n):
                raise ValueError
            self._maps = torch.cat([data["a"][..., None, :, :], data["p"]], -3)
            offsets = (
                data["shift"].expand(*rows, height)[..., None, :],
                data["shifts"].expand(*rows, k, height),
            )
            self._offsets = torch.cat(offsets, -2)
            self._b, self._c = data["b"].expand(*rows, n), data["c"].expand(rows)
        except (ValueError, RuntimeError):
            shapes = {key: tuple(value.shape) for key, value in data.items() if value.ndim}
            raise ValueError(
                f"RobustQuadratic got the shapes {shapes}; give a (l, n), p (K, l, n), b (n,), "
                "shift (l,) and shifts (K, l), all with one leading m for m constraints"
            ) from None
        super().__init__(self._values, Ball(), (*rows, k))

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The nominal residual, W', and the linear part."""
        images = self._maps.to(x) @ x + self._offsets.to(x)
        return images[..., 0, :], images[..., 1:, :], self._b.to(x) @ x + self._c.to(x)

    def _values(self, x: Tensor, u: Tensor) -> Tensor:
        nominal, moves, linear = self._parts(x)
        top: Tensor = torch.linalg.eigvalsh(moves @ moves.mT)[..., -1]
        residual = nominal + (u[..., None] * moves).sum(-2)
        return residual.square().sum(-1) + top * (1 - u.square().sum(-1)) + linear

    def _check(self, x: Any, name: str, maximised: bool) -> None:
        _require_length(x, self._maps.shape[-1], name)
        _require_minimised(name, maximised)

    def _linearise(self, x: Tensor, u: Tensor, weights: Tensor) -> Linearisation:
        nominal, moves, linear = self._parts(x)
        spectrum, axes = torch.linalg.eigh(moves @ moves.mT)
        top, axis = spectrum[..., -1], axes[..., -1]
        residual = nominal + (u[..., None] * moves).sum(-2)
        slack = (1 - u.square().sum(-1)).clamp(min=0)
        stretched = slack[..., None] * (axis[..., None] * moves).sum(-2)
        on_moves = u[..., None] * residual[..., None, :] + axis[..., None] * stretched[..., None, :]
        on_images = torch.cat([residual[..., None, :], on_moves], -2) * weights[..., None, None]
        slope = 2 * on_images.flatten() @ self._maps.to(x).view(-1, len(x))
        slope = slope + weights.reshape(-1) @ self._b.to(x).reshape(-1, len(x))
        ascent = 2 * ((moves * residual[..., None, :]).sum(-1) - top[..., None] * u)
        return residual.square().sum(-1) + top * slack + linear, slope, ascent

    def _data(self) -> lifting.Data:
        return lifting.Data(self._maps.numel(), self._maps.numel(), curved=True, unliftable=True)

    def _worst(self, x: Tensor, sign: float) -> tuple[Tensor, Tensor]:
        """The trust-region problem. Any μ above λ_max bounds it by μ + Σ pull²/(μ - λ)."""
        nominal, moves, linear = self._parts(x)
        spectrum, axes = torch.linalg.eigh(moves @ moves.mT)
        pull = ((moves @ nominal[..., None]).mT @ axes).squeeze(-2)
        size = spectrum[..., -1:].clamp(min=0) + length(pull)
        below = spectrum[..., -1:] - spectrum
        # Newton's method on 1/‖u‖ = 1 climbs to the best μ = λ_max + rise.
        rise = (pull.abs() - below).amax(-1, keepdim=True).maximum(1e-14 * size + TINY)
        for _ in range(_SECULAR_STEPS):
            u = pull / (below + rise)
            norm = length(u)
            if not (norm > 1 + 1e-12).any():
                break
            slope = ((u / norm).square() / (below + rise)).sum(-1, keepdim=True)
            rise = torch.where(norm > 1, rise + (norm - 1) / slope, rise)
        curved = nominal.square().sum(-1) + (spectrum[..., -1:] + rise)[..., 0] + (pull * u).sum(-1)
        bound = (
            curved + linear + rounding(self._maps.shape[-3:-1].numel()) * (curved + linear.abs())
        )
        # A maximiser inside the ball is pushed to the sphere along the top eigenvector.
        rest = u[..., :-1].square().sum(-1, keepdim=True)
        u = torch.cat([u[..., :-1], (1 - rest).clamp(min=0).sqrt().copysign(u[..., -1:])], -1)
        return (axes @ (u / length(u))[..., None]).squeeze(-1), bound


class RobustLeastSquares(_ReadyMade):
    """The residual ‖(a + da) @ x - (b + db)‖, for errors with ‖[da db]‖_F ≤ `radius`.

    Its worst case is ‖a @ x - b‖ + radius·sqrt(‖x‖² + 1), and is reported as the matrix [da db].
    For errors with a structure, use `RobustQuadratic` with `shift=-b`.
    """

    _matrices = ("_a",)

    def __init__(self, a: ArrayLike, b: ArrayLike, radius: float = 1.0) -> None:
        self._a = Matrix(a, "RobustLeastSquares's a")
        self._b = finite_tensor(b, "RobustLeastSquares's b")
        if len(self._a.shape) != 2 or self._b.shape != self._a.shape[:1]:
            raise ValueError(
                f"RobustLeastSquares got a of shape {tuple(self._a.shape)} and b of "
                f"{tuple(self._b.shape)}; give a (l, n) and b (l,)"
            )
        # The worst error has rank one and points along the residual, so u is its other factor.
        over = Ball(number(radius, "radius", zero=True))
        super().__init__(self._values, over, (self._a.shape[1] + 1,))

    def _residual(self, x: Tensor) -> Tensor:
        return self._a.times(x) - self._b.to(x)

    def _values(self, x: Tensor, u: Tensor) -> Tensor:
        norm: Tensor = torch.linalg.vector_norm(self._residual(x))
        return norm + u[:-1] @ x - u[-1]

    def _check(self, x: Any, name: str, maximised: bool) -> None:
        _require_length(x, self._a.shape[1], name)
        _require_minimised(name, maximised)

    def _linearise(self, x: Tensor, u: Tensor, weights: Tensor) -> Linearisation:
        residual, extended = self._residual(x), torch.cat([x, -x.new_ones(1)])
        norm = length(residual)[0]
        slope = self._a.combined(torch.nan_to_num(residual / norm)) + u[:-1]
        return norm + u @ extended, weights * slope, extended

    def _sizes(self, x: Tensor, u: Tensor) -> Tensor:
        sizes: Tensor = (self._a.sizes(x) + self._b.to(x).abs()).norm()
        return sizes

    def _data(self) -> lifting.Data:
        return self._a.data()._replace(curved=True)

    def _lifted(self, side: lifting.Side, region: lifting.Region, sign: float) -> lifting.Sparse:
        height, n = self._a.shape
        extended = lifting.picking(np.r_[1 : n + 1, 0], n + 1, np.r_[np.ones(n), -1.0])
        targets = lifting.from_entries(np.arange(height), 0, self._b.cpu().numpy(), (height, n + 1))
        residuals = self._a.rows() @ extended[:n] - targets
        norm = side.add(lifting.atoms.Norm(), 1, residuals, np.zeros(height, np.intp))
        rows = lifting.stacked(
            [lifting.picking([norm.first], side.columns), extended], side.columns
        )
        return lifting.worst_case_rows(side, region, rows)

    def _scenario(self, x: Any, u: Tensor) -> Tensor:
        residual = self._residual(x)
        residual = residual if residual.any() else torch.ones_like(residual)
        return torch.outer(residual / length(residual), u)


def _packed(spread: ArrayLike, shape: torch.Size, over: MirrorMap) -> lifting.Sparse | None:
    """A large sparse `spread` as a `p` with a row for each nonzero, if the set allows that."""
    entries = sparse_rows(spread, "RobustLinear's spread")
    alike = type(over) in (Ball, Box, Budget, L1Ball) and over.dim == -1
    if not alike or entries.shape != shape or shape.numel() <= _MOST_DENSE:
        return None
    entries = entries.copy()
    entries.sum_duplicates()
    entries.eliminate_zeros()
    rows, width = lifting.row_of_entries(entries), max(int(np.diff(entries.indptr).max()), 1)
    try:
        # Data that differ from entry to entry do not fit another width.
        Geometry(over).check(torch.zeros(shape[0], width, dtype=torch.float64, device="cpu"))
    except ValueError:
        return None
    places = rows * width + np.arange(entries.nnz) - entries.indptr[rows]
    return lifting.from_entries(places, entries.indices, entries.data, (shape[0] * width, shape[1]))


def _require_length(x: Any, size: int, name: str) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} acts on one vector, not on named variables; write its rows as an Uncertain"
        )
    if x.shape != (size,):
        raise ValueError(f"{name} is built for x of shape ({size},), but x has {tuple(x.shape)}")


def _require_minimised(name: str, maximised: bool) -> None:
    if maximised:
        raise ValueError(f"{name} is convex in x, so it cannot be maximised; call minimize()")


class Matrix:
    """A float64 copy of an array, acting on vectors along its last dimension."""

    def __init__(self, data: ArrayLike, name: str) -> None:
        self._sparse = sparse_rows(data, name).copy() if is_sparse(data) else None
        self._pairs: dict[torch.device, tuple[Array, Array]] = {}
        if self._sparse is not None:
            self.shape = torch.Size(self._sparse.shape)
            return
        dense = finite_tensor(data, name)
        if not dense.ndim or not dense.numel():
            raise ValueError(f"{name} has shape {tuple(dense.shape)}; give a non-empty array")
        self.shape, self._dense = dense.shape, dense.reshape(-1, dense.shape[-1])

    def stored(self) -> Any:
        """The tensor or the SciPy array that it was made from."""
        return self._dense.view(self.shape) if self._sparse is None else self._sparse

    def times(self, x: Tensor) -> Tensor:
        return self._product(0, x)

    def sizes(self, x: Tensor) -> Tensor:
        """Bounds on the size of the terms in `times(x)`."""
        if self._sparse is not None:
            return torch.from_numpy(abs(self._sparse) @ x.abs().cpu().numpy()).to(x)
        # Two norms spare a copy of the matrix.
        lengths: Tensor = torch.linalg.vector_norm(self._dense.to(x.device), dim=1)
        return lengths * float(x.norm())

    def combined(self, weights: Tensor) -> Tensor:
        """The sum of the rows under these weights."""
        return self._product(1, weights.reshape(-1))

    def columns(self, places: Tensor) -> Tensor:
        if self._sparse is None:
            return self._dense.to(places.device)[:, places]
        return torch.from_numpy(self._sparse[:, places.cpu().numpy()].toarray()).to(places.device)

    def rows(self) -> lifting.Sparse:
        return (
            lifting.from_dense(self._dense.cpu().numpy()) if self._sparse is None else self._sparse
        )

    def data(self) -> lifting.Data:
        nonzeros = self._dense.count_nonzero() if self._sparse is None else self._sparse.nnz
        return lifting.Data(int(nonzeros), self.shape.numel())

    def dense(self) -> Tensor:
        rows = self._dense if self._sparse is None else torch.from_numpy(self._sparse.toarray())
        return rows.view(self.shape)

    def _product(self, side: int, vector: Tensor) -> Tensor:
        if self._sparse is None:
            self._dense = self._dense.to(vector.device)
            return vector @ self._dense if side else self._dense @ vector
        if vector.device not in self._pairs:
            self._pairs[vector.device] = sparse_pair(self._sparse, vector.device)
        return _sparse_product(vector, self._pairs[vector.device], side)


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vector: Tensor, pair: tuple[Array, Array], side: int) -> Tensor:
        ctx.pair, ctx.side = pair, side
        return wrapped(pair[side] @ bare(vector.detach()))

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        return _sparse_product(weights, ctx.pair, 1 - ctx.side), None, None


_sparse_product: Callable[..., Tensor] = _SparseProduct.apply
