"""Rules for the operations that act entry by entry."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions.reading import Builder, Node, Operand, Unread
from torch_oco.functions.recording._rules import RULES, Rule, fixed, require, rule, users_line

# Above its threshold torch's softplus returns its input, which from here on is off by under 2.1e-9.
_SOFTPLUS_THRESHOLD = 20

RULES.update(
    add=lambda g, x, other, alpha=1: g.add(x, g.multiply(other, alpha)),
    sub=lambda g, x, other, alpha=1: g.add(x, g.multiply(other, -alpha)),
    rsub=lambda g, x, other, alpha=1: g.add(other, g.multiply(x, -alpha)),
    mul=lambda g, x, other: g.multiply(x, other),
    neg=lambda g, x: g.negate(x),
    addcmul=lambda g, x, tensor1, tensor2, value=1: g.add(
        x, g.multiply(g.multiply(tensor1, tensor2), value)
    ),
    addcdiv=lambda g, x, tensor1, tensor2, value=1: g.add(
        x, g.multiply(g.divide(tensor1, tensor2), value)
    ),
    lerp=lambda g, x, end, weight: g.add(
        g.multiply(x, g.subtract(1, weight)), g.multiply(end, weight)
    ),
    reciprocal=lambda g, x: g.power(x, -1),
    sqrt=lambda g, x: g.power(x, 0.5),
    rsqrt=lambda g, x: g.power(x, -0.5),
    abs=lambda g, x: g.atom("abs", x),
    exp=lambda g, x: g.atom("exp", x),
    exp2=lambda g, x: g.atom("exp", g.multiply(x, math.log(2))),
    expm1=lambda g, x: g.add(g.atom("exp", x), -1),
    cosh=lambda g, x: g.multiply(g.add(g.atom("exp", x), g.atom("exp", g.negate(x))), 0.5),
    log=lambda g, x: g.atom("log", x),
    log1p=lambda g, x: g.atom("log", g.add(x, 1)),
    log2=lambda g, x: g.multiply(g.atom("log", x), 1 / math.log(2)),
    log10=lambda g, x: g.multiply(g.atom("log", x), 1 / math.log(10)),
    special_entr=lambda g, x: g.negate(g.atom("xlogx", x)),
    sigmoid=lambda g, x: g.atom("exp", log_sigmoid(g, x)),
    log_sigmoid_forward=lambda g, x: (log_sigmoid(g, x), None),
    hypot=lambda g, x, other: g.norm(g.stack(x, other), 2),
    relu=lambda g, x: g.maximum(x, 0),
    maximum=lambda g, x, other: g.maximum(x, other),
    minimum=lambda g, x, other: g.minimum(x, other),
    hardtanh=lambda g, x, min_val=-1, max_val=1: g.minimum(g.maximum(x, min_val), max_val),
)


def log_sigmoid(g: Builder, x: Node) -> Node:
    return g.negate(g.atom("softplus", g.negate(x)))


@rule("div")
def _divide(g: Builder, x: Operand, other: Operand, rounding_mode: str | None = None) -> Node:
    require(rounding_mode is None)
    return g.divide(x, other)


@rule("pow")
def _power(g: Builder, x: Operand, exponent: Operand) -> Node:
    if g.node(exponent).kind != "constant":
        require(np.all(fixed(x) > 0))
        return g.atom("exp", g.multiply(exponent, g.atom("log", x)))
    exponents = np.asarray(fixed(exponent), dtype=float)
    distinct = np.unique(exponents)
    require(len(distinct) <= 64 and np.isfinite(distinct).all())
    if len(distinct) == 1:
        return g.power(x, distinct[0])
    result = g.node(1)
    for each in distinct:
        mask = exponents == each
        result = g.choose(mask, g.power(g.choose(mask, x, 1), each), result)
    return result


@rule("softplus")
def _softplus(g: Builder, x: Node, beta: float = 1, threshold: float = 20) -> Node:
    require(threshold >= _SOFTPLUS_THRESHOLD)
    return g.divide(g.atom("softplus", g.multiply(x, beta)), beta)


@rule("logaddexp")
def logaddexp(g: Builder, x: Node, other: Node) -> Node:
    for a, b in ((x, other), (other, x)):
        if a.kind == "constant" and np.isfinite(a.array()).all():
            return g.add(a, g.atom("softplus", g.subtract(b, a)))
    return g.atom("logsumexp", g.stack(x, other))


@rule("xlogy")
def xlogy(g: Builder, x: Operand, other: Operand) -> Node:
    a, b = g.node(x), g.node(other)
    if a is b:
        return g.atom("xlogx", a)
    if a.kind == "constant":
        return g.multiply(a, g.atom("log", g.choose(a.array() != 0, b, 1)))
    if b.kind == "constant" and (b.array() > 0).all():
        return g.multiply(a, g.atom("log", b))
    return _unread(g, "xlogy", torch.xlogy, a, b)


@rule("clamp", "clamp_min")
def _clamp(g: Builder, x: Node, min: Operand = None, max: Operand = None) -> Node:
    x = x if min is None else g.maximum(x, min)
    return x if max is None else g.minimum(x, max)


@rule("clamp_max")
def _clamp_max(g: Builder, x: Node, max: Operand) -> Node:
    return g.minimum(x, max)


@rule("leaky_relu")
def _leaky_relu(g: Builder, x: Node, negative_slope: float = 0.01) -> Node:
    return (g.maximum if negative_slope <= 1 else g.minimum)(x, g.multiply(x, negative_slope))


@rule("threshold")
def _threshold(g: Builder, x: Node, threshold: float, value: float) -> Node:
    require(threshold == value)
    return g.maximum(x, value)


# Comparisons and choices, which the rewriting may turn into maxima.


def _unread(g: Builder, name: str, compute: Callable[..., Tensor], *inputs: Operand) -> Node:
    shape = np.broadcast_shapes(*(g.node(part).shape for part in inputs))
    return g.opaque(Unread(name, users_line()), inputs, shape, compute)


def _comparison(name: str, compare: Callable[..., Tensor], swapped: bool = False) -> Rule:
    def translate(g: Builder, x: Operand, other: Operand) -> Node:
        sides = (other, x) if swapped else (x, other)
        return _unread(g, name, lambda a, b: compare(a, b).double(), *sides)

    return translate


COMPARISONS = {
    "gt": _comparison(">", torch.gt),
    "lt": _comparison(">", torch.gt, swapped=True),
    "ge": _comparison(">=", torch.ge),
    "le": _comparison(">=", torch.ge, swapped=True),
    "eq": _comparison("==", torch.eq),
    "ne": _comparison("!=", torch.ne),
    "logical_not": lambda g, x: _unread(g, "not", lambda a: (a == 0).double(), x),
}
COMPARISONS["bitwise_not"] = COMPARISONS["logical_not"]


@rule("where")
def where(g: Builder, condition: Operand, x: Operand, other: Operand) -> Node:
    if not isinstance(condition, Node):
        return g.choose(fixed(condition) != 0, x, other)
    return _unread(g, "where", lambda c, a, b: torch.where(c != 0, a, b), condition, x, other)


@rule("masked_fill")
def _masked_fill(g: Builder, x: Node, mask: Operand, value: Operand) -> Node:
    return where(g, mask, value, x)
