"""A function of one shared scenario, evaluated with a different scenario for each of its rows."""

from collections.abc import Callable
from functools import partial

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

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        center, rows = self._center, len(u)
        u = u.reshape(rows, *center.shape)
        if self._steps is None or center.numel() >= rows:
            return on_each(partial(self._function, x), u, rows).diagonal()
        steps = self._steps.reshape(-1)
        moves = torch.cat([torch.zeros_like(steps)[None], steps.diag()]).view(-1, *center.shape)
        values = on_each(partial(self._function, x), center + moves, rows)
        shares = (u - center).reshape(rows, -1) / steps
        return values[0] + (shares * (values[1:] - values[0]).T).sum(1)


def on_each(function: Callable[[Tensor], Tensor], scenarios: Tensor, rows: int) -> Tensor:
    """The `rows` values of `function` in each of the `scenarios`."""

    def one(u: Tensor) -> Tensor:
        return function(u).reshape(-1)

    try:
        parts = scenarios.split(1 + _BATCH_ENTRIES // rows)
        return torch.cat([torch.vmap(one)(part) for part in parts])
    except (RuntimeError, TypeError, ValueError):
        # It may branch on its arguments, or write into a tensor of its own.
        return torch.stack([one(u) for u in scenarios])
