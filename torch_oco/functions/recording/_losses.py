"""Rules for those losses of torch.nn.functional that are single operations."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions.reading import Builder, Node, Unread
from torch_oco.functions.recording._rules import fixed, require, rule, users_line

_NONE, _MEAN = 0, 1


def _reduced(g: Builder, losses: Node, reduction: int, weight: Node | None = None) -> Node:
    losses = g.multiply(losses, weight or 1)
    return losses if reduction == _NONE else g.mean(losses) if reduction == _MEAN else g.sum(losses)


@rule("mse_loss")
def _squared(g: Builder, x: Node, target: Node, reduction: int = _MEAN) -> Node:
    return _reduced(g, g.power(g.subtract(x, target), 2), reduction)


@rule("huber_loss")
def _huber(g: Builder, x: Node, target: Node, reduction: int = _MEAN, delta: float = 1.0) -> Node:
    return _reduced(g, g.atom("huber", g.subtract(x, target), float(delta)), reduction)


@rule("smooth_l1_loss")
def _smooth(g: Builder, x: Node, target: Node, reduction: int = _MEAN, beta: float = 1.0) -> Node:
    if beta == 0:
        return _reduced(g, g.atom("abs", g.subtract(x, target)), reduction)
    return g.divide(_huber(g, x, target, reduction, beta), beta)


@rule("soft_margin_loss")
def _soft_margin(g: Builder, x: Node, target: Node, reduction: int = _MEAN) -> Node:
    return _reduced(g, g.atom("softplus", g.negate(g.multiply(x, target))), reduction)


@rule("binary_cross_entropy_with_logits")
def _logistic(
    g: Builder,
    x: Node,
    target: Node,
    weight: Node | None = None,
    pos_weight: Node | None = None,
    reduction: int = _MEAN,
) -> Node:
    if pos_weight is None:
        losses = g.subtract(g.atom("softplus", x), g.multiply(target, x))
    else:
        scale = g.add(1, g.multiply(target, g.subtract(pos_weight, 1)))
        curved = g.multiply(scale, g.atom("softplus", g.negate(x)))
        losses = g.add(curved, g.multiply(g.subtract(1, target), x))
    return _reduced(g, losses, reduction, weight)


@rule("binary_cross_entropy")
def _binary_cross_entropy(
    g: Builder, x: Node, target: Node, weight: Node | None = None, reduction: int = _MEAN
) -> Node:
    # Torch caps the logarithms and their slopes. The rewriting decides whether that can matter.
    what = Unread("binary_cross_entropy", users_line())
    require(x.kind != "constant")
    x = g.opaque(what, [x], x.shape, torch.clone)

    def term(share: Node, chance: Node) -> Node:
        log = g.atom("log", chance)
        return g.multiply(
            share, g.choose(fixed(share) != 0, log, 0) if share.kind == "constant" else log
        )

    likelihood = g.add(term(target, x), term(g.subtract(1, target), g.subtract(1, x)))
    return _reduced(g, g.negate(likelihood), reduction, weight)


def _of_labels(g: Builder, x: Node, labels: Any) -> Node:
    """The entries of `x`, whose classes lie along its second dimension, that the labels name."""
    numbers = np.arange(x.size).reshape(x.shape if len(x.shape) > 1 else (1, -1))
    chosen = labels.reshape(numbers.shape[0], 1, *numbers.shape[2:])
    return g.take([x], np.take_along_axis(numbers, chosen, 1).reshape(labels.shape))


@rule("nll_loss_forward", "nll_loss2d_forward")
def _negative_likelihood(
    g: Builder, x: Node, target: Tensor, weight: Node | None, reduction: int, ignore_index: int
) -> tuple[Node, Node]:
    require(isinstance(target, Tensor))
    counted = fixed(target) != ignore_index
    labels = np.where(counted, fixed(target), 0).astype(np.int64)
    weights = counted * (1.0 if weight is None else fixed(weight)[labels])
    losses = g.multiply(g.choose(counted, _of_labels(g, x, labels), 0), -weights)
    if reduction == _NONE:
        return losses, g.node(0 if len(x.shape) > 1 else weights.sum())
    return g.divide(g.sum(losses), weights.sum() if reduction == _MEAN else 1), g.node(
        weights.sum()
    )


@rule("multi_margin_loss")
def _multi_margin(
    g: Builder,
    x: Node,
    target: Tensor,
    p: float = 1,
    margin: float = 1,
    weight: Node | None = None,
    reduction: int = _MEAN,
) -> Node:
    require(isinstance(target, Tensor) and len(x.shape) == 2)
    labels, classes = fixed(target)[:, None], x.shape[1]
    hinges = g.maximum(g.add(x, g.subtract(margin, _of_labels(g, x, labels))), 0)
    weights = (labels != np.arange(classes)) * (1 if weight is None else fixed(weight)[labels])
    return _reduced(g, g.sum(g.multiply(g.power(hinges, p), weights / classes), 1), reduction)
