"""Entrywise products of two factors that share a variable: squares, entropies and masks."""

import numpy as np

from torch_oco.functions.reading import Builder, Intervals, Node
from torch_oco.functions.rewriting._pieces import COMPARISONS, choice_of, chosen
from torch_oco.functions.rewriting._terms import Terms, combine

# How far a product is multiplied out, or regrouped, in search of a pattern.
_DEPTH, _MOST_TERMS = 3, 6


def product(g: Builder, intervals: Intervals, a: Node, b: Node, depth: int = _DEPTH) -> Node | None:
    """A node equal to a·b that the rules can do more with, if one is found."""
    if not a.uses & b.uses or not depth:
        return None
    left, right = Terms.of(a), Terms.of(b)
    for base, ours, theirs in ((b, left, right), (a, right, left)):
        if line := ours.relative_to(theirs):
            return combine(g, 0.0, (line[0], g.power(base, 2)), (line[1], base))
    for factor, other in ((a, right), (b, left)):
        if len(other.coefficients) > _MOST_TERMS:
            continue
        found = {node: _with_atom(g, intervals, factor, node, depth) for node in other.coefficients}
        if any(found.values()):
            parts = [(c, found[n] or g.multiply(factor, n)) for n, c in other.coefficients.items()]
            return combine(g, 0.0, (other.offset, factor), *parts)
    return None


def _with_atom(
    g: Builder, intervals: Intervals, factor: Node, atom: Node, depth: int
) -> Node | None:
    def times(other: Node) -> Node:
        return product(g, intervals, factor, other, depth - 1) or g.multiply(factor, other)

    terms = Terms.of(factor)
    if atom.kind == "log":
        return times_log(g, intervals, factor, atom.inputs[0])
    if atom.kind == "power" and (line := terms.relative_to(Terms.of(atom.inputs[0]))):
        return combine(g, 0.0, (line[0], g.power(atom.inputs[0], atom.data + 1)), (line[1], atom))
    if atom.kind == "exp" and (found := terms.only("exp")) and not np.any(terms.offset):
        return g.multiply(g.atom("exp", g.add(atom.inputs[0], found[0].inputs[0])), found[1])
    if atom.kind == "maximum":
        for inner, floor in (atom.inputs, atom.inputs[::-1]):
            is_relu = floor.kind == "constant" and not floor.array().any()
            if is_relu and (ratio := terms.multiple_of(Terms.of(inner))) is not None:
                return g.multiply(g.power(atom, 2), ratio)
    if atom.kind == "multiply":
        for shared, other in (atom.inputs, atom.inputs[::-1]):
            if inner_product := product(g, intervals, factor, shared, depth - 1):
                again = product(g, intervals, inner_product, other, depth - 1)
                return again or g.multiply(inner_product, other)
    if atom.is_unread("torch.sign", "torch.sgn"):
        ratio = terms.multiple_of(Terms.of(atom.inputs[0]))
        return None if ratio is None else g.multiply(g.atom("abs", atom.inputs[0]), ratio)
    if atom.is_unread(*COMPARISONS):
        choice = choice_of(g, intervals, atom, factor, g.node(0))
    elif atom.is_unread("where"):
        choice = choice_of(g, intervals, atom.inputs[0], *map(times, atom.inputs[1:]))
    else:
        return None
    return choice and chosen(g, intervals, choice)


def times_log(g: Builder, intervals: Intervals, factor: Node, argument: Node) -> Node | None:
    """factor·log(argument) as an entropy, seeing through the guards against log 0."""
    terms, inside = Terms.of(factor), Terms.of(argument)
    if line := terms.relative_to(inside):
        return combine(
            g, 0.0, (line[0], g.atom("xlogx", argument)), (line[1], g.atom("log", argument))
        )
    found = inside.only()
    if not found or np.any(inside.offset) or np.any(found[1] <= 0):
        return None
    guard, scale = found
    if guard.is_unread("where"):
        choice = choice_of(g, intervals, *guard.inputs)
        if not choice or choice.below.kind != "constant" or not np.all(choice.below.array() > 0):
            return None
        kept, gap = choice.above, Terms.of(choice.gap)
        if terms.multiple_of(gap) is None or not intervals.nonnegative(choice.gap):
            return None
        floor = None
    elif guard.kind == "maximum":
        floor, kept = sorted(guard.inputs, key=lambda node: node.kind != "constant")
        if floor.kind != "constant" or not np.all(floor.array() > 0):
            return None
    else:
        return None
    ratio = terms.multiple_of(Terms.of(kept))
    if ratio is None or not intervals.nonnegative(kept):
        return None
    entropy = g.atom("xlogx", kept)
    if floor is not None:
        # For z ≥ 0, z·log(max(z, ε)) = max(z·log z, z·log ε).
        entropy = g.maximum(entropy, g.multiply(kept, g.atom("log", floor)))
    return combine(g, 0.0, (ratio, entropy), (np.log(scale), factor))
