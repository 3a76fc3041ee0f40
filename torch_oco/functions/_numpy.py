"""Tensors whose operators accept NumPy arrays, for functions that captured some."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_ARITHMETIC = ("add", "sub", "mul", "truediv", "matmul", "pow")
_OPERATORS = (*_ARITHMETIC, *(f"r{n}" for n in _ARITHMETIC), "iadd", "isub", "imul", "itruediv")


class _Mixing(Tensor):
    """Torch gives this class to whatever is computed from one of its tensors."""


def _converting(name: str) -> Callable[[Tensor, Any], Any]:
    operator = getattr(Tensor, name)

    def apply(tensor: Tensor, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            # Torch shares an array's memory only if it is writable and runs forward.
            forward = other.flags.writeable and min(other.strides, default=0) >= 0
            entries = other.astype(np.float64, subok=False, copy=not forward)
            other = torch.from_numpy(entries).to(tensor.device)
        return operator(tensor, other)

    return apply


for _name in (*_OPERATORS, "lt", "le", "gt", "ge"):
    setattr(_Mixing, f"__{_name}__", _converting(f"__{_name}__"))
_Mixing.dot = _Mixing.matmul = _Mixing.__matmul__  # type: ignore[method-assign,assignment]


def with_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Tensor) -> Any:
        value = function(*(argument.as_subclass(_Mixing) for argument in arguments))
        return value.as_subclass(Tensor) if isinstance(value, Tensor) else value

    return call
