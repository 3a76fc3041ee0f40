"""Guards against training loops in which a step would silently go wrong.

They refuse a gradient that is not finite, keep the compiler out, and notice a gradient scaler or a
trainer. Neither of those tells an optimizer that it is there, so the guards look at who is calling.
Each of torch's private names that is used here has a plain substitute.
"""

import importlib
import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torch_oco.players._shards import is_sharded, local, reduce, whole

_DEPTH = 14
# On a longer gradient, a sum of its own is the quicker test for NaN.
_SHORT = 1 << 14
_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")


def uncompiled(method: Callable[_Arguments, _Answer]) -> Callable[_Arguments, _Answer]:
    """Keep torch.compile out: it traces a round slowly, and to a different answer."""
    try:
        disable = importlib.import_module("torch._compile")._disable_dynamo
    except (ImportError, AttributeError):
        # The public spelling imports the compiler along with this package, which takes seconds.
        disable = torch.compiler.disable
    wrapped: Callable[_Arguments, _Answer] = disable(method)
    return wrapped


def foreach(name: str) -> Callable[..., Any]:
    """The method `name` of tensors, for whole lists of them at once."""

    def one_by_one(*lists: Sequence[Tensor], **options: Any) -> list[Tensor]:
        return [getattr(first, name)(*rest, **options) for first, *rest in zip(*lists, strict=True)]

    return getattr(torch, f"_foreach_{name}", one_by_one)


def seem_finite(gradients: list[Tensor]) -> bool:
    """A quick test, with one wait for the device, on which all processes agree.

    It also fails where a sum overflows, and on short sparse gradients. `require_finite_gradient`
    then decides.
    """
    sharded = None
    if set(map(type, gradients)) != {Tensor}:
        sharded = next(filter(is_sharded, gradients), None)
        gradients = list(map(local, gradients))
    flags = torch.tensor([0.0, 1.0], dtype=torch.float32, device=gradients[0].device)
    # GradScaler's test of many tensors in one call, here with a scale of 1.
    test = getattr(torch, "_amp_foreach_non_finite_check_and_unscale_", None)
    longest = _SHORT if test else -1
    short = [gradient for gradient in gradients if gradient.numel() <= longest]
    found = flags[:1]
    try:
        if test and short:
            test(short, found, flags[1:])
        if len(short) < len(gradients):
            sums = [gradient.sum() for gradient in gradients if gradient.numel() > longest]
            found += 0 * torch.stack(sums).sum()
    except RuntimeError:
        found += math.nan
    return not (found if sharded is None else reduce(found, sharded))


def require_finite_gradient(parameter: Tensor, name: str) -> None:
    """Raise `refusal` if the parameter's gradient is not finite. Every process must ask."""
    if (gradient := parameter.grad) is not None:
        values = gradient.coalesce().values() if gradient.is_sparse else whole(gradient).to_dense()
        if not values.isfinite().all():
            raise refusal(name, values)


def refusal(name: str, gradient: Tensor) -> ValueError:
    """The error for a gradient that is not finite, or too large to measure."""
    bad = gradient[~gradient.isfinite()]
    worst = bad[0] if len(bad) else gradient.abs().max()
    return ValueError(
        f"the gradient of {name} holds {worst.item():g}, so nothing was changed; a gradient must "
        "be finite: look for a log, root or division at 0 in the loss, or skip this round"
    )


def refuse_scaled_closure() -> None:
    if any(frame.f_code.co_name == "_maybe_opt_step" for frame in _frames()):
        raise RuntimeError(
            "GradScaler unscales the gradients before the closure computes new ones, which stay "
            "scaled. Call scaler.step(player) with no closure, on WeightedMirrorDescent or "
            "OptimisticMirrorDescent; or use bfloat16, which needs no scaler"
        )


def report_discarded_gradients() -> None:
    message = (
        "OnlineMirrorProx discards gradients computed outside its closure, as it needs the whole "
        "loss at two points. Accumulate inside the closure, or use OptimisticMirrorDescent"
    )
    if any("lightning" in frame.f_globals.get("__name__", "").split(".")[0] for frame in _frames()):
        raise RuntimeError(message)
    warnings.warn(message, stacklevel=6)


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    for _ in range(_DEPTH):
        if frame is None:
            return
        yield frame
        frame = frame.f_back
