"""Makes nodes. Equal expressions become one node, so patterns can compare them by identity."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions._atoms import KINDS
from torch_oco.functions._graph import (
    Entries,
    Indexing,
    Node,
    Shape,
    Unread,
    apply,
)

#: A node, or a number, NumPy array or tensor that stands for a constant.
Operand = Any
Dims = int | Sequence[int] | None

# Constants and indices up to this size are told apart by their contents, and so are copied.
_SMALL = 512


def storage_of(tensor: Tensor) -> int:
    """What a dense tensor and all its views have in common, for as long as one of them lives."""
    return int(tensor.untyped_storage()._cdata)


class Builder:
    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        # The constants that share the user's memory: each one's key, and the tensor that it names.
        self._borrowed: dict[int, list[tuple[Hashable, Tensor]]] = {}

    def node(self, value: Operand) -> Node:
        """`value`, as a constant if it is not yet a node."""
        if isinstance(value, Node):
            return value
        if isinstance(value, Tensor):
            if value.layout != torch.strided:
                return Node("constant", (), tuple(value.shape), value.detach().double())
            if value.numel() > _SMALL:
                return self._borrow(value)
            value = value.detach().double().cpu().numpy()
        entries = np.array(value, dtype=np.float64)
        key = (entries.shape, entries.tobytes()) if entries.size <= _SMALL else object()
        if key not in self._nodes:
            self._nodes[key] = Node("constant", (), entries.shape, torch.from_numpy(entries))
        return self._nodes[key]

    def _borrow(self, tensor: Tensor) -> Node:
        key = (tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype)
        if key not in self._nodes:
            self._nodes[key] = Node("constant", (), tuple(tensor.shape), tensor.detach().double())
            self._borrowed.setdefault(storage_of(tensor), []).append((key, tensor))
        return self._nodes[key]

    def release(self, tensor: Tensor) -> None:
        """Copy the constants that share the memory of `tensor`, which is about to be written."""
        for key, _ in self._borrowed.pop(storage_of(tensor), ()):
            node = self._nodes.pop(key)
            node.data = node.data.clone()

    def make(
        self,
        kind: str,
        inputs: Sequence[Node],
        shape: Sequence[int],
        data: Any = None,
        compute: Callable[..., Tensor] | None = None,
    ) -> Node:
        detail = data.key if isinstance(data, Indexing) else object() if compute else data
        key = (kind, tuple(inputs), tuple(shape), detail)
        if key not in self._nodes:
            node = Node(kind, tuple(inputs), tuple(shape), data, compute)
            if all(part.kind == "constant" for part in inputs):
                node = self.node(apply(node, [part.data for part in inputs]))
            self._nodes[key] = node
        return self._nodes[key]

    def opaque(
        self,
        what: Unread,
        inputs: Sequence[Operand],
        shape: Sequence[int],
        compute: Callable[..., Tensor] | None,
        *,
        named: bool = True,
    ) -> Node:
        """A node that is not read. Unless `named`, its name does not tell all that it does."""
        parts = tuple(map(self.node, inputs))
        key = (what.name, parts) if named else object()
        if key not in self._nodes:
            self._nodes[key] = Node("opaque", parts, tuple(shape), what, compute)
        return self._nodes[key]

    # Arithmetic.

    def _pair(self, kind: str, a: Node, b: Node) -> Node:
        shape = a.shape if a.shape == b.shape else np.broadcast_shapes(a.shape, b.shape)
        return self.make(kind, (a, b) if a.serial < b.serial else (b, a), shape)

    def add(self, first: Operand, *others: Operand) -> Node:
        total = self.node(first)
        for other in map(self.node, others):
            if _is_number(total, 0):
                total = other
            elif not _is_number(other, 0):
                total = self._pair("add", total, other)
        return total

    def multiply(self, left: Operand, right: Operand) -> Node:
        a, b = self.node(left), self.node(right)
        if _is_number(a, 1) or _is_number(b, 1):
            return b if _is_number(a, 1) else a
        return self.power(a, 2) if a is b else self._pair("multiply", a, b)

    def negate(self, a: Operand) -> Node:
        return self.multiply(a, -1.0)

    def subtract(self, a: Operand, b: Operand) -> Node:
        return self.add(a, self.negate(b))

    def divide(self, a: Operand, b: Operand) -> Node:
        return self.multiply(a, self.power(b, -1))

    def maximum(self, a: Operand, b: Operand) -> Node:
        return self._pair("maximum", self.node(a), self.node(b))

    def minimum(self, a: Operand, b: Operand) -> Node:
        return self.negate(self.maximum(self.negate(a), self.negate(b)))

    def power(self, a: Operand, exponent: float) -> Node:
        if exponent == 0:
            return self.node(np.ones(self.node(a).shape))
        return self.node(a) if exponent == 1 else self.atom("power", a, float(exponent))

    def atom(self, kind: str, operand: Operand, data: Any = None) -> Node:
        """A function of one input."""
        a = self.node(operand)
        return self.make(kind, (a,), a.shape[: len(a.shape) - KINDS[kind].dims], data)

    def norm(self, a: Node, order: float) -> Node:
        if 1 < order < math.inf:
            return self.atom("norm", a, float(order))
        sizes = self.atom("abs", a)
        if order == math.inf:
            return self.atom("max", sizes)
        return self.power(self.sum(self.power(sizes, order), -1), 1 / order)

    def matmul(self, a: Node, b: Node) -> Node:
        shape = (*a.shape[:-1], b.shape[-1])
        if shape[-2:] == (1, 1) and "constant" not in (a.kind, b.kind):
            # An inner product, in which the patterns look for squares and entropies.
            flat = (*a.shape[:-2], a.shape[-1])
            products = self.multiply(self.reshape(a, flat), self.reshape(b, flat))
            return self.reshape(self.sum(products, -1), shape)
        return self.make("matmul", (a, b), shape)

    # Moving entries about.

    def reshape(self, a: Node, shape: Sequence[int]) -> Node:
        if a.kind == "take" and a.data.key == "reshape":
            a = a.inputs[0]
        if a.shape == tuple(shape):
            return a
        size = a.size
        return self.make("take", (a,), shape, Indexing("reshape", lambda: np.arange(size), _same))

    def permute(self, a: Node, order: Sequence[int]) -> Node:
        shape = [a.shape[d] for d in order]
        long = [d for d in order if a.shape[d] != 1]
        if long == sorted(long):
            return self.reshape(a, shape)
        moves = Indexing(
            ("permute", *order),
            lambda: _numbered(a).transpose(order),
            lambda value: value.permute(*order),
        )
        return self.make("take", (a,), shape, moves)

    def broadcast(self, operand: Operand, shape: Shape) -> Node:
        a = self.node(operand)
        if a.size == math.prod(shape):
            return self.reshape(a, shape)
        moves = Indexing(
            "broadcast",
            lambda: np.broadcast_to(_numbered(a), shape),
            lambda value: value.expand(shape),
        )
        return self.make("take", (a,), shape, moves)

    def take(self, inputs: Sequence[Node], positions: Entries) -> Node:
        """The entries at `positions`, and in its shape, of the flattened inputs end to end."""
        if len(inputs) == 1 and _in_order(positions, inputs[0].size):
            return self.reshape(inputs[0], positions.shape)
        return self.make("take", inputs, positions.shape, _listed(positions))

    def scatter(self, a: Node, positions: Entries, shape: Shape) -> Node:
        if _in_order(positions, math.prod(shape)):
            return self.reshape(a, shape)
        return self.make("scatter", (a,), shape, _listed(positions))

    def choose(self, mask: Entries, left: Operand, right: Operand) -> Node:
        """`left` where the constant `mask` holds, and `right` elsewhere."""
        a, b = self.node(left), self.node(right)
        if mask.all() or not mask.any():
            shape = np.broadcast_shapes(mask.shape, a.shape, b.shape)
            return self.broadcast(a if mask.all() else b, shape)
        return self.take((a, b), np.where(mask, _numbered(a), a.size + _numbered(b)))

    def stack(self, left: Operand, right: Operand) -> Node:
        """The two, broadcast, side by side in a new last dimension."""
        a, b = self.node(left), self.node(right)
        pair = np.broadcast_arrays(_numbered(a), a.size + _numbered(b))
        return self.take((a, b), np.stack(pair, -1))

    def sum(self, a: Node, dims: Dims = None, keepdim: bool = False) -> Node:
        summed = dimensions(a, dims)
        kept, shape = _reduced(a, summed, True), _reduced(a, summed, keepdim)
        if math.prod(kept) == a.size:
            return self.reshape(a, shape)
        moves = Indexing(
            ("sum", summed),
            lambda: np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), a.shape),
            lambda value: value.sum(summed),
        )
        return self.make("scatter", (a,), shape, moves)

    def mean(self, a: Node, dims: Dims = None, keepdim: bool = False) -> Node:
        total = self.sum(a, dims, keepdim)
        return self.multiply(total, total.size / a.size)

    def reduce(self, a: Node, dims: Dims, keepdim: bool, last: Callable[[Node], Node]) -> Node:
        """Apply over `dims` what `last` does over the last dimension."""
        chosen = dimensions(a, dims)
        others = [d for d in range(len(a.shape)) if d not in chosen]
        rows = (*(a.shape[d] for d in others), math.prod(a.shape[d] for d in chosen))
        result = last(self.reshape(self.permute(a, [*others, *chosen]), rows))
        return self.reshape(result, _reduced(a, chosen, keepdim))

    def along(self, a: Node, dim: int, last: Callable[[Node], Node]) -> Node:
        """Apply along `dim` what `last` does along the last dimension, which it keeps."""
        order = list(range(len(a.shape)))
        order[dim], order[-1] = order[-1], order[dim]
        return self.permute(last(self.permute(a, order)), order)


def dimensions(a: Node, dims: Dims) -> tuple[int, ...]:
    """Sorted and from 0. As in torch, naming none means all."""
    listed = [dims] if isinstance(dims, int) else dims or range(len(a.shape))
    return tuple(sorted(d % len(a.shape) for d in listed)) if a.shape else ()


def _reduced(a: Node, dims: tuple[int, ...], keepdim: bool) -> Shape:
    return tuple(1 if d in dims else n for d, n in enumerate(a.shape) if keepdim or d not in dims)


def _numbered(a: Node) -> Entries:
    return np.arange(a.size).reshape(a.shape)


def _in_order(positions: Entries, size: int) -> bool:
    return bool(positions.size == size and (positions.reshape(-1) == np.arange(size)).all())


def _listed(positions: Entries) -> Indexing:
    return Indexing(
        positions.tobytes() if positions.size <= _SMALL else object(), lambda: positions
    )


def _is_number(a: Node, number: float) -> bool:
    return a.kind == "constant" and not a.shape and a.data.item() == number


def _same(value: Tensor) -> Tensor:
    return value
