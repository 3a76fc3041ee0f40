"""A convex function split into a smooth part and its kinks.

At a kink no single gradient is small, so none shows that a point is near the minimum. A lasso, a
hinge or a group norm has the form g(u) = h(u) + Σ c·max over w in D of w·a(u), with h smooth, c ≥ 0
and a affine. Any choice of each w then gives a smooth function below g, and so an ε-subgradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.functions import Reading, evaluate, gradients, leaves, ordered
from torch_oco.functions._graph import Node
from torch_oco.maps import Ball, Box, EuclideanSimplex, MirrorMap


class Kink(NamedTuple):
    """Σ weights·max of w·`argument(u)`, with one w in `slopes` for each row of the argument."""

    node: Node
    slopes: MirrorMap
    weights: Tensor

    def argument(self, point: Tensor) -> Tensor:
        parts = [evaluate(part, [point]) for part in self.node.inputs]
        # An abs or a maximum has one argument in each input, and a max or a norm a row of them.
        elementwise = self.node.kind in ("abs", "maximum")
        rows = torch.stack(torch.broadcast_tensors(*parts), -1) if elementwise else parts[0]
        return rows.where(self.weights > 0, 0.0)

    def pull(self, duals: Tensor, point: Tensor) -> Tensor:
        """The gradient of Σ duals·argument."""
        with torch.enable_grad():
            (leaf,) = leaves([point])
            return gradients((duals * self.argument(leaf)).sum(), [leaf])[0]


class Linearisation(NamedTuple):
    """g(v) ≥ value - slack + gradient·(v - point) for all v. Its terms add up to `size`."""

    point: Tensor
    value: float
    gradient: Tensor
    slack: float
    size: float


class Split:
    """g as h and its `kinks`. Make one with `split`."""

    def __init__(self, reading: Reading, rest: Node, kinks: list[Kink]) -> None:
        self._reading, self._rest, self.kinks = reading, rest, kinks

    def smooth_gradient(self, point: Tensor) -> Tensor:
        with torch.enable_grad():
            (leaf,) = leaves([point])
            zeros = [point.new_zeros(kink.node.shape) for kink in self.kinks]
            return gradients(evaluate(self._rest, [leaf, *zeros]).sum(), [leaf])[0]

    def linearised(self, point: Tensor, choices: Sequence[Tensor]) -> Linearisation:
        """The tangent at `point` of the function that these choices of w give."""
        gradient, slack = self.smooth_gradient(point), 0.0
        for kink, choice in zip(self.kinks, choices, strict=True):
            choice, rows = kink.slopes.project(choice), kink.argument(point)
            gradient = gradient + kink.pull(kink.weights * choice, point)
            shortfalls = kink.slopes.support(rows) - (choice * rows).sum(-1)
            slack += float((kink.weights[..., 0] * shortfalls).abs().sum())
        value = self._reading.evaluate(point)
        size = float(self._reading.scale([point], value).sum())
        return Linearisation(point, float(value), gradient, slack, size)


def split(reading: Reading, point: Tensor) -> Split | None:
    """The split of a proved convex function of one tensor. None if it has not that form."""
    nodes = ordered(reading.output)
    kinked = [node for node in nodes if node.kinked and not _squared(node, nodes)]
    sets = [_slopes(node) for node in kinked]
    if not kinked or None in sets or not all(part.affine for k in kinked for part in k.inputs):
        return None
    # In the rest of the graph each kink becomes a further argument, which must enter linearly.
    new = {node: Node("variable", (), node.shape, 1 + i, uses=1) for i, node in enumerate(kinked)}
    for node in nodes:
        if node not in new and any(part in new for part in node.inputs):
            if not node.linear:
                return None
            inputs = tuple(new.get(part, part) for part in node.inputs)
            new[node] = Node(node.kind, inputs, node.shape, node.data, node.compute)
    with torch.enable_grad():
        values = leaves([point.new_zeros(node.shape) for node in kinked])
        weights = gradients(evaluate(new[reading.output], [point, *values]).sum(), values)
    if not all(((c >= 0) & (c < torch.inf)).all() for c in weights):
        return None
    found = zip(kinked, sets, weights, strict=True)
    kinks = [Kink(node, slopes, c[..., None]) for node, slopes, c in found if slopes]
    # A mask's -inf would leave the solver standing still, where the player can move.
    if not all(kink.argument(point).isfinite().all() for kink in kinks):
        return None
    return Split(reading, new[reading.output], kinks)


def _squared(node: Node, nodes: Sequence[Node]) -> bool:
    """Whether it is a length that is only ever squared, which is smooth."""
    if not (node.kind == "abs" or (node.kind == "norm" and node.data == 2)):
        return False
    users = [user for user in nodes if node in user.inputs]
    squares = all(user.kind == "power" and user.data == 2 for user in users)
    return bool(users) and squares and node.inputs[0].affine


def _slopes(node: Node) -> MirrorMap | None:
    """The set whose support function the node is."""
    if node.kind in ("maximum", "max"):
        return EuclideanSimplex()
    if node.kind == "norm" and node.data == 2:
        return Ball()
    return Box(-1, 1) if node.kind == "abs" else None
