"""Logarithms and roots of sums that are atoms in disguise: softplus, logsumexp and norms."""

import numpy as np

from torch_oco.functions.reading import Builder, Intervals, Node
from torch_oco.functions.rewriting._forms import (
    Form,
    Weights,
    assemble,
    form_of,
    in_rows,
    split_offset,
)
from torch_oco.functions.rewriting._terms import ROUNDING, Terms, combine


def logarithm(g: Builder, intervals: Intervals, a: Node) -> Node | None:
    """A node equal to log(a) that the rules can do more with, if one is found."""
    if a.affine:
        return None
    form, offset = split_offset(form_of(a), a.size)
    if not form or not np.isfinite(offset).all():
        return None
    positions, weights = in_rows(form, a.size)
    arguments = [node.inputs[0] for node in form if node.kind == "exp"]
    if len(arguments) < len(form):
        if weights.shape[1] > 1 or offset.any() or not (weights > 0).all():
            return None
        logs = [_of_product(g, intervals, node) for node in form]
        if not all(logs):
            return None
        picked = g.take([log for log in logs if log], positions.reshape(a.shape))
        return g.add(picked, np.log(weights).reshape(a.shape))
    if weights.shape[1] == 1 and (offset > 0).all() and (weights[:, 0] == -offset).all():
        complements = [_complement(g, argument) for argument in arguments]
        if not all(complements):
            return None
        picked = g.take([log for log in complements if log], positions.reshape(a.shape))
        return g.add(picked, np.log(offset).reshape(a.shape))
    if not (weights > 0).all() or not ((offset > 0).all() or not offset.any()):
        # A mask leaves constants that are not sums of exponentials, and is left as it is.
        return None
    shape = a.shape if weights.shape[1] == 1 else (*a.shape, weights.shape[1])
    exponents = combine(
        g, _plain(np.log(weights), shape), (1.0, g.take(arguments, positions.reshape(shape)))
    )
    if weights.shape[1] > 1:
        exponents = logsumexp(g, exponents)
    if not offset.any():
        return exponents
    floor = _plain(np.log(offset), a.shape)
    return g.add(softplus(g, g.subtract(exponents, floor)), floor)


def _plain(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One number, if the `values` are all the same."""
    return np.array(values.flat[0]) if (values == values.flat[0]).all() else values.reshape(shape)


def _of_product(g: Builder, intervals: Intervals, node: Node) -> Node | None:
    if node.kind not in ("multiply", "power") or not all(map(intervals.nonnegative, node.inputs)):
        return None
    logs = [logarithm(g, intervals, part) or g.atom("log", part) for part in node.inputs]
    return g.multiply(logs[0], node.data) if node.kind == "power" else g.add(*logs)


def _complement(g: Builder, exponent: Node) -> Node | None:
    """log(1 - exp(exponent)), where that exponential is a sigmoid."""
    terms = Terms.of(exponent)
    if not (found := terms.only("softplus")) or np.any(found[1] != -1) or np.any(terms.offset):
        return None
    return g.broadcast(g.negate(g.atom("softplus", g.negate(found[0].inputs[0]))), exponent.shape)


def softplus(g: Builder, a: Node) -> Node:
    """softplus(a), by softplus(-|z|) = softplus(z) - relu(z) where that applies."""
    terms = Terms.of(a)
    if (found := terms.only("abs")) and np.all(found[1] <= 0) and not np.any(terms.offset):
        z = g.multiply(found[0].inputs[0], -found[1])
        return g.broadcast(g.subtract(g.atom("softplus", z), g.maximum(z, 0)), a.shape)
    return g.atom("softplus", a)


def logsumexp(g: Builder, a: Node) -> Node:
    """logsumexp(a), with any curved term that a whole row shares taken out of it."""
    length = a.shape[-1]
    inside: Form = {}
    outside: Form = {}
    for node, weights in ({} if a.affine else form_of(a)).items():
        inside[node] = weights
        if node.affine or len(weights.rows) % length:
            continue
        order = np.lexsort((weights.rows, weights.columns))
        rows, columns, values = (part[order].reshape(-1, length) for part in weights)
        whole = (rows == rows[:, :1] // length * length + np.arange(length)).all()
        if whole and (columns == columns[:, :1]).all() and (values == values[:, :1]).all():
            outside[node] = Weights(rows[:, 0] // length, columns[:, 0], values[:, 0])
            del inside[node]
    if not outside:
        return g.atom("logsumexp", a)
    return g.add(
        g.atom("logsumexp", assemble(g, inside, a.shape)), assemble(g, outside, a.shape[:-1])
    )


def _capped_square(g: Builder, a: Node) -> Node | None:
    """The square of min(|r|, δ), which is 2·huber(r) - 2δ·relu(|r| - δ)."""
    terms = Terms.of(a)
    if not (found := terms.only("maximum")) or np.any(terms.offset):
        return None
    cap, other = sorted(found[0].inputs, key=lambda node: node.kind != "constant")
    inner = Terms.of(other)
    if cap.kind != "constant" or cap.size != 1 or not (delta := -cap.data.item()) > 0:
        return None
    if not (size := inner.only("abs")) or np.any(size[1] != -1) or np.any(inner.offset):
        return None
    huber, excess = g.atom("huber", size[0].inputs[0], delta), g.add(size[0], found[0])
    return combine(g, 0.0, (2 * found[1] ** 2, huber), (-2 * delta * found[1] ** 2, excess))


def power(g: Builder, intervals: Intervals, a: Node, exponent: float) -> Node | None:
    """A node equal to a**exponent that the rules can do more with, if one is found."""
    if a.affine:
        return None
    if exponent % 2 == 0 and a.kind == "abs":
        return g.power(a.inputs[0], exponent)
    if exponent == 2 and a.kind == "norm" and a.data == 2:
        return g.sum(g.power(a.inputs[0], 2), -1)
    if exponent == 2 and (found := _capped_square(g, a)):
        return found
    if exponent >= 1:
        return None
    form, offset = split_offset(form_of(a), a.size)
    if form and all(node.kind == "exp" for node in form) and intervals.nonnegative(a):
        # The root of a sum of exponentials, or its reciprocal, as in a sigmoid.
        log = logarithm(g, intervals, a)
        return log and g.atom("exp", g.multiply(log, exponent))
    orders = {node.data if node.kind == "power" else 0 for node in form}
    if len(orders) != 1 or (order := orders.pop()) <= 1 or not (offset >= 0).all():
        return None
    outer = 1.0 if abs(order * exponent - 1) <= ROUNDING else order * exponent
    bases = [node.inputs[0] for node in form]
    if outer < 1 or (order % 2 == 1 and not all(map(intervals.nonnegative, bases))):
        return None
    positions, weights = in_rows(form, a.size)
    if not (weights >= 0).all():
        return None
    if offset.any():
        positions = np.column_stack([positions, np.full(a.size, sum(b.size for b in bases))])
        weights = np.column_stack([weights, offset])
    if offset.any() or not weights.all():
        bases.append(g.node(1))
    shape = (*a.shape, weights.shape[1])
    rows = g.multiply(
        g.take(bases, positions.reshape(shape)), _plain(weights ** (1 / order), shape)
    )
    size = g.norm(rows, order) if shape[-1] > 1 else g.atom("abs", g.reshape(rows, a.shape))
    return g.power(size, outer)
