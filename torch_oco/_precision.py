"""Float64 arithmetic: rounding margins, safe norms, and running users' code in it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

EPSILON = torch.finfo(torch.float64).eps
TINY = torch.finfo(torch.float64).tiny

_CASTS = frozenset({"float", "half", "bfloat16", "to", "type", "type_as"})


def rounding(terms: int) -> float:
    """Bound the error of a float64 sum of `terms` products, as a share of their magnitudes.

    The classical bound is terms·EPSILON/2 in any order of summation. The rest covers the few
    operations that follow the sum.
    """
    return (terms + 16) * EPSILON


def widen(tensor: Tensor) -> Tensor:
    """`tensor` in float64, or in float32 on Apple's GPUs, which have nothing wider."""
    return tensor.float() if tensor.is_mps else tensor.double()


def length(rows: Tensor) -> Tensor:
    """Euclidean norms along the last dimension (kept), safe from overflow and underflow."""
    scale = rows.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
    norms: Tensor = torch.linalg.vector_norm(rows / scale, dim=-1, keepdim=True)
    return norms * scale


class _Promotion(TorchFunctionMode):
    """Raises every narrow floating tensor that an operation reads or makes to float64."""

    def __init__(self) -> None:
        super().__init__()
        self.needed = False
        # Captured data is converted once. Holding the source keeps its id from being reused.
        self.copies: dict[int, tuple[Tensor, int, Tensor]] = {}
        self.earlier: dict[int, tuple[Tensor, int, Tensor]] = {}

    def _raised(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._raised, value))
        if not _is_narrow(value):
            return value
        self.needed = True
        entry = self.copies.get(id(value)) or self.earlier.get(id(value))
        if entry is None or entry[1] != value._version:
            entry = (value, value._version, value.detach().double())
        self.copies[id(value)] = entry
        return entry[2]

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        args = self._raised(tuple(args))
        kwargs = {key: self._raised(value) for key, value in (kwargs or {}).items()}
        if kwargs.get("dtype") in (torch.float32, torch.float16, torch.bfloat16):
            self.needed = True
            kwargs["dtype"] = torch.float64
        result = func(*args, **kwargs)
        if not _is_narrow(result):
            return result
        self.needed = True
        if getattr(func, "__name__", "") in _CASTS:
            return args[0].to(result.device, torch.float64)
        return result.double()


def _is_narrow(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point() and value.dtype != torch.float64


class InFloat64:
    """A user's function, run in float64 even when the tensors it captured are narrower.

    The first call finds out whether anything needs converting; if not, later calls are direct.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._mode: _Promotion | None = _Promotion()

    def __call__(self, *arguments: Tensor) -> Any:
        mode = self._mode
        if mode is None:
            return self._function(*arguments)
        mode.earlier, mode.copies = mode.copies, {}
        with mode:
            result = self._function(*arguments)
        if not mode.needed:
            self._mode = None
        return result
