"""Choices by a comparison, where the two pieces meet and so make a maximum or a Huber function."""

from typing import NamedTuple

import numpy as np

from torch_oco.functions.reading import Builder, Entries, Intervals, Node
from torch_oco.functions.rewriting._terms import Terms, combine, total

COMPARISONS = (">", ">=", "==", "!=", "not")
# From here on softplus(z) and z differ by under 2.1e-9, and torch's own softplus returns z.
_SOFTPLUS_THRESHOLD = 20


class Choice(NamedTuple):
    """`above` where `gap` > 0, and `below` elsewhere."""

    gap: Node
    above: Node
    below: Node


def choice_of(g: Builder, intervals: Intervals, test: Node, a: Node, b: Node) -> Choice | None:
    """where(test, a, b) as a `Choice`."""
    while test.is_unread("not"):
        test, a, b = test.inputs[0], b, a
    if not test.is_unread(*COMPARISONS) or not all(map(intervals.defined, test.inputs)):
        return None
    gap = g.subtract(*test.inputs)
    if test.is_unread(">"):
        return Choice(gap, a, b)
    if test.is_unread(">="):
        return Choice(g.negate(gap), b, a)
    if not intervals.nonnegative(gap):
        return None
    return Choice(gap, a, b) if test.is_unread("!=") else Choice(gap, b, a)


def chosen(g: Builder, intervals: Intervals, choice: Choice) -> Node | None:
    """An equal node without a comparison, if the pieces are seen to meet."""
    gap, above, below = choice
    terms, jump = Terms.of(gap), Terms.of(g.subtract(above, below))
    slope = jump.multiple_of(terms)
    if slope is not None:
        if np.all(slope >= 0) or np.all(slope <= 0):
            return (g.maximum if np.all(slope >= 0) else g.minimum)(above, below)
        return combine(g, 0.0, (1.0, below), (slope, g.maximum(gap, 0)))
    if found := _softplus(g, choice, terms, jump) or _huber(g, choice, terms, jump):
        return found
    if found := _quadratic_pieces(g, choice, terms, jump):
        return found
    low, high = intervals(gap)
    if np.all(high <= 0):
        return below
    return above if np.all(low > 0) or (np.all(low >= 0) and _vanishes(jump, terms)) else None


def _vanishes(jump: Terms, gap: Terms) -> bool:
    """Whether `jump` is 0 where `gap` is, as in the guard of an entropy or a root."""
    curved = [
        node
        for node in jump.coefficients
        if (node.kind == "xlogx" or (node.kind == "power" and node.data > 0))
        and Terms.of(node.inputs[0]).multiple_of(gap) is not None
    ]
    return jump.without(curved).multiple_of(gap) is not None


def _softplus(g: Builder, choice: Choice, gap: Terms, jump: Terms) -> Node | None:
    """Pieces that are two spellings of one softplus, or that and its asymptote."""
    found = [node for node in jump.coefficients if node.kind == "softplus"]
    if not 1 <= len(found) <= 2:
        return None
    argument, weight = Terms.of(found[0].inputs[0]), jump.coefficients[found[0]]
    # softplus(z) = z + softplus(-z), and the last term is what each case goes on to compare.
    rest = Terms.of(
        combine(g, 0.0, (1.0, jump.without(found).build(g)), (weight, found[0].inputs[0]))
    )
    if rest.coefficients or np.any(rest.offset):
        return None
    if len(found) == 2:
        mirror = Terms.of(found[1].inputs[0]).multiple_of(argument)
        same = mirror is not None and np.all(mirror == -1)
        return (
            choice.above
            if same and not np.any(total(weight, jump.coefficients[found[1]]))
            else None
        )
    if (line := argument.relative_to(gap)) is None or np.any(line[1] < _SOFTPLUS_THRESHOLD):
        return None
    # The piece that holds the softplus must be the one where its argument is below the threshold.
    smooth = choice.below if np.all(line[0] > 0) else choice.above if np.all(line[0] < 0) else None
    if smooth is None or (own := Terms.of(smooth).coefficients.get(found[0])) is None:
        return None
    return smooth if np.all(np.abs(own) == np.abs(weight)) else None


def _squares(terms: Terms) -> list[Node]:
    return [node for node in terms.coefficients if node.kind == "power" and node.data == 2]


def _polynomial(terms: Terms, gap: Terms) -> tuple[list[Node], Entries, Entries, Entries]:
    """The squares among `terms` that are quadratics in `gap`, and the coefficients of their sum."""
    found, second, first, constant = [], 0.0, 0.0, 0.0
    for node in _squares(terms):
        if line := Terms.of(node.inputs[0]).relative_to(gap):
            (c, k), weight = line, terms.coefficients[node]
            found.append(node)
            second, first = total(second, weight * c * c), total(first, 2 * weight * c * k)
            constant = total(constant, weight * k * k)
    return found, second, first, constant


def _quadratic_pieces(g: Builder, choice: Choice, gap: Terms, jump: Terms) -> Node | None:
    squares, extra, first, constant = _polynomial(jump, gap)
    line = jump.without(squares).relative_to(gap)
    if not squares or line is None or np.any(total(constant, line[1])):
        return None
    below = Terms.of(choice.below)
    own, second, slope, offset = _polynomial(below, gap)
    up, down = g.maximum(choice.gap, 0), g.maximum(g.negate(choice.gap), 0)
    return combine(
        g,
        offset,
        (1.0, below.without(own).build(g)),
        (slope, choice.gap),
        (total(first, line[0]), up),
        (total(second, extra), g.power(up, 2)),
        (second, g.power(down, 2)),
    )


def _huber(g: Builder, choice: Choice, gap: Terms, jump: Terms) -> Node | None:
    """Pieces in |r| and r² that meet at |r| = δ, by relu(|r| - δ)² = r² - 2·huber(r)."""
    if not (found := gap.only("abs")) or len(squares := _squares(jump)) != 1:
        return None
    (size, scale), square = found, squares[0]
    residual, delta = size.inputs[0], -gap.offset / scale
    ratio = Terms.of(square.inputs[0]).multiple_of(Terms.of(residual))
    line = jump.without(squares).relative_to(Terms({size: 1.0}))
    if ratio is None or line is None or np.size(delta) != 1 or np.size(scale) != 1 or not delta > 0:
        return None
    second = jump.coefficients[square] * ratio * ratio
    if np.any(total(second * delta * delta, line[0] * delta, line[1])):
        return None
    sign, inner = (1.0, choice.below) if scale > 0 else (-1.0, choice.above)
    return Terms.of(
        combine(
            g,
            0.0,
            (1.0, inner),
            (sign * jump.coefficients[square], square),
            (-2 * sign * second, g.atom("huber", residual, float(delta.item()))),
            (sign * total(2 * second * delta, line[0]), g.maximum(g.subtract(size, delta), 0)),
        )
    ).build(g)
