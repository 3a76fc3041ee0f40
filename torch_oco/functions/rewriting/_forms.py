"""Two ways to see a node as a linear combination of others.

`Terms` works entry by entry, with coefficients that broadcast. A `Form` also sees through sums,
indexing and products with constant matrices, so it finds what belongs together however far apart it
was written.
"""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_oco._precision import EPSILON
from torch_oco.functions._builder import Builder
from torch_oco.functions._graph import Entries, Node, Shape

# Coefficients that agree to this share of their sizes differ by rounding alone.
ROUNDING = 8 * EPSILON


def total(*parts: Entries) -> Entries:
    """The sum, but 0 where that is all that rounding leaves of it."""
    value, size = sum(parts), sum(map(np.abs, parts))
    return np.where((np.abs(value) <= ROUNDING * size) & np.isfinite(size), 0.0, value)


@dataclass
class Terms:
    """`offset` + Σ coefficient·node."""

    coefficients: dict[Node, Entries]
    offset: Entries = 0.0

    @classmethod
    def of(cls, node: Node) -> "Terms":
        terms = cls({})
        weights: dict[Node, list[Entries]] = {node: [np.float64(1)]}
        waiting, offsets = [(-node.serial, node)], [np.float64(0)]
        while waiting:
            part = heapq.heappop(waiting)[1]
            weight = total(*weights[part]) if len(weights[part]) > 1 else weights[part][0]
            if part.kind == "constant":
                offsets.append(weight * part.array())
            elif part.kind in ("add", "multiply") and part.linear:
                sources = part.inputs
                if part.kind == "multiply":
                    factor, source = sorted(sources, key=lambda n: n.kind != "constant")
                    weight, sources = weight * factor.array(), (source,)
                for source in sources:
                    if source not in weights:
                        heapq.heappush(waiting, (-source.serial, source))
                    weights.setdefault(source, []).append(weight)
            elif np.any(weight):
                terms.coefficients[part] = weight
        terms.offset = total(*offsets)
        return terms

    def only(self, *kinds: str) -> tuple[Node, Entries] | None:
        """The node and its coefficient, if there is just one and it is of one of these kinds."""
        if len(self.coefficients) != 1:
            return None
        ((node, coefficient),) = self.coefficients.items()
        return (node, coefficient) if not kinds or node.kind in kinds else None

    def without(self, nodes: list[Node]) -> "Terms":
        return Terms({n: c for n, c in self.coefficients.items() if n not in nodes}, self.offset)

    def relative_to(self, base: "Terms") -> tuple[Entries, Entries] | None:
        """Constants c and k for which this is c·base + k, if there are any."""
        if not self.coefficients.keys() <= base.coefficients.keys() or not base.coefficients:
            return None
        ratio: Entries = 0.0
        for node, theirs in base.coefficients.items():
            ratio = np.where(theirs != 0, self.coefficients.get(node, 0.0) / theirs, ratio)
        for node, theirs in base.coefficients.items():
            if np.any(total(self.coefficients.get(node, 0.0), -ratio * theirs)):
                return None
        offset = total(self.offset, -ratio * base.offset)
        return (ratio, offset) if np.isfinite(offset).all() else None

    def multiple_of(self, base: "Terms") -> Entries | None:
        found = self.relative_to(base)
        return None if found is None or np.any(found[1]) else found[0]

    def build(self, g: Builder) -> Node:
        return combine(g, self.offset, *((c, n) for n, c in self.coefficients.items()))


def combine(g: Builder, offset: Entries, *terms: tuple[Entries, Node]) -> Node:
    """`offset` + Σ coefficient·node, leaving out what has no weight."""
    return g.add(offset, *(g.multiply(node, weight) for weight, node in terms if np.any(weight)))


# A form with more weights than this is given up, and what it was for is left as it is.
MOST_WEIGHTS = 1 << 23


class TooLargeError(Exception):
    pass


class Weights(NamedTuple):
    """Flat entry rows[i] of the whole gets values[i] times flat entry columns[i] of a node."""

    rows: Entries
    columns: Entries
    values: Entries

    def where(self, kept: Entries) -> "Weights":
        return Weights(self.rows[kept], self.columns[kept], self.values[kept])

    def repeated(self, counts: Entries) -> tuple["Weights", Entries]:
        """Each weight `counts` times over, and the number of each copy."""
        counts = np.broadcast_to(counts, self.rows.shape)
        if counts.sum() > MOST_WEIGHTS:
            raise TooLargeError
        copies = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        return Weights(*(np.repeat(part, counts) for part in self)), copies


#: The weights on each node that is affine, or else not a linear function of its inputs.
Form = dict[Node, Weights]


def form_of(node: Node) -> Form:
    entries = np.arange(node.size)
    return expand([(node, Weights(entries, entries, np.ones(node.size)))])


def substitute(form: Form, equals: dict[Node, Node]) -> Form:
    return expand((equals.get(node, node), weights) for node, weights in form.items())


def expand(seeds: Iterable[tuple[Node, Weights]]) -> Form:
    form: Form = {}
    pending: dict[Node, list[Weights]] = {}
    waiting: list[tuple[int, Node]] = []

    def add(more: Iterable[tuple[Node, Weights]]) -> None:
        for node, weights in more:
            if node not in pending:
                heapq.heappush(waiting, (-node.serial, node))
            pending.setdefault(node, []).append(weights)

    add(seeds)
    while waiting:
        node = heapq.heappop(waiting)[1]
        weights = merged(pending.pop(node), node.size)
        if not len(weights.rows):
            continue
        if node.linear and not node.affine:
            add(_passed_down(node, weights))
        else:
            form[node] = weights
    return form


def merged(parts: list[Weights], size: int) -> Weights:
    """The sum, sorted by row and column, without the weights that cancel."""
    whole = parts[0] if len(parts) == 1 else Weights(*map(np.concatenate, zip(*parts, strict=True)))
    places = whole.rows * size + whole.columns
    if (places[1:] > places[:-1]).all():
        return whole if whole.values.all() else whole.where(whole.values != 0)
    order = np.argsort(places, kind="stable")
    places, values = places[order], whole.values[order]
    starts = np.flatnonzero(np.concatenate([[True], places[1:] != places[:-1]]))
    sums, sizes = np.add.reduceat(values, starts), np.add.reduceat(np.abs(values), starts)
    cancelled = (np.abs(sums) <= ROUNDING * sizes) & np.isfinite(sizes)
    return Weights(places[starts] // size, places[starts] % size, sums).where(~cancelled)


def broadcast_columns(columns: Entries, shape: Shape, source: Node) -> Entries:
    """The entries of `source` that broadcasting puts at these `columns` of `shape`."""
    if source.shape == shape:
        return columns
    return np.broadcast_to(np.arange(source.size).reshape(source.shape), shape).flat[columns]


def product_pairs(node: Node, weights: Weights) -> tuple[Weights, Entries]:
    """A product's weights on the entries of its left factor, and their partners on the right."""
    a, b = node.inputs
    if node.kind == "multiply":
        left, right = (broadcast_columns(weights.columns, node.shape, part) for part in (a, b))
        return weights._replace(columns=left), right
    (height, inner), width = a.shape[-2:], b.shape[-1]
    weights, k = weights.repeated(inner)
    row, column = np.divmod(weights.columns, width)
    return weights._replace(columns=row * inner + k), (row // height * inner + k) * width + column


def _passed_down(node: Node, weights: Weights) -> list[tuple[Node, Weights]]:
    rows, columns, values = weights
    if node.kind == "add":
        return [
            (part, Weights(rows, broadcast_columns(columns, node.shape, part), values))
            for part in node.inputs
        ]
    if node.kind == "take":
        places = columns if node.data.key == "reshape" else node.data.positions[columns]
        if len(node.inputs) == 1:
            return [(node.inputs[0], Weights(rows, places, values))]
        starts = np.cumsum([0, *(part.size for part in node.inputs)])
        order = np.argsort(places, kind="stable")
        cuts = np.searchsorted(places[order], starts)
        return [
            (part, Weights(rows[own], places[own] - starts[i], values[own]))
            for i, part in enumerate(node.inputs)
            if len(own := order[cuts[i] : cuts[i + 1]])
        ]
    if node.kind == "scatter":
        counts = np.bincount(node.data.positions, minlength=node.size)
        spread, k = weights.repeated(counts[columns])
        members = np.argsort(node.data.positions, kind="stable")
        sources = members[(counts.cumsum() - counts)[spread.columns] + k]
        return [(node.inputs[0], spread._replace(columns=sources))]
    if node.kind == "cumsum":
        spread, k = weights.repeated(columns % node.shape[-1] + 1)
        return [(node.inputs[0], spread._replace(columns=spread.columns - k))]
    (a, b), (pairs, right) = node.inputs, product_pairs(node, weights)
    factor, source, own, other = (a, b, pairs.columns, right)
    if factor.kind != "constant":
        factor, source, own, other = (b, a, right, pairs.columns)
    entries = factor.array()
    if isinstance(entries, np.ndarray):
        scales = entries.flat[own]
    else:
        scales = np.asarray(entries[np.divmod(own, factor.shape[1])]).reshape(-1)
    return [(source, Weights(pairs.rows, other, pairs.values * scales))]


def assemble(g: Builder, form: Form, shape: Shape) -> Node:
    parts = []
    for node, (rows, columns, values) in form.items():
        factor = values[0] if (values == values[0]).all() else values
        parts.append(g.scatter(g.multiply(g.take([node], columns), factor), rows, shape))
    return g.broadcast(g.add(0, *parts), shape)


def split_offset(form: Form, size: int) -> tuple[Form, Entries]:
    """The form without its constants, and their sum in each row."""
    offset = np.zeros(size)
    for node, (rows, columns, values) in form.items():
        if node.kind == "constant":
            offset += np.bincount(rows, values * node.array().flat[columns], size)
    return {node: w for node, w in form.items() if node.kind != "constant"}, offset


def in_rows(form: Form, size: int) -> tuple[Entries, Entries]:
    """Each row's entries, as positions among the form's nodes end to end, and their weights.

    Short rows are filled with weights of 0 on the position after the last.
    """
    starts = np.cumsum([0, *(node.size for node in form)])
    parts = [w._replace(columns=w.columns + s) for w, s in zip(form.values(), starts, strict=False)]
    rows, columns, values = merged(parts, starts[-1])
    counts = np.bincount(rows, minlength=size)
    if size * counts.max() > MOST_WEIGHTS:
        raise TooLargeError
    places = (rows, np.arange(len(rows)) - (counts.cumsum() - counts)[rows])
    positions, weights = np.full((size, counts.max()), starts[-1]), np.zeros((size, counts.max()))
    positions[places], weights[places] = columns, values
    return positions, weights
