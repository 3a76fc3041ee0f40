"""The worst case of a function that is affine in u, as a differentiable function of x."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_oco.functions import support_atom
from torch_oco.robust.model._scenarios import Scenarios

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
        slopes = _slopes(values, u, scenarios.shared).reshape(len(values), -1)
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


def _slopes(values: Tensor, u: Tensor, shared: bool) -> Tensor:
    """Each value's gradient in its scenario. For a shared one, in as few passes as will do."""

    def pulled(outputs: Tensor, inputs: Tensor, weights: Tensor, batched: bool) -> Tensor:
        found = None
        if outputs.requires_grad:
            (found,) = torch.autograd.grad(
                outputs,
                inputs,
                weights,
                create_graph=True,
                allow_unused=True,
                is_grads_batched=batched,
            )
        return inputs.new_zeros(weights.shape[:batched] + inputs.shape) if found is None else found

    def eye(like: Tensor) -> Tensor:
        return torch.eye(like.numel(), dtype=like.dtype, device=like.device).view(-1, *like.shape)

    if not shared:
        return pulled(values, u, torch.ones_like(values), False)
    if len(values) <= u.numel():
        return pulled(values, u, eye(values), True)
    # The gradient of weights·values is linear in the weights, and its own gradient is a column.
    weights = torch.zeros(values.shape, dtype=values.dtype, device=u.device, requires_grad=True)
    return pulled(pulled(values, u, weights, False), weights, eye(u), True).T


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
