"""The coefficients of a term that is affine in x and in u, read off by evaluating it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_oco.functions import gradients
from torch_oco.robust.linear._tuning import BATCH_ENTRIES
from torch_oco.robust.model import Term


def offsets_at(term: Term, x: Tensor, u: Tensor | None) -> Tensor:
    """The c of shape (rows, 1 + k) for which the rows at `x` are (1, u)·c."""
    if u is None:
        return term.values(x, None)[:, None]
    values, _, ascent = term.linearise(x, u, x.new_ones(term.rows))
    assert ascent is not None
    return _split(values, ascent, u)


def slopes_along(
    term: Term, x: Tensor, u: Tensor | None, places: Tensor, steps: Tensor
) -> Tensor | None:
    """The derivatives of `offsets_at` in the entries of x at `places`, which may move by `steps`.

    None if the function cannot be evaluated in batches.
    """
    if term.uncertain and (known := term.uncertain._slopes(places)) is not None:
        return term.sign * known
    with _Largest() as seen, torch.enable_grad():
        term.values(x.detach().requires_grad_(), None if u is None else u.detach().requires_grad_())
    # The first point stays at x.
    places, steps = torch.cat([places[:1], places]), torch.cat([0 * steps[:1], steps])
    size, parts = max(BATCH_ENTRIES // max(seen.entries, x.numel()), 1), []
    for some, lengths in zip(places.split(size), steps.split(size), strict=True):
        xs = x.reshape(1, -1).repeat(len(some), 1).scatter_add_(1, some[:, None], lengths[:, None])
        try:
            parts.append(_batch(term, xs.view(-1, *x.shape), u))
        except Exception:
            # It may branch on its arguments, or refuse a point just off the set.
            return None
    offsets = torch.cat(parts).permute(1, 2, 0)
    return (offsets[..., 1:] - offsets[..., :1]).div_(steps[1:])


def _batch(term: Term, xs: Tensor, u: Tensor | None) -> Tensor:
    if u is None:
        rows: Tensor = torch.vmap(term.values, in_dims=(0, None))(xs, None)
        return rows[..., None]
    with torch.enable_grad():
        us = u.expand(len(xs), *u.shape).clone().requires_grad_()
        rows = torch.vmap(term.values)(xs, us)
        (ascents,) = gradients(rows.sum(), [us])
    return _split(rows.detach(), ascents, u)


def _split(values: Tensor, ascents: Tensor, u: Tensor) -> Tensor:
    ascents = ascents.reshape(*values.shape, -1)
    nominal = values - (ascents * u.reshape(values.shape[-1], -1)).sum(-1)
    return torch.cat([nominal[..., None], ascents], -1)


class _Largest(TorchFunctionMode):
    """Finds the size of the largest tensor that depends on the arguments."""

    entries = 1

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor) and result.requires_grad:
            self.entries = max(self.entries, result.numel())
        return result
