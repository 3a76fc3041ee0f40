"""The one place where users' numbers and arrays are checked and converted."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._modes import working_device

#: A tensor, a NumPy array, a data frame, a number or nested lists of numbers.
ArrayLike = Any


def real_tensor(value: ArrayLike, name: str) -> Tensor:
    """`value` as a detached floating tensor. A floating input keeps its dtype and its memory.

    But a tensor on Apple's GPU is copied to the CPU, where it can meet float64.
    """
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} is complex; give real numbers")
        tensor = value.detach().cpu() if value.is_mps else value.detach()
        return tensor if tensor.is_floating_point() else tensor.double()
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        place = np.argwhere(np.ma.getmaskarray(value))[0].tolist()
        raise ValueError(
            f"{name} is masked at index {place}, but every entry is needed; give them with "
            ".filled(value), or leave those parts out"
        )
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiubO" or value is None:
            raise TypeError(f"it holds {array.dtype}" if value is not None else "it is None")
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be real numbers in a rectangular array, tensor or list ({error})"
        ) from None
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array if array.flags.writeable else np.asarray(_Unlocked(array)))


class _Unlocked:
    """A read-only array's memory without the flag, of which torch would warn.

    A mapped file or a data frame's values may be read-only, and inputs are only ever read.
    """

    def __init__(self, array: np.ndarray) -> None:
        self._array, interface = array, array.__array_interface__
        self.__array_interface__ = interface | {"data": (interface["data"][0], False)}


def finite_tensor(value: ArrayLike, name: str) -> Tensor:
    """A float64 copy of `value`, which must hold no NaN and no infinity.

    Within a solver, numbers that have no device of their own are put where the solver works.
    """
    device = None if isinstance(value, Tensor) else working_device.get()
    tensor = real_tensor(value, name).to(device, torch.float64, copy=True)
    require_finite(tensor, name)
    return tensor


def require_finite(tensor: Tensor, name: str) -> None:
    bad = ~torch.isfinite(tensor)
    if bad.any():
        where = f" at index {bad.nonzero()[0].tolist()}" if tensor.ndim else ""
        raise ValueError(f"{name} holds {tensor[bad][0].item()}{where}; give finite numbers")


def number(value: object, name: str, *, zero: bool = False) -> float:
    """`value` as a finite float above 0, or at least 0 with `zero`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (result == 0 and not zero):
        least = "at least 0" if zero else "above 0"
        raise ValueError(f"{name} must be finite and {least}, not {value!r}")
    return result


def count(value: object, name: str, *, zero: bool = False) -> int:
    """`value` as a whole number above 0, or at least 0 with `zero`."""
    result = number(value, name, zero=zero)
    if not result.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(result)
