"""A payoff table of mostly zeros."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, sparse_pair, wrapped
from torch_oco.games.matrix._table import Table
from torch_oco.maps import InformationSets
from torch_oco.search import SparseGame

# What a stored entry costs in a round, in dense entries.
_ENTRY_COST = 25


class SparseTable(Table):
    """Takes a SciPy CSR array, shares its indices, and holds one scaled copy of its values."""

    def __init__(self, rows: Any, device: torch.device) -> None:
        self._rows, self.shape, self.device, self.dtype = rows, rows.shape, device, torch.float64
        self.bytes = rows.data.nbytes + rows.indices.nbytes
        minima, maxima = rows.min(axis=1).toarray(), rows.max(axis=0).toarray()
        self.row_minima = torch.tensor(minima.ravel(), device=device)
        self.column_maxima = torch.tensor(maxima.ravel(), device=device)
        self.least, self.most = float(minima.min()), float(maxima.max())
        self.nonzeros = rows.nnz + sum(self.shape)
        self.cost = _ENTRY_COST * rows.nnz
        self.check_cost = self.cost + 200 * sum(self.shape)

    def prepare(self, centred: bool) -> None:
        super().prepare(centred)
        rows = self._rows
        self._rows = type(rows)((rows.data / self.scale, rows.indices, rows.indptr), rows.shape)
        self._forward, self._backward = sparse_pair(self._rows, self.device)

    def times(self, column: Array) -> Array:
        return self._forward @ column

    def combined(self, row: Array) -> Array:
        return self._backward @ row

    def products(self, row: Tensor, column: Tensor) -> tuple[Tensor, Tensor]:
        return wrapped(self.combined(bare(row))), wrapped(self.times(bare(column)))

    def restricted(self, rows: Tensor, columns: Tensor) -> Tensor:
        part = self._rows[rows.cpu().numpy()][:, columns.cpu().numpy()]
        return torch.from_numpy(np.ascontiguousarray(part.toarray())).to(self.device)

    def as_tree(self) -> SparseGame:
        """The sequence form, in which each player has the empty sequence and one choice."""
        rows, (m, n) = self._rows, self.shape
        starts = np.insert(rows.indptr, 0, 0)
        padded = type(rows)((rows.data, rows.indices + 1, starts), (m + 1, n + 1))
        first, second = (InformationSets(np.array([0]), np.array([size])) for size in (m, n))
        return SparseGame(padded, first, second)
