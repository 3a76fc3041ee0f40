"""Quadratics that were written term by term, multiplied out and then factored."""

import heapq

import numpy as np

from torch_oco.functions.reading import Builder, Entries, Node, ordered
from torch_oco.functions.rewriting._factoring import Indefinite, square_root
from torch_oco.functions.rewriting._forms import (
    MOST_WEIGHTS,
    Form,
    TooLargeError,
    Weights,
    expand,
    product_pairs,
)

# Multiplying a quadratic out may take this many operations.
_MOST_WORK = 2e9


def multiply_out(g: Builder, suspects: list[Indefinite], form: Form) -> Form:
    """Gather all products of affine factors into one quadratic for each row, and factor that."""
    factors = {
        node: (node.inputs[0], node.inputs[-1])
        for node in form
        if (node.kind in ("multiply", "matmul") or (node.kind == "power" and node.data == 2))
        and all(part.affine for part in node.inputs)
        and node.inputs[0].uses & node.inputs[-1].uses
    }
    # Only the variables in which something is amiss: a product, or squares of both signs.
    amiss = up = down = 0
    for node in factors:
        amiss |= node.uses if node.kind != "power" else 0
        up |= node.uses if form[node].values.max() > 0 else 0
        down |= node.uses if form[node].values.min() < 0 else 0
    factors = {node: pair for node, pair in factors.items() if node.uses & (amiss | up & down)}
    parts = [part for pair in factors.values() for part in pair]
    for bases in _common_bases(parts) if parts else ():
        if (
            seeds := _squares(g, suspects, {node: form[node] for node in factors}, bases)
        ) is not None:
            return expand([*seeds, *((n, w) for n, w in form.items() if n not in factors)])
    return form


def _common_bases(parts: list[Node]) -> list[list[Node]]:
    """The nearest single node of which all `parts` are functions, if any; and their variables."""
    seen, variables = set(parts), []
    found: list[list[Node]] = []
    waiting = [(-node.serial, node) for node in seen]
    heapq.heapify(waiting)
    while waiting:
        node = heapq.heappop(waiting)[1]
        if node.kind == "variable":
            variables.append(node)
        elif not waiting and not variables and not found:
            found.append([node])
        for part in node.inputs:
            if part.kind != "constant" and part not in seen:
                seen.add(part)
                heapq.heappush(waiting, (-part.serial, part))
    total = sum(node.size for node in variables)
    return [*(bases for bases in found if bases[0].size <= total), variables]


def _squares(
    g: Builder, suspects: list[Indefinite], form: Form, bases: list[Node]
) -> list[tuple[Node, Weights]] | None:
    """The form as squares within each argument, products across them, and an affine part."""
    size = sum(base.size for base in bases)
    rows = np.unique(np.concatenate([weights.rows for weights in form.values()]))
    if len(rows) * (size + 1) ** 2 > MOST_WEIGHTS:
        raise TooLargeError
    matrices, sizes = np.zeros((len(rows), size + 1, size + 1)), np.zeros((len(rows), size + 1))
    jacobians = _Jacobians(bases)
    for node, weights in form.items():
        pairs, right = (
            (weights, weights.columns) if node.kind == "power" else product_pairs(node, weights)
        )
        if len(right) * size > MOST_WEIGHTS or len(right) * size * size > _MOST_WORK:
            raise TooLargeError
        a, b = jacobians(node.inputs[0]), jacobians(node.inputs[-1])
        cuts = np.searchsorted(pairs.rows, [*rows, rows[-1] + 1])
        for i in np.flatnonzero(np.diff(cuts)):
            own = slice(cuts[i], cuts[i + 1])
            first, second = a[pairs.columns[own]] * pairs.values[own, None], b[right[own]]
            up, across = np.flatnonzero(first.any(0)), np.flatnonzero(second.any(0))
            matrices[i][np.ix_(up, across)] += first[:, up].T @ second[:, across]
            sizes[i] += np.abs(first * second).sum(0)
    matrices = (matrices + matrices.swapaxes(1, 2)) / 2

    def column(nodes: list[Node]) -> Node:
        return g.take(nodes, np.arange(sum(node.size for node in nodes))[:, None])

    def summed(node: Node, owners: Entries, values: Entries) -> tuple[Node, Weights]:
        return node, Weights(owners, np.arange(node.size), np.broadcast_to(values, owners.shape))

    seeds = [summed(g.node(matrices[:, -1, -1]), rows, 1.0)] if matrices[:, -1, -1].any() else []
    if matrices[:, -1, :-1].any():
        seeds.append(summed(g.matmul(g.node(matrices[:, -1, :-1]), column(bases)), rows, 2.0))
    owners = np.concatenate([np.full(base.size, base.uses) for base in bases])
    blocks = [
        (np.flatnonzero(owners == uses), column([base for base in bases if base.uses == uses]))
        for uses in sorted({base.uses for base in bases})
    ]
    for b, (places, values) in enumerate(blocks):
        roots = []
        for matrix, size_row in zip(matrices, sizes, strict=True):
            block = matrix[np.ix_(places, places)]
            if (root := square_root(block, size_row[places])) is None:
                suspects.append(Indefinite(values, block))
                return None
            roots.append(root)
        counts = [len(factor) for _, factor in roots]
        if any(counts):
            squares = g.power(g.matmul(g.node(np.concatenate([f for _, f in roots])), values), 2)
            signs = np.repeat([sign for sign, _ in roots], counts)
            seeds.append(summed(squares, np.repeat(rows, counts), signs))
        for other_places, others in blocks[:b]:
            if (cross := matrices[:, places][:, :, other_places]).any():
                images = g.matmul(g.node(cross.reshape(-1, len(other_places))), others)
                products = g.matmul(g.reshape(images, (len(rows), len(places))), values)
                seeds.append(summed(products, rows, 2.0))
    return seeds


class _Jacobians:
    """Affine nodes as dense matrices that act on the `bases`, end to end, followed by a 1."""

    def __init__(self, bases: list[Node]) -> None:
        self._width = sum(base.size for base in bases) + 1
        starts = np.cumsum([0, *(base.size for base in bases)])
        self._known = {
            base: np.eye(base.size, self._width, start)
            for base, start in zip(bases, starts, strict=False)
        }

    def __call__(self, node: Node) -> Entries:
        for part in ordered(node, self._known):
            if part.kind != "constant":
                if part.size * self._width > MOST_WEIGHTS:
                    raise TooLargeError
                self._known[part] = self._of(part).reshape(part.size, self._width)
        return self._known[node]

    def _shaped(self, node: Node) -> Entries:
        if node.kind != "constant":
            return self._known[node].reshape(*node.shape, self._width)
        if node.size * self._width > MOST_WEIGHTS:
            raise TooLargeError
        matrix = np.zeros((*node.shape, self._width))
        matrix[..., -1] = node.array()
        return matrix

    def _of(self, node: Node) -> Entries:
        if node.kind == "take":
            parts = [self._shaped(part).reshape(-1, self._width) for part in node.inputs]
            return (np.concatenate(parts) if parts[1:] else parts[0])[node.data.positions]
        if node.kind == "scatter":
            sums = np.zeros((node.size, self._width))
            np.add.at(sums, node.data.positions, self._known[node.inputs[0]])
            return sums
        if node.kind == "cumsum":
            return self._shaped(node.inputs[0]).cumsum(-2)
        if node.kind == "add":
            return self._shaped(node.inputs[0]) + self._shaped(node.inputs[1])
        factor, source = sorted(node.inputs, key=lambda part: part.kind != "constant")
        entries, matrix = factor.array(), self._shaped(source)
        if node.kind == "multiply":
            return entries[..., None] * matrix
        if (
            factor.size * matrix.size / source.shape[-1 if factor is node.inputs[1] else -2]
            > _MOST_WORK
        ):
            raise TooLargeError
        if factor is node.inputs[0]:
            return entries @ matrix.reshape(*source.shape[:-1], -1)
        entries = entries if isinstance(entries, np.ndarray) else entries.toarray()
        return entries.swapaxes(-1, -2)[..., None, :, :] @ matrix
