"""What one call of a closure did, noted cheaply enough to do in every round.

A closure may read other data, or take other steps, each time that it is called. A reading of its
structure, and any sum over its rounds, holds only as long as it does not.
"""

import enum
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_oco.search.rounds._standing import offset_within

# The ways in which values leave torch. After the second kind they can come back as tensors unseen.
_NUMBER_EXITS = frozenset({"item", "tolist", "__float__", "__int__", "__index__", "__bool__"})
_ARRAY_EXITS = frozenset({"numpy", "__array__", "__dlpack__"})


class Feedback(enum.IntEnum):
    """How likely it is that what looks like new data was computed from the variables."""

    NONE, POSSIBLE, LIKELY = range(3)


class Trace(TorchFunctionMode):
    """Notes the operations run under it, and the data that they read besides `variables`.

    Attributes:
        steps: The operations, in order.
        dtypes: Those of the results that depend on a variable.
    """

    def __init__(self, variables: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[Callable[..., Any]] = []
        self.dtypes: set[torch.dtype] = set()
        self._variables = variables
        # For each tensor met, whether it depends on a variable. `_held` keeps the ids apart.
        self._varies = dict.fromkeys(map(id, variables), True)
        self._held: list[Tensor] = []
        self._arrays: list[Any] = []
        self._stamps: list[object] = []
        self._numbers: list[float | str] = []
        # Numbers that .item() and the like took from the variables, which are no data.
        self._read_out: dict[int, float] = {}
        self._fed_back = self._copies = self._exports = False
        # How many numbers and stamps there were when a variable's value first left torch.
        self._exit: tuple[int, int] | None = None

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        self.steps.append(func)
        varies = self._note(args)
        if kwargs:
            varies |= self._note(kwargs.values())
        if self._copies:
            args = _usable(args)
        result = func(*args, **kwargs) if kwargs else func(*args)
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor):
                self._varies[id(part)] = varies
                self._held.append(part)
                if varies:
                    # Any mode beneath this one would be asked, as for an operation.
                    with torch._C.DisableTorchFunction():
                        self.dtypes.add(part.dtype)
            elif varies and type(part) is float:
                self._read_out[id(part)] = part
        if varies and not isinstance(result, Tensor):
            self._note_exit(getattr(func, "__name__", ""))
        return result

    def run(self, function: Callable[[], Tensor]) -> Tensor:
        with self:
            value = function()
        self._held.clear()
        return value

    def same_as(self, other: "Trace") -> bool:
        """Whether both took the same steps on the very same data, as far as torch has noticed."""
        own = (self.steps, self._numbers, self._stamps)
        return own == (other.steps, other._numbers, other._stamps)

    def feedback_since(self, other: "Trace") -> Feedback:
        """Whether the data that differ from `other`'s may be values taken out of the variables."""
        if self._exit is None:
            return Feedback.NONE
        numbers, stamps = self._exit
        if self._fed_back or self._numbers[numbers:] != other._numbers[numbers:]:
            return Feedback.LIKELY
        if self._stamps[stamps:] == other._stamps[stamps:]:
            return Feedback.NONE
        return Feedback.LIKELY if self._exports else Feedback.POSSIBLE

    def checksum(self) -> int:
        """A checksum of the steps, and of what the data hold now."""
        names = [getattr(step, "__name__", "") for step in self.steps]
        total = zlib.crc32(repr((names, self._numbers)).encode())
        for array in self._arrays:
            for part in _contents(array):
                total = zlib.crc32(part, total)
        return total

    def _note_exit(self, name: str) -> None:
        if name in _NUMBER_EXITS or name in _ARRAY_EXITS:
            self._exit = self._exit or (len(self._numbers), len(self._stamps))
            self._exports |= name in _ARRAY_EXITS

    def _note(self, items: Iterable[object]) -> bool:
        varies = False
        for item in items:
            if isinstance(item, Tensor):
                known = self._varies.get(id(item))
                varies |= self._meet(item) if known is None else known
            elif isinstance(item, int | float | np.number):
                if id(item) in self._read_out:
                    self._fed_back = True
                else:
                    self._numbers.append(float(item))
            elif isinstance(item, str):
                self._numbers.append(item)
            elif isinstance(item, list | tuple):
                varies |= self._note(item)
            elif isinstance(item, slice):
                self._note((item.start, item.stop, item.step))
            elif isinstance(item, np.ndarray) and item.dtype.kind in "fiub":
                self._arrays.append(item)
                self._stamps.append(id(item))
        return varies

    def _meet(self, tensor: Tensor) -> bool:
        """Note a tensor from outside. Returns whether it is a variable under another name."""
        if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            return self._note([torch._C._functorch.get_unwrapped(tensor)])
        with torch._C.DisableTorchFunction():
            varies = any(offset_within(tensor, v) is not None for v in self._variables)
            frozen = tensor.is_inference()
            version = 0 if frozen else tensor._version
        self._varies[id(tensor)] = varies
        self._copies |= frozen
        if varies:
            self._held.append(tensor)
        else:
            self._arrays.append(tensor)
            self._stamps.append((id(tensor), version))
        return varies


def _usable(value: Any) -> Any:
    """`value`, with a copy for each tensor made in inference mode, which autograd cannot use."""
    if type(value) in (list, tuple):
        return type(value)(map(_usable, value))
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def _contents(array: Any) -> list[Any]:
    if isinstance(array, np.ndarray):
        return [np.ascontiguousarray(array)]
    parts = [array.detach()]
    if array.layout != torch.strided:
        entries = parts[0].to_sparse_coo().coalesce()
        parts = [entries.indices(), entries.values()]
    return [_bytes_of(part.cpu().flatten()) for part in parts]


def _bytes_of(flat: Tensor) -> Any:
    if flat.stride(0) != 1 or flat.is_neg() or flat.is_conj():
        flat = flat.clone(memory_format=torch.contiguous_format)
    # Unlike .numpy(), this leaves the user's tensor resizable.
    return np.from_dlpack(flat.view(torch.uint8))
