"""The worst case of a function that is affine in u, as a differentiable function of x."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_oco.functions import support_atom
from torch_oco.robust.model._scenarios import Scenarios
from torch_oco.robust.model._shared import on_each

# A function may depart from a straight line by this many times its dtype's root precision.
_BEND = 10.0


def worst_values(
    function: Callable[[Tensor], Tensor],
    like: Tensor,
    arrange: Callable[[int], Scenarios],
    name: str,
) -> Tensor:
    """Each value of `function` at u = 0, plus the support of its set at its slope in u.

    `like` has u's shape and dtype, and `arrange` gives the set for a number of values.
    """
    with torch.inference_mode(False), torch.enable_grad():
        u = torch.zeros(like.shape, dtype=like.dtype, device=like.device, requires_grad=True)
        values = function(u).reshape(-1)
        scenarios = arrange(len(values))
        if scenarios.shared:
            slopes = _shared_slopes(function, torch.zeros_like(u), len(values))
        else:
            slopes = _gradient(values.sum(), u)
        slopes = slopes.reshape(len(values), -1)
    nominal = function(torch.zeros_like(like))
    unchecked = [nominal]

    def support(slopes: Tensor) -> Tensor:
        fixed = slopes.detach()
        direction = fixed.double().reshape(scenarios.shape)
        worst = scenarios.geometry.maximizer(direction).to(fixed).reshape(fixed.shape)
        if not worst.isfinite().all():
            raise ValueError(f"{name} has no finite worst case here; bound its set")
        # A reader may replay this on other slopes, of which the function knows nothing.
        while unchecked:
            _require_affine(function, unchecked.pop().detach(), fixed, scenarios, like, name)
        value = scenarios.geometry.support(direction).reshape(len(fixed), -1).sum(1)
        return value.to(fixed) + ((slopes - fixed) * worst).sum(1)

    return nominal + support_atom(slopes, support, scenarios).view(nominal.shape)


def _shared_slopes(function: Callable[[Tensor], Tensor], like: Tensor, rows: int) -> Tensor:
    """Each value's gradient in the one u that they share, from as few copies of u as will do."""
    size = like.numel()
    copies = like.new_zeros(min(rows, size), *like.shape).requires_grad_()
    values = on_each(function, copies, rows)
    if rows <= size:
        return _gradient(values.diagonal().sum(), copies)
    # The gradient of weights·values is linear in the weights, and its own gradient is a column.
    weights = like.new_zeros(size, rows).requires_grad_()
    pulled = _gradient((weights * values).sum(), copies).reshape(size, size)
    return _gradient(pulled.diagonal().sum(), weights).T


def _gradient(value: Tensor, leaf: Tensor) -> Tensor:
    found = None
    if value.requires_grad:
        (found,) = torch.autograd.grad(value, leaf, create_graph=True, allow_unused=True)
    return torch.zeros_like(leaf) if found is None else found


@torch.no_grad()
def _require_affine(
    function: Callable[[Tensor], Tensor],
    nominal: Tensor,
    slopes: Tensor,
    scenarios: Scenarios,
    like: Tensor,
    name: str,
) -> None:
    """Compare the function with its straight line, on both sides of 0 and across its set."""
    low, high = scenarios.declared.ranges(like.reshape(like.shape or (1,)))
    sizes = low.abs().maximum(high.abs()).nan_to_num(posinf=1.0).to(like).reshape(-1)
    step = sizes * torch.arange(1, len(sizes) + 1, dtype=like.dtype, device=like.device).sin()
    terms = slopes * step.view(-1, slopes.shape[1])
    size = nominal.abs().max() + terms.abs().sum(1).max()
    for sign in (1, -1):
        rise = (function(sign * step.view(like.shape)) - nominal).reshape(-1)
        bend = (rise - sign * terms.sum(1)).abs()
        if (
            size.isfinite()
            and not (bend <= _BEND * torch.finfo(rise.dtype).eps ** 0.6 * size).all()
        ):
            raise ValueError(
                f"worst() needs {name} to be affine in u, with value i reading u[i] alone unless "
                "shared=True; take abs, relu or maximum of worst(x) instead"
            )
