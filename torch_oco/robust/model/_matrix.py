"""The data of a ready-made term, dense or sparse."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, is_sparse, sparse_pair, sparse_rows, wrapped
from torch_oco._checks import ArrayLike, finite_tensor
from torch_oco.functions import lifting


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
