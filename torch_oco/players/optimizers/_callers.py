"""Guards against training loops in which a step would silently go wrong.

Neither a gradient scaler nor a trainer tells an optimizer that it is there, so these look at who
is calling.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from types import FrameType
from typing import ParamSpec, TypeVar

from torch._compile import _disable_dynamo

_DEPTH = 14
_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")


def uncompiled(method: Callable[_Arguments, _Answer]) -> Callable[_Arguments, _Answer]:
    """Keep torch.compile out: it traces a round slowly, and to a different answer.

    The public `torch.compiler.disable` would import the compiler along with this package.
    """
    return _disable_dynamo(method)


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
