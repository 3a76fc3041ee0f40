"""The patterns: spellings of an atom, or of a sum of atoms, that the rules alone cannot follow.

Each returns an equal node or form, or None if it does not apply.
"""

from typing import NamedTuple

import numpy as np

from torch_oco.functions._builder import Builder
from torch_oco.functions._curvature import Intervals
from torch_oco.functions._graph import Entries, Node
from torch_oco.functions.rewriting._forms import (
    ROUNDING,
    Form,
    Terms,
    Weights,
    assemble,
    combine,
    expand,
    form_of,
    in_rows,
    merged,
    split_offset,
    substitute,
    total,
)

# Logarithms and roots of sums that are atoms in disguise: softplus, logsumexp and norms.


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
    level = _plain(np.log(offset), a.shape)
    return g.add(softplus(g, g.subtract(exponents, level)), level)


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


# Choices by a comparison, where the two pieces meet and so make a maximum or a Huber function.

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


# Entrywise products of two factors that share a variable: squares, entropies and masks.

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
        for inner, limit in (atom.inputs, atom.inputs[::-1]):
            is_relu = limit.kind == "constant" and not limit.array().any()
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
        limit = None
    elif guard.kind == "maximum":
        limit, kept = sorted(guard.inputs, key=lambda node: node.kind != "constant")
        if limit.kind != "constant" or not np.all(limit.array() > 0):
            return None
    else:
        return None
    ratio = terms.multiple_of(Terms.of(kept))
    if ratio is None or not intervals.nonnegative(kept):
        return None
    entropy = g.atom("xlogx", kept)
    if limit is not None:
        # For z ≥ 0, z·log(max(z, ε)) = max(z·log z, z·log ε).
        entropy = g.maximum(entropy, g.multiply(kept, g.atom("log", limit)))
    return combine(g, 0.0, (ratio, entropy), (np.log(scale), factor))


# Terms of one sum that are convex only together: kinks at one place, and values in order.

# Kinks are compared in pairs, among at most this many on the same terms.
_MOST_KINKS = 64
_MOST_RANKS = 1024
_SUMS_OF_LARGEST = {"sort": "top_sum", "eigvalsh": "eigenvalue_sum", "svdvals": "singular_sum"}


def merge_kinks(g: Builder, form: Form) -> Form:
    """Write the kinks that lie at one place in terms of a single relu, if their signs differ."""
    families: dict[frozenset[Node], list[list[tuple[Node, Node, Entries]]]] = {}
    for node in form:
        if node.kind not in ("abs", "maximum"):
            continue
        gap = node.inputs[0] if node.kind == "abs" else g.subtract(*node.inputs)
        terms = Terms.of(gap)
        family = families.setdefault(frozenset(terms.coefficients), [])
        for group in family[:_MOST_KINKS]:
            if (ratio := terms.multiple_of(Terms.of(group[0][1]))) is not None and (
                np.broadcast_shapes(np.shape(ratio), group[0][1].shape, node.shape) == node.shape
            ):
                group.append((node, gap, ratio))
                break
        else:
            family.append([(node, gap, 1.0)])
    equals = {}
    for group in (group for family in families.values() for group in family if len(group) > 1):
        values = np.concatenate([form[node].values for node, _, _ in group])
        if values.min() > 0 or values.max() < 0:
            continue
        base = group[0][1]
        hinge = g.maximum(base, 0)
        for node, gap, ratio in group:
            # relu(c·z) = |c|·relu(z) + min(c, 0)·z
            relu = combine(g, 0.0, (np.abs(ratio), hinge), (np.minimum(ratio, 0), base))
            if node.kind == "abs":
                equal = g.subtract(g.multiply(relu, 2), gap)
            else:
                equal = g.add(relu, node.inputs[1])
            equals[node] = g.broadcast(equal, node.shape)
    return substitute(form, equals) if equals else form


def merge_ranks(g: Builder, intervals: Intervals, form: Form) -> Form:
    """Write weighted sums of sorted values by parts, as sums of the k largest."""
    unsorted = [node for node in form if node.is_unread("topk(sorted=False)")]
    equals = {node: node.inputs[0] for node in unsorted if _evenly_weighted(node, form[node])}
    form = substitute(form, equals) if equals else form
    if not any(node.is_unread(*_SUMS_OF_LARGEST) for node in form):
        return form
    seeds = []
    for node, weights in form.items():
        ranked = node.is_unread(*_SUMS_OF_LARGEST)
        seeds += (ranked and _by_parts(g, intervals, node, weights)) or [(node, weights)]
    return expand(seeds)


def largest_ranked(g: Builder, a: Node) -> Node | None:
    """The maximum along the last dimension, where that only picks among values in order."""
    form = {} if a.affine else form_of(a)
    if len(form) != 1:
        return None
    ((node, (rows, columns, values)),) = form.items()
    if not node.is_unread(*_SUMS_OF_LARGEST) or not np.array_equal(rows, np.arange(a.size)):
        return None
    columns = columns.reshape(a.shape)
    if np.ptp(values) or np.ptp(columns // node.shape[-1], axis=-1).any():
        return None
    best = columns.min(-1) if values[0] > 0 else columns.max(-1)
    return g.multiply(g.take([node], np.asarray(best)), values[0])


def _evenly_weighted(node: Node, weights: Weights) -> bool:
    steps = _steps(node, weights)
    return bool((steps.columns % node.shape[-1] == node.shape[-1] - 1).all())


def _steps(node: Node, weights: Weights) -> Weights:
    """How much more each rank weighs than the next."""
    later = weights.where(weights.columns % node.shape[-1] > 0)
    return merged([weights, Weights(later.rows, later.columns - 1, -later.values)], node.size)


def _by_parts(
    g: Builder, intervals: Intervals, node: Node, weights: Weights
) -> list[tuple[Node, Weights]]:
    steps, length, source = _steps(node, weights), node.shape[-1], node.inputs[0]
    kind, counts = _SUMS_OF_LARGEST[node.data.name], steps.columns % length + 1
    if len(distinct := np.unique(counts)) > _MOST_RANKS:
        return []
    # A NaN sorts first, so it would spoil the total even where only the smallest are used.
    if kind == "top_sum" and length in distinct and not intervals.defined(source):
        return []

    def largest(count: int) -> Node:
        if count == length and kind == "top_sum":
            return g.sum(source, -1)
        if count == length and kind == "eigenvalue_sum":
            numbers = np.arange(source.size).reshape(source.shape)
            return g.sum(g.take([source], numbers.diagonal(0, -2, -1)), -1)
        return (
            g.atom("max", source)
            if (kind, count) == ("top_sum", 1)
            else g.atom(kind, source, count)
        )

    rows = steps._replace(columns=steps.columns // length)
    return [(largest(int(count)), rows.where(counts == count)) for count in distinct]
