"""A user's closure over parameters, as in a game between two optimizers."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def differentiate(
    function: Callable[[], Tensor],
    name: str,
    parameters: Sequence[Tensor],
    keep_graph: bool = False,
) -> Tensor:
    """Call `function`, and leave its gradient in these parameters and no others."""
    with torch.enable_grad():
        value = require_scalar(function(), name)
        for parameter in parameters:
            parameter.grad = None
        # Unlike autograd.grad, backward lets DistributedDataParallel average the gradients.
        value.backward(inputs=[p for p in parameters if p.requires_grad], retain_graph=keep_graph)
    return value


def require_scalar(value: object, name: str) -> Tensor:
    """`value`, if it is one finite number that autograd can follow."""
    if not isinstance(value, Tensor) or not value.requires_grad:
        raise TypeError(
            f"{name} returned {type(value).__name__} with no gradient; compute it from the "
            "parameters with torch operations, without .item(), .detach() or NumPy"
        )
    if value.numel() != 1:
        raise ValueError(f"{name} returned shape {tuple(value.shape)}; return one number")
    if not math.isfinite(value.item()):
        raise ValueError(f"{name} returned {value.item()}, so nothing was changed; keep it finite")
    return value.reshape(())
