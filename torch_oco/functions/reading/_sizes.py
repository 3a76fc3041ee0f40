"""How large the terms of each value are before they cancel, which is what rounding follows."""

import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.functions.reading._evaluate import apply
from torch_oco.functions.reading._graph import Node

_NEAR = 1e-3


def term_sizes(values: dict[Node, Tensor]) -> dict[Node, Tensor]:
    """For each node, inputs first, a size s such that its value is off by a few eps·s."""
    sizes: dict[Node, Tensor] = {}
    for node, value in values.items():
        own = value.detach().abs() if value.layout == torch.strided else value.to_sparse_coo().abs()
        if node.inputs:
            inputs = [values[part].detach() for part in node.inputs]
            passed = _passed_on(node, own, inputs, [sizes[part] for part in node.inputs])
            own = passed if node.linear else own + passed.nan_to_num(0.0, 0.0)
        # An infinite entry is a mask, which adds no error.
        sizes[node] = own.nan_to_num(0.0, 0.0) if own.layout == torch.strided else own
    return sizes


def _passed_on(node: Node, own: Tensor, inputs: list[Tensor], sizes: list[Tensor]) -> Tensor:
    """The inputs' sizes, times a bound on the node's slopes."""
    kind, a, size = node.kind, inputs[0], sizes[0]
    if node.linear:
        return apply(node, sizes)
    if kind in ("multiply", "matmul"):
        return apply(node, [size, inputs[1].abs()]) + apply(node, [a.abs(), sizes[1]])
    # Only a piece that is the largest, or nearly, passes its error on: a mask of -1e9 does not.
    if kind == "maximum":
        near = (a - inputs[1]).abs() <= _NEAR * (size + sizes[1])
        return torch.where(near, size + sizes[1], torch.where(a > inputs[1], size, sizes[1]))
    if kind == "max":
        return size.where(a + _NEAR * size >= a.amax(-1, keepdim=True), 0.0).amax(-1)
    if kind == "logsumexp":
        return (a.softmax(-1) * size).sum(-1)
    if kind in ("top_sum", "norm"):
        return apply(node, sizes)
    if kind in ("exp", "log"):
        return size * own if kind == "exp" else size / a.abs()
    if kind == "power":
        passed = size * abs(node.data) * own / a.abs()
        if not 0 < node.data < 1:
            return passed
        # However steep a root is, an error of e in its input moves it by at most the root of e.
        return passed.minimum((rounding(0) * size) ** node.data / rounding(0))
    if kind == "xlogx":
        return size * (1 + a.log().abs())
    if kind == "huber":
        return size * a.abs().clamp(max=node.data)
    if kind in ("abs", "softplus"):
        return size
    if node.is_unread(">", ">=", "==", "!=", "not"):
        return torch.zeros_like(own)
    if node.is_unread("where"):
        return apply(node, [a, *sizes[1:]])
    # Nothing is known of the slopes. Take those of a norm, or 1.
    if kind == "support":
        slopes = (own / a.abs().amax(-1)).nan_to_num(1.0, 1.0).clamp(min=1)
        shortfall: Tensor = node.data.shortfall(a)
        return size.amax(-1) * slopes + shortfall / rounding(0)
    parts = [s if s.shape == own.shape else s.to_dense().max() for s in sizes if s.numel()]
    return sum(parts, torch.zeros_like(own))
