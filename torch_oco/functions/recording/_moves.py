"""Rules for the operations that copy entries, or add them up, at constant places.

Running such an operation on the entries' numbers shows where each one goes.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions.reading import Builder, Entries, Indexing, Node, Operand, Shape
from torch_oco.functions.recording._arithmetic import where
from torch_oco.functions.recording._rules import RULES, fixed, require, rule

#: Each entry of the result is 0 or an entry of a floating argument.
COPYING = frozenset(
    {
        "_unsafe_index",
        "block_diag",
        "cat",
        "diag_embed",
        "diagonal_backward",
        "diagonal_copy",
        "diagonal_scatter",
        "embedding",
        "flip",
        "gather",
        "im2col",
        "index",
        "index_select",
        "masked_scatter",
        "masked_select",
        "reflection_pad1d",
        "reflection_pad2d",
        "repeat",
        "replication_pad1d",
        "replication_pad2d",
        "roll",
        "rot90",
        "select_backward",
        "select_scatter",
        "slice_backward",
        "slice_scatter",
        "stack",
        "take",
        "tril",
        "triu",
        "upsample_nearest1d",
        "upsample_nearest2d",
    }
)
_MAY_PAD = ("diag", "backward", "tri", "im2col")

RULES.update(
    clone=lambda g, x: x,
    _to_copy=lambda g, x: x,
    lift_fresh_copy=lambda g, x: x,
    copy=lambda g, x, src: g.node(src),
    fill=lambda g, x, value: g.node(value),
    zero=lambda g, x: g.node(0),
)


def copied(g: Builder, operation: Any, arguments: dict[str, Any], shape: Shape) -> Node:
    """The result of one of the `COPYING` operations."""
    inputs: list[Node] = []

    def describe(value: Any) -> Hashable:
        if isinstance(value, list | tuple):
            return tuple(map(describe, value))
        if isinstance(value, Node):
            inputs.append(value)
        elif isinstance(value, Tensor):
            return (value.dtype, value.shape, value.cpu().numpy().tobytes())
        return value  # type: ignore[no-any-return]

    key = (operation, describe(list(arguments.values())))
    if any(word in operation.__name__ for word in _MAY_PAD):
        inputs.append(g.node(0))

    def positions() -> Entries:
        count = 0

        def number(value: Any) -> Any:
            nonlocal count
            if isinstance(value, list | tuple):
                return [number(part) for part in value]
            if not isinstance(value, Node):
                return value.cpu() if isinstance(value, Tensor) else value
            count += value.size
            return _numbers(value.shape, count - value.size + 1)

        moved = operation(**{name: number(value) for name, value in arguments.items()}).numpy()
        return np.where(moved > 0, moved - 1, count)

    return g.make("take", inputs, shape, Indexing(key, positions))


def _numbers(shape: Shape, first: int = 0) -> Tensor:
    count = int(np.prod(shape))
    return torch.from_numpy(np.arange(first, first + count, dtype=np.float64).reshape(shape))


@rule("constant_pad_nd")
def _pad(g: Builder, x: Node, pad: Sequence[int], value: float = 0) -> Node:
    positions = torch.constant_pad_nd(_numbers(x.shape), pad, x.size)
    return g.take([x, g.node(value)], positions.long().numpy())


def _put(g: Builder, x: Node, places: Tensor, values: Operand, accumulate: bool) -> Node:
    """`x` with `values` written or added at the flat `places`."""
    targets = places.long().numpy()
    source = g.broadcast(values, targets.shape)
    if accumulate:
        return g.add(x, g.scatter(source, targets, x.shape))
    # Which of several values for one place survives is not defined.
    require(g.node(values).size == 1 or len(np.unique(targets)) == targets.size)
    positions = np.arange(x.size)
    positions[targets.reshape(-1)] = x.size + np.arange(targets.size)
    return g.take([x, source], positions.reshape(x.shape))


def _constant(index: Any) -> Tensor:
    return torch.from_numpy(fixed(index))


@rule("index_put", "_index_put_impl")
def _index_put(
    g: Builder, x: Node, indices: Any, values: Node, accumulate: bool = False, unsafe: bool = False
) -> Node:
    mask = indices[0]
    if isinstance(mask, Node) and mask.is_unread(">", ">=", "==", "!=", "not"):
        require(len(indices) == 1 and mask.shape == x.shape and not values.shape and not accumulate)
        return where(g, mask, values, x)
    chosen = [None if index is None else _constant(index) for index in indices]
    return _put(g, x, torch.ops.aten.index(_numbers(x.shape), chosen), values, accumulate)


def _selected(x: Node, dim: int, index: Tensor) -> Tensor:
    return _numbers(x.shape).index_select(dim, _constant(index))


RULES.update(
    index_add=lambda g, x, dim, index, source, alpha=1: _put(
        g, x, _selected(x, dim, index), g.multiply(source, alpha), True
    ),
    index_copy=lambda g, x, dim, index, source: _put(g, x, _selected(x, dim, index), source, False),
    index_fill=lambda g, x, dim, index, value: _put(g, x, _selected(x, dim, index), value, False),
)


@rule("scatter")
def _scatter(
    g: Builder,
    x: Node,
    dim: int,
    index: Tensor,
    src: Any = None,
    value: Any = None,
    reduce: Any = None,
) -> Node:
    require(reduce in (None, "add"))
    places = _numbers(x.shape).gather(dim, _constant(index))
    if src is not None:
        value = g.take([src], _numbers(src.shape)[tuple(map(slice, places.shape))].long().numpy())
    return _put(g, x, places, value, reduce is not None)


@rule("scatter_add")
def _scatter_add(g: Builder, x: Node, dim: int, index: Tensor, src: Node) -> Node:
    return _scatter(g, x, dim, index, src, reduce="add")


@rule("scatter_reduce")
def _scatter_reduce(
    g: Builder, x: Node, dim: int, index: Tensor, src: Node, reduce: str, include_self: bool = True
) -> Node:
    require(reduce in ("sum", "mean"))
    counts = fixed(
        _scatter_add(g, g.node(np.zeros(x.shape)), dim, index, g.node(np.ones(src.shape)))
    )
    kept = (counts == 0) | include_self
    total = _scatter_add(g, g.choose(kept, x, 0), dim, index, src)
    return g.divide(total, counts + kept) if reduce == "mean" else total


def _windows(
    g: Builder, x: Node, size: Any, stride: Any, padding: Any, dilation: Any
) -> tuple[Entries, list[Node]]:
    """Positions in `x` and a padding 0, shaped (..., *places, *window), and those two nodes."""
    count = len(size)
    stride, padding, dilation = (list(v) * (count // len(v)) for v in (stride, padding, dilation))
    pad = [width for width in reversed(padding) for _ in (0, 1)]
    numbers = torch.constant_pad_nd(_numbers(x.shape), pad, x.size)
    for d in range(count):
        span = (size[d] - 1) * dilation[d] + 1
        numbers = numbers.unfold(len(x.shape) - count + d, span, stride[d])[..., :: dilation[d]]
    return numbers.long().numpy(), [x, g.node(0)] if any(padding) else [x]


@rule("convolution")
def _convolution(
    g: Builder,
    x: Node,
    weight: Node,
    bias: Node | None,
    stride: Any,
    padding: Any,
    dilation: Any,
    transposed: bool,
    output_padding: Any,
    groups: int,
) -> Node:
    count, filters = len(weight.shape) - 2, weight.shape[0]
    require(not transposed and groups == 1 and x.size * weight.size // filters <= 1 << 24)
    positions, inputs = _windows(g, x, weight.shape[2:], stride, padding, dilation)
    positions = np.moveaxis(positions, 1, count + 1)
    patches = g.take(inputs, positions.reshape(-1, weight.size // filters))
    product = g.matmul(patches, g.permute(g.reshape(weight, (filters, patches.shape[1])), (1, 0)))
    result = g.reshape(g.add(product, bias or 0), (*positions.shape[: count + 1], filters))
    return g.permute(result, (0, count + 1, *range(1, count + 1)))


@rule("avg_pool2d")
def _average_pool(
    g: Builder, x: Node, kernel_size: Any, stride: Any = (), padding: Any = (0,), **options: Any
) -> Node:
    require(not options.get("ceil_mode") and not options.get("divisor_override"))
    require(options.get("count_include_pad", True))
    size = list(kernel_size) * (2 // len(kernel_size))
    positions, inputs = _windows(g, x, size, stride or size, padding, [1])
    return g.mean(g.take(inputs, positions), (-2, -1))
