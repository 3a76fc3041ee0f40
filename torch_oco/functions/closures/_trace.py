"""What a closure reads besides its parameters, and whether it reads those behind torch's back.

A closure may read other data, or take other steps, each time that it is called. A reading of its
structure, and any sum over its rounds, holds only as long as it does not. A `Trace` is cheap enough
to take in every round. `holds_alias` searches the objects that the closure can reach.
"""

import enum
import gc
import itertools
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode

from torch_oco.functions.closures._stand_ins import offset_within, unwrapped, without_modes

# The ways in which values leave torch. After the second kind they can come back as tensors unseen.
_NUMBER_EXITS = frozenset({"item", "tolist", "__float__", "__int__", "__index__", "__bool__"})
_ARRAY_EXITS = frozenset({"numpy", "__array__", "__dlpack__"})
# The search for an alias ends after this many objects, and takes this many items of a container.
_MOST_OBJECTS, _MOST_ITEMS = 5000, 200
_PLAIN = (int, float, str, bytes, type(None))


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
        self._first_exit: tuple[int, int] | None = None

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
                    with without_modes():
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
        if self._first_exit is None:
            return Feedback.NONE
        numbers, stamps = self._first_exit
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
            self._first_exit = self._first_exit or (len(self._numbers), len(self._stamps))
            self._exports |= name in _ARRAY_EXITS

    def _note(self, items: Iterable[object]) -> bool:
        """Note an operation's arguments. Returns whether any depends on a variable."""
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
        if (inner := unwrapped(tensor)) is not tensor:
            return self._note([inner])
        with without_modes():
            varies = any(offset_within(tensor, v) is not None for v in self._variables)
            frozen = tensor.is_inference()
            # Without torch's count of writes no two calls look alike, so checksums decide.
            version = 0 if frozen else getattr(tensor, "_version", object())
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


def holds_alias(function: object, parameters: Sequence[Tensor]) -> bool:
    """Whether `function` can reach a NumPy array, or a tensor made from one, over a parameter."""
    with without_modes():
        spans = list(filter(None, map(_addresses, parameters)))
        storages = {z.untyped_storage() for z in parameters if _addresses(z)}
        return any(
            any(own.start < span.stop and span.start < own.stop for span in spans)
            and not (_is(item, Tensor) and item.untyped_storage() in storages)
            for item in _reachable(function)
            if (own := _addresses(item))
        )


def _is(item: object, *kinds: type) -> bool:
    """Unlike `isinstance`, this runs no code of a proxy or a mock."""
    return issubclass(type(item), kinds)


def _addresses(item: Any) -> range | None:
    """The addresses from the first entry of an array or a tensor to its last."""
    if _is(item, np.ndarray) and item.size:
        first, size, strides = item.ctypes.data, item.itemsize, item.strides
    elif _is(item, Tensor) and item.layout == torch.strided and item.numel():
        try:
            first, size = item.data_ptr(), item.element_size()
            strides = tuple(size * stride for stride in item.stride())
        except RuntimeError:  # It only wraps other tensors.
            return None
    else:
        return None
    reaches = [(n - 1) * stride for n, stride in zip(item.shape, strides, strict=True)]
    low, high = (sum(pick(reach, 0) for reach in reaches) for pick in (min, max))
    return range(first + low, first + high + size) if first else None


def _reachable(root: object) -> Iterator[Any]:
    """What `root` refers to, the nearest first."""
    waiting, seen = deque([root]), {id(root)}
    while waiting:
        yield (item := waiting.popleft())
        for part in itertools.islice(_parts(item), _MOST_ITEMS):
            if id(part) not in seen and len(seen) < _MOST_OBJECTS and not _is(part, *_PLAIN):
                seen.add(id(part))
                waiting.append(part)


def _parts(item: Any) -> Iterable[object]:
    # A player keeps NumPy views of its own.
    if _is(item, Optimizer, Tensor, ModuleType):
        return ()
    if _is(item, FunctionType):
        return () if _is_library(item) else _named_by(item)
    if _is(item, type):
        return () if _is_library(item) else [*vars(item).values(), *item.__bases__]
    if _is(item, dict):
        return list(itertools.islice(dict.values(item), _MOST_ITEMS))
    if type(item) in (list, tuple):
        return list(item[:_MOST_ITEMS])
    return () if str(type(item).__module__).startswith("torch_oco") else gc.get_referents(item)


def _is_library(item: FunctionType | type) -> bool:
    """Whether it is a library's own. A decorator's wrapper goes by the name of what it wraps."""
    return str(item.__module__).partition(".")[0] in ("torch", "torch_oco", "numpy", "builtins")


def _named_by(function: FunctionType) -> list[object]:
    """Its free variables and defaults, and the globals and modules' attributes that it names."""
    names, codes = set[str](), [function.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    found = [*gc.get_referents(*function.__closure__ or ()), vars(function)]
    found += [function.__defaults__, function.__kwdefaults__]
    found += [function.__globals__.get(name) for name in sorted(names)]
    modules = [vars(item) for item in found if _is(item, ModuleType)]
    found += [module.get(name) for module in modules for name in sorted(names)]
    return [item for item in found if item is not None]
