"""Which node each entry of memory holds. Views, and writes through them, then need no rules."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions._builder import Builder, storage_of
from torch_oco.functions._graph import Entries, Indexing, Node, Shape


class _Layout(NamedTuple):
    """Where a tensor lies in its storage, from `start` to before `stop`."""

    start: int
    stop: int
    #: The length and stride of each dimension, with those that continue one another merged.
    runs: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, tensor: Tensor) -> "_Layout":
        runs: list[tuple[int, int]] = []
        for length, stride in zip(tensor.shape, tensor.stride(), strict=True):
            if runs and length != 1 and runs[-1][1] == length * stride:
                runs[-1] = (runs[-1][0] * length, stride)
            elif length != 1:
                runs.append((length, stride))
        start = int(tensor.storage_offset())
        return cls(start, start + 1 + sum((n - 1) * stride for n, stride in runs), tuple(runs))

    def places(self) -> Entries:
        """The place in the storage of each entry, in order."""
        places = np.array([self.start])
        for length, stride in self.runs:
            places = (places[:, None] + stride * np.arange(length)).reshape(-1)
        return places

    def covers(self, other: "_Layout") -> bool:
        if self == other:
            return True
        expected = 1
        for length, stride in sorted(self.runs, key=lambda run: run[1]):
            if stride != expected:
                return False
            expected *= length
        return self.start <= other.start and other.stop <= self.stop


class Held(NamedTuple):
    """A value that depends on the variables or on chance.

    Attributes:
        precision: The eps of the narrowest arithmetic on the way to it.
        followed: Whether autograd ought to follow it back to a variable.
    """

    node: Node
    precision: float = 0.0
    followed: bool = False


class Memory:
    """For each storage, what was written where, the latest last. Everything else is constant."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._writes: dict[int, list[tuple[_Layout, Held]]] = {}
        # Keeping each storage alive keeps its identity from being reused.
        self._storages: dict[int, tuple[torch.UntypedStorage, torch.dtype]] = {}

    def holds(self, tensor: Tensor) -> bool:
        """Whether `tensor` shares its storage with something that is not constant."""
        try:
            return storage_of(tensor) in self._writes and tensor.numel() > 0
        except (RuntimeError, NotImplementedError):  # It is sparse, or wraps another tensor.
            return False

    def write(self, tensor: Tensor, value: Held) -> None:
        if not tensor.numel():
            return
        key, layout = storage_of(tensor), _Layout.of(tensor)
        self._storages.setdefault(key, (tensor.untyped_storage(), tensor.dtype))
        writes = self._writes.setdefault(key, [])
        while writes and layout.covers(writes[-1][0]):
            writes.pop()
        writes.append((layout, value))

    def read(self, tensor: Tensor) -> Held | None:
        """What `tensor` holds, or None if it is constant."""
        if not self.holds(tensor):
            return None
        key, layout = storage_of(tensor), _Layout.of(tensor)
        if tensor.dtype != self._storages[key][1] or tensor.is_neg() or tensor.is_conj():
            raise NotImplementedError("a view that reinterprets memory")
        met, covered = [], False
        for place, value in reversed(self._writes[key]):
            if place.start < layout.stop and layout.start < place.stop:
                met.append((place, value))
                if covered := place.covers(layout):
                    break
        if covered and len(met) == 1:
            place, value = met[0]
            found = value._replace(node=self._view(value.node, place, layout, tuple(tensor.shape)))
        elif met:
            found = self._patchwork(met[::-1], layout, tensor)
        else:
            return None
        return None if found.node.kind == "constant" else found

    def _view(self, node: Node, place: _Layout, layout: _Layout, shape: Shape) -> Node:
        if place == layout:
            return self._builder.reshape(node, shape)
        if len(place.runs) > 1:
            moves = Indexing((place, layout), lambda: _sources([place], layout))
            return self._builder.make("take", (node,), shape, moves)
        first = layout.start - place.start
        lengths, strides = ([run[i] for run in layout.runs] for i in (0, 1))
        moves = Indexing(
            (first, layout.runs),
            lambda: layout.places() - place.start,
            lambda value: value.contiguous().view(-1)[first:].as_strided(lengths, strides),
        )
        return self._builder.make("take", (node,), shape, moves)

    def _patchwork(self, met: list[tuple[_Layout, Held]], layout: _Layout, tensor: Tensor) -> Held:
        """A read that spans several writes, and perhaps constant entries between them."""
        sources = _sources([place for place, _ in met], layout)
        values = [value for _, value in met]
        if (unwritten := sources < 0).any():
            sources[unwritten] = sum(v.node.size for v in values) + np.arange(unwritten.sum())
            rest = tensor.detach().double().cpu().numpy().reshape(-1)[unwritten]
            values.append(Held(self._builder.node(rest)))
        # Leave out the writes of which nothing is read.
        sizes = np.array([value.node.size for value in values])
        owners = np.searchsorted(sizes.cumsum(), sources, "right")
        used = np.bincount(owners, minlength=len(values)) > 0
        sources -= (sizes * ~used).cumsum()[owners]
        values = [value for value, kept in zip(values, used, strict=True) if kept]
        node = self._builder.take([v.node for v in values], sources.reshape(tuple(tensor.shape)))
        return Held(node, max(v.precision for v in values), any(v.followed for v in values))


def _sources(writes: list[_Layout], read: _Layout) -> Entries:
    """For each entry read, its position among all the entries written, or -1."""
    table, count = np.full(read.stop - read.start, -1), 0
    for write in writes:
        places = write.places() - read.start
        inside = np.flatnonzero((places >= 0) & (places < len(table)))
        table[places[inside]] = count + inside
        count += math.prod(length for length, _ in write.runs)
    return table[read.places() - read.start]
