"""Whether a closure holds a parameter's memory under a name that torch does not follow."""

import gc
import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

# The walk ends after this many objects, and takes this many from any one, which may be a data set.
_MOST_OBJECTS, _MOST_ITEMS = 5000, 200
_PLAIN = (int, float, str, bytes, type(None))


def holds_alias(function: object, parameters: Sequence[Tensor]) -> bool:
    """Whether `function` can reach a NumPy array, or a tensor made from one, over a parameter."""
    with torch._C.DisableTorchFunction():
        spans = list(filter(None, map(_span, parameters)))
        storages = {z.untyped_storage() for z in parameters if _span(z)}
        return any(
            any(own.start < span.stop and span.start < own.stop for span in spans)
            and not (_is(item, Tensor) and item.untyped_storage() in storages)
            for item in _reachable(function)
            if (own := _span(item))
        )


def _is(item: object, *kinds: type) -> bool:
    """Unlike `isinstance`, this runs no code of a proxy or a mock."""
    return issubclass(type(item), kinds)


def _span(item: Any) -> range | None:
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
