"""Terms of one sum that are convex only together: kinks at one place, and values in order."""

import numpy as np

from torch_oco.functions.reading import Builder, Entries, Intervals, Node
from torch_oco.functions.rewriting._forms import Form, Weights, expand, form_of, merged, substitute
from torch_oco.functions.rewriting._terms import Terms, combine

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
