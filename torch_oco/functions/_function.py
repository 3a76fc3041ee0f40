"""A user's function of tensors, evaluated in float64 with its gradients."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._precision import InFloat64

_CONVERT = "; convert arrays with torch.as_tensor, and SciPy matrices with torch.sparse_csr_tensor"


_DEADLINE = ContextVar("deadline", default=math.inf)
# Set-up may run this many seconds past a time limit, so that a small problem gets an interval.
_GRACE = 0.7


class Overdue(Exception):
    """A set-up was stopped. The message says why."""


@contextmanager
def time_limited(seconds: float) -> Iterator[None]:
    """Within this, Ctrl-C raises `Overdue`, and so does a `Function` that is called too late."""
    token = _DEADLINE.set(time.monotonic() + seconds + _GRACE)
    try:
        yield
    except KeyboardInterrupt:
        raise Overdue("interrupted") from None
    finally:
        _DEADLINE.reset(token)


class Function:
    """Wraps a callable, so that what goes wrong in it is reported under its name.

    Attributes:
        stand_in: An equal function with less rounding, which is called in its place; or None.
    """

    def __init__(self, function: Callable[..., Tensor], role: str) -> None:
        if not callable(function):
            raise TypeError(f"{role} must be a function of tensors, not {function!r}")
        own = getattr(function, "__name__", type(function).__name__)
        self.name = role if own in ("<lambda>", role) else f"{role} ({own})"
        self._function, self._call = function, InFloat64(function)
        self._worked = self._takes_arrays = False
        self.stand_in: Callable[..., Tensor] | None = None

    def __call__(self, *arguments: Tensor) -> Tensor:
        if time.monotonic() > _DEADLINE.get():
            raise Overdue("stopped at the time limit, while the functions were checked; allow more")
        return (self.stand_in or self.raw)(*arguments)

    def raw(self, *arguments: Tensor) -> Tensor:
        """The user's own function, in float64."""
        try:
            value = self._call(*arguments)
        except (RuntimeError, TypeError, IndexError) as error:
            with_numpy = "numpy" in str(error).lower()
            if with_numpy and not self._takes_arrays:
                self._call, self._takes_arrays = InFloat64(with_arrays(self._function)), True
                return self.raw(*arguments)
            if self._worked and not with_numpy:
                raise
            shapes = " and ".join(str(tuple(argument.shape)) for argument in arguments)
            cause = str(error).rstrip(".")
            raise ValueError(
                f"{self.name} failed on tensors of shape {shapes}: {cause}. It must accept those "
                "shapes, and use torch operations on tensors that autograd can follow"
                + (_CONVERT if with_numpy else "")
            ) from error
        if isinstance(value, list | tuple):
            value = self._joined(value, arguments[0])
        value, device = self._checked(value), arguments[0].device
        return value if value.device == device else value.to(device)

    def _joined(self, values: Sequence[object], like: Tensor) -> Tensor:
        """The entries of several values, end to end."""
        parts = [self._checked(value).reshape(-1) for value in values]
        return torch.cat(parts) if parts else like.new_zeros(0)

    def _checked(self, value: object) -> Tensor:
        if isinstance(value, Tensor) and value.dtype == torch.bool:
            raise TypeError(
                f"{self.name} returned the result of a comparison, which autograd cannot follow; "
                "return a - b for a <= b or a == b, and b - a for a >= b"
            )
        if not isinstance(value, Tensor) or not value.is_floating_point():
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(
                f"{self.name} returned {kind}, which autograd cannot follow; compute a real "
                "tensor with torch operations, without .item(), float() or NumPy"
            )
        self._worked = True
        return value


def leaves(point: Sequence[Tensor]) -> list[Tensor]:
    return [part.detach().requires_grad_() for part in point]


def gradients(value: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The gradients of one number. An input that it does not use gets zeros."""
    if not value.requires_grad:
        return [torch.zeros_like(part) for part in inputs]
    found = torch.autograd.grad(value, inputs, materialize_grads=True)
    return [gradient.detach().to_dense() for gradient in found]


# Tensors whose operators accept NumPy arrays, for functions that captured some.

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
