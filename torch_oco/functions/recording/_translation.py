"""From one call of a torch operation to a node for each of its results."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions._builder import Builder, Operand
from torch_oco.functions._graph import Entries, Indexing, Node, Shape, Unread
from torch_oco.functions.recording._rules import (
    COMPARISONS,
    RULES,
    Rule,
    fixed,
    require,
    rule,
    users_line,
    where,
)

# Arguments that say how a result is stored, not what it is.
_STORAGE = frozenset({"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"})
_ONLY_SHAPE = ("empty_like", "zeros_like", "ones_like", "full_like", "new_", "_new_zeros", "sym_")
_TAKING_SPARSE = frozenset({"mm", "mv", "addmm", "addmv", "_sparse_addmm"})
_PLAIN_COPIES = frozenset({"clone", "_to_copy", "copy"})


class Operation(NamedTuple):
    """What an operation's schema tells.

    Attributes:
        name: Without the underscore of an in-place form.
        written: The names of the arguments that it writes to.
        passive: Whether it reads no entry: it makes a view, or looks at a shape alone.
    """

    name: str
    arguments: tuple[str, ...]
    written: tuple[str, ...]
    passive: bool
    random: bool
    shapes_by_value: bool


@functools.cache
def describe(operation: Any) -> Operation:
    schema, tags = operation._schema, operation.tags
    written = tuple(a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write)
    name = schema.name.removeprefix("aten::")
    name = name.removesuffix("_") if written else name
    view = operation.is_view or torch.Tag.inplace_view in tags or name == "_unsafe_view"
    return Operation(
        name,
        tuple(argument.name for argument in schema.arguments),
        written,
        view or name.startswith(_ONLY_SHAPE) or name in ("is_same_size", "_linalg_check_errors"),
        torch.Tag.nondeterministic_seeded in tags,
        torch.Tag.dynamic_output_shape in tags,
    )


def _each_tensor(value: Any, change: Callable[[Tensor], Any]) -> Any:
    """`value`, which may be a nest of lists, with `change` applied to its tensors."""
    if isinstance(value, list | tuple):
        return [_each_tensor(part, change) for part in value]
    return change(value) if isinstance(value, Tensor) else value


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for part in value for tensor in tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def translate(
    g: Builder,
    operation: Any,
    arguments: dict[str, Any],
    operands: dict[int, Node | Tensor],
    results: Sequence[Tensor],
) -> list[Node]:
    """`operands` holds, by id, what each tensor among the `arguments` was before the call."""
    try:
        nodes = _by_rule(g, operation, arguments, operands, results)
    except (NotImplementedError, TypeError, ValueError, IndexError, AttributeError, RuntimeError):
        # A form of the operation that its rule does not cover.
        nodes = [None] * len(results)
    return [
        node or _replayed(g, operation, arguments, operands, place, result)
        for place, (node, result) in enumerate(zip(nodes, results, strict=True))
    ]


def _by_rule(
    g: Builder,
    operation: Any,
    arguments: dict[str, Any],
    operands: dict[int, Node | Tensor],
    results: Sequence[Tensor],
) -> list[Node | None]:
    name, given = describe(operation).name, tensors_in(list(arguments.values()))
    require(not any(tensor.is_complex() for tensor in (*given, *results)))
    require(name in _TAKING_SPARSE or all(tensor.layout == torch.strided for tensor in given))
    named = {
        key: _each_tensor(value, lambda tensor: operands[id(tensor)])
        for key, value in arguments.items()
        if key not in _STORAGE and key != "out"
    }
    floating = results[0].is_floating_point()
    if name in _COPYING:
        require(all(t.is_floating_point() == isinstance(operands[id(t)], Node) for t in given))
        require(all(t.is_floating_point() for t in tensors_in(arguments.get("tensors"))))
        return [_copied(g, operation, named, tuple(results[0].shape))]
    if name in COMPARISONS and results[0].dtype == torch.bool:
        rule: Rule = COMPARISONS[name]
    else:
        same = name in _PLAIN_COPIES and all(t.dtype == results[0].dtype for t in given)
        require(name in RULES and (floating or same))
        rule = RULES[name]
    first = named.pop(next(iter(named)))
    made = rule(g, first, **{"x" if key == "self" else key: v for key, v in named.items()})
    nodes = made[: len(results)] if isinstance(made, tuple) else (made,)
    return [
        node and g.broadcast(_fitting(node, result), tuple(result.shape))
        for node, result in zip(nodes, results, strict=True)
    ]


def _fitting(node: Node, result: Tensor) -> Node:
    shape = tuple(result.shape)
    pairs = zip(reversed(node.shape), reversed(shape), strict=False)
    require(all(ours in (1, theirs) for ours, theirs in pairs) and node.size <= result.numel())
    return node


def _replayed(
    g: Builder,
    operation: Any,
    arguments: dict[str, Any],
    operands: dict[int, Node | Tensor],
    place: int,
    result: Tensor,
) -> Node:
    """An opaque node that calls the operation again, in float64."""
    facts, given = describe(operation), tensors_in(list(arguments.values()))
    inputs = {key: operand for key, operand in operands.items() if isinstance(operand, Node)}
    dtypes = {id(t): torch.float64 if t.is_floating_point() else t.dtype for t in given}

    def compute(*values: Tensor) -> Tensor:
        now: dict[int, Any] = {**operands, **dict(zip(inputs, values, strict=True))}
        named = {
            key: _each_tensor(value, lambda tensor: now[id(tensor)].to(dtypes[id(tensor)]))
            for key, value in arguments.items()
        }
        for key in facts.written:
            named[key] = _each_tensor(named[key], torch.clone)
        if getattr(named.get("dtype"), "is_floating_point", False):
            named["dtype"] = torch.float64
        return results_of(facts, named, operation(**named))[place].double()

    real = not any(tensor.is_complex() for tensor in (*given, result)) and "fft" not in facts.name
    what = Unread(f"torch.{facts.name.strip('_')}", users_line())
    shape = tuple(result.shape)
    return g.opaque(what, list(inputs.values()), shape, compute if real else None, named=False)


def results_of(facts: Operation, arguments: dict[str, Any], returned: Any) -> list[Tensor]:
    """The tensors that a call returned, and any others that it wrote to."""
    results = tensors_in(returned)
    written = tensors_in([arguments.get(key) for key in facts.written])
    return results + [tensor for tensor in written if not any(tensor is r for r in results)]


# Rules for the operations that copy entries, or add them up, at constant places.
#
# Running such an operation on the entries' numbers shows where each one goes.

#: Each entry of the result is 0 or an entry of a floating argument.
_COPYING = frozenset(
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


def _copied(g: Builder, operation: Any, arguments: dict[str, Any], shape: Shape) -> Node:
    """The result of one of the `_COPYING` operations."""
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
