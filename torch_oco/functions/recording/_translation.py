"""From one call of a torch operation to a node for each of its results."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oco.functions.reading import Builder, Node, Unread
from torch_oco.functions.recording import _linear_algebra, _losses  # noqa: F401 (they add rules)
from torch_oco.functions.recording._arithmetic import COMPARISONS
from torch_oco.functions.recording._moves import COPYING, copied
from torch_oco.functions.recording._rules import RULES, Rule, require, users_line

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


def each_tensor(value: Any, change: Callable[[Tensor], Any]) -> Any:
    """`value`, which may be a nest of lists, with `change` applied to its tensors."""
    if isinstance(value, list | tuple):
        return [each_tensor(part, change) for part in value]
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
        key: each_tensor(value, lambda tensor: operands[id(tensor)])
        for key, value in arguments.items()
        if key not in _STORAGE and key != "out"
    }
    floating = results[0].is_floating_point()
    if name in COPYING:
        require(all(t.is_floating_point() == isinstance(operands[id(t)], Node) for t in given))
        require(all(t.is_floating_point() for t in tensors_in(arguments.get("tensors"))))
        return [copied(g, operation, named, tuple(results[0].shape))]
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
            key: each_tensor(value, lambda tensor: now[id(tensor)].to(dtypes[id(tensor)]))
            for key, value in arguments.items()
        }
        for key in facts.written:
            named[key] = each_tensor(named[key], torch.clone)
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
