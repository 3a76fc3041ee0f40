"""A function of one shared scenario, evaluated with a different scenario for each of its rows."""

from collections.abc import Callable

import torch
from torch import Tensor

Rows = Callable[[Tensor, Tensor], Tensor]

# A batch of evaluations may return this many values.
_BATCH_ENTRIES = 1 << 16


class RowByRow:
    """Value i of `function(x, u[i])`, for each i.

    That takes one evaluation for each row. A function that is affine in u, which `steps` then
    gives a move for each entry of, takes one for each entry instead if those are fewer.
    """

    def __init__(self, function: Rows, center: Tensor, steps: Tensor | None) -> None:
        self._function, self._center, self._steps = function, center, steps
        self._batches = True

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        center, rows = self._center, len(u)
        u = u.reshape(rows, *center.shape)
        if self._steps is None or center.numel() >= rows:
            return self._many(x, u, rows).diagonal()
        steps = self._steps.reshape(-1)
        moves = torch.cat([torch.zeros_like(steps)[None], steps.diag()]).view(-1, *center.shape)
        values = self._many(x, center + moves, rows)
        shares = (u - center).reshape(rows, -1) / steps
        return values[0] + (shares * (values[1:] - values[0]).T).sum(1)

    def _many(self, x: Tensor, scenarios: Tensor, rows: int) -> Tensor:
        def one(u: Tensor) -> Tensor:
            return self._function(x, u).reshape(-1)

        if self._batches:
            try:
                values: Tensor = torch.vmap(one, chunk_size=1 + _BATCH_ENTRIES // rows)(scenarios)
                return values
            except Exception:
                # It may branch on its arguments, or write into a tensor of its own.
                self._batches = False
        return torch.stack([one(u) for u in scenarios])
