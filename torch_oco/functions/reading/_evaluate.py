"""A plain interpreter of the graph, which autograd can follow."""

from collections.abc import Callable, Container, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_oco.functions.reading._graph import Node, ordered


def evaluate(node: Node, arguments: Sequence[Tensor], following: Container[Node] = ()) -> Tensor:
    """The value of `node` in float64. Gradients pass the "detach" nodes in `following`.

    Raises:
        ValueError: If the graph holds an opaque node that cannot be replayed.
    """
    return all_values(node, arguments, following)[node]


def all_values(
    node: Node, arguments: Sequence[Tensor], following: Container[Node] = ()
) -> dict[Node, Tensor]:
    """The values of `node` and of all that it is computed from, inputs first."""
    device = arguments[0].device
    values: dict[Node, Tensor] = {}
    for part in ordered(node):
        if part.kind == "variable":
            values[part] = arguments[part.data].double()
        elif part.kind == "constant":
            # A tensor made in inference mode cannot be saved for a backward pass.
            values[part] = (part.data.clone() if part.data.is_inference() else part.data).to(device)
        elif part in following:
            values[part] = values[part.inputs[0]]
        else:
            values[part] = apply(part, [values[source] for source in part.inputs])
    return values


def apply(node: Node, inputs: Sequence[Tensor]) -> Tensor:
    """The value of one node from the values of its inputs."""
    if node.compute is not None:
        return node.compute(*inputs)
    if node.kind == "opaque":
        raise ValueError(f"{node.data} cannot be evaluated at another point")
    if node.kind not in ("take", "scatter"):
        return _RULES[node.kind](*inputs, node.data)
    if node.data.shortcut is not None:
        value: Tensor = node.data.shortcut(*inputs)
        return value.reshape(node.shape)
    device = max((part.device for part in inputs), key=lambda device: device.type != "cpu")
    flat, index = torch.cat([part.reshape(-1).to(device) for part in inputs]), node.index.to(device)
    if node.kind == "take":
        return flat.index_select(0, index).reshape(node.shape)
    return flat.new_zeros(node.size).index_add(0, index, flat).reshape(node.shape)


def _huber(a: Tensor, delta: float) -> Tensor:
    return torch.where(a.abs() <= delta, a.square() / 2, delta * (a.abs() - delta / 2))


def _matmul(a: Tensor, b: Tensor, _: Any) -> Tensor:
    return a @ b if b.layout == torch.strided else (b.t() @ a.T).T


_RULES: dict[str, Callable[..., Tensor]] = {
    "cumsum": lambda a, _: a.cumsum(-1),
    "add": lambda a, b, _: a + b,
    "multiply": lambda a, b, _: a * b,
    "matmul": _matmul,
    "maximum": lambda a, b, _: torch.maximum(a, b),
    "abs": lambda a, _: a.abs(),
    "exp": lambda a, _: a.exp(),
    "log": lambda a, _: a.log(),
    "power": lambda a, p: a**p,
    "softplus": lambda a, _: torch.nn.functional.softplus(a, threshold=40),
    "xlogx": lambda a, _: -torch.special.entr(a),
    "huber": _huber,
    "max": lambda a, _: a.amax(-1),
    "logsumexp": lambda a, _: a.logsumexp(-1),
    "top_sum": lambda a, k: a.topk(k).values.sum(-1),
    "norm": lambda a, p: torch.linalg.vector_norm(a, p, -1),
    "eigenvalue_sum": lambda a, k: torch.linalg.eigvalsh(a)[..., -k:].sum(-1),
    "singular_sum": lambda a, k: torch.linalg.svdvals(a)[..., :k].sum(-1),
}
