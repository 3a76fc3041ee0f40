"""Quadratic forms with constant coefficients, as sums of squares where they are semidefinite."""

import heapq

import numpy as np
import torch

from torch_oco._precision import EPSILON
from torch_oco.functions.reading import Builder, Entries, Node, ordered
from torch_oco.functions.rewriting._forms import (
    MOST_WEIGHTS,
    Form,
    TooLargeError,
    Weights,
    expand,
    product_pairs,
)
from torch_oco.functions.rewriting._terms import Terms

# Multiplying a quadratic out may take this many operations.
_MOST_WORK = 2e9


def square_root(matrix: Entries, sizes: Entries) -> tuple[float, Entries] | None:
    """A sign and a factor F for which the symmetric `matrix` is sign·F'F, up to its rounding.

    `sizes` holds the magnitude of what was summed into each diagonal entry. Scaling by it keeps a
    small negative curvature from hiding beside a large positive one.
    """
    if not np.isfinite(sizes).all() or matrix[sizes == 0].any():
        return None
    used = np.flatnonzero(sizes)
    if not len(used):
        return 1.0, np.zeros((0, len(sizes)))
    scales = np.sqrt(sizes[used])
    scaled = (matrix if len(used) == len(sizes) else matrix[np.ix_(used, used)]) / scales
    sign = 1.0 if (scaled.diagonal() / scales).sum() >= 0 else -1.0
    scaled /= sign * scales[:, None]
    if not np.isfinite(scaled).all():
        return None
    lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(scaled))
    factor = lower.numpy().T
    if failed:
        if scaled.diagonal().min() < -1e-9:
            return None
        spectrum, axes = (part.numpy() for part in torch.linalg.eigh(torch.from_numpy(scaled)))
        noise = (len(used) + 16) * EPSILON * max(spectrum[-1], 1.0)
        if spectrum[0] < -noise:
            return None
        # Eigenvalues at the level of rounding are dropped only where they are not positive.
        factor = (axes[:, spectrum > 0] * np.sqrt(spectrum[spectrum > 0])).T
    whole = np.zeros((len(factor), len(sizes)))
    whole[:, used] = factor * scales
    return sign, whole


def factor_forms(g: Builder, form: Form) -> Form:
    """Replace each e'Se, or each row or column of one, by a sum of squares."""
    found = {
        node: _factored(g, node, weights)
        for node, weights in form.items()
        if node.kind == "multiply" and node.inputs[0].uses & node.inputs[1].uses
    }
    if not any(found.values()):
        return form
    return expand(found.get(node) or (node, weights) for node, weights in form.items())


def _unshaped(node: Node) -> Node:
    return node.inputs[0] if node.kind == "take" and node.data.key == "reshape" else node


def _scaled(node: Node) -> tuple[float, Node]:
    """`node`, but for its shape, as a number times another."""
    scale, node = 1.0, _unshaped(node)
    while node.kind == "multiply" and node.linear:
        factor, other = sorted(node.inputs, key=lambda part: part.kind != "constant")
        if factor.size != 1:
            break
        scale, node = scale * factor.data.item(), _unshaped(other)
    return scale, node


def _factored(g: Builder, node: Node, weights: Weights) -> tuple[Node, Weights] | None:
    for image, partner in (node.inputs, node.inputs[::-1]):
        (outer, product), (own, base) = _scaled(image), _scaled(partner)
        if product.kind != "matmul" or not product.linear or len(product.shape) != 2:
            continue
        left = product.inputs[0].kind == "constant"
        matrix, vectors = product.inputs if left else product.inputs[::-1]
        inner, source = _scaled(vectors)
        if source is not base and (terms := Terms.of(source)).coefficients:
            ratio = terms.multiple_of(Terms.of(base))
            if ratio is None or np.size(ratio) != 1 or source.shape != base.shape:
                continue
            inner, source = inner * ratio.item(), base
        if source is not base or not node.size == image.size == partner.size == vectors.size:
            continue
        length, count = matrix.shape[0], node.size // matrix.shape[0]
        # Each vector's products must all have the same weight.
        vector = weights.columns % count if left else weights.columns // length
        order = np.lexsort((vector, weights.rows))
        if len(order) % length:
            continue
        rows, vector, values = (
            p[order].reshape(-1, length) for p in (weights.rows, vector, weights.values)
        )
        if any((part != part[:, :1]).any() for part in (rows, vector, values)):
            continue
        if (root := _root_of_constant(g, matrix)) is None:
            continue
        columns = g.reshape(base, vectors.shape)
        squares = g.power(g.matmul(root[1], columns if left else g.permute(columns, (1, 0))), 2)
        scale = root[0] * outer * own * inner
        return g.sum(squares, 0), Weights(rows[:, 0], vector[:, 0], scale * values[:, 0])
    return None


def _root_of_constant(g: Builder, matrix: Node) -> tuple[float, Node] | None:
    entries = matrix.array()
    symmetric = (entries + entries.T) / 2
    if not isinstance(entries, np.ndarray):
        if root := _root_by_dominance(symmetric):
            return root[0], g.node(root[1])
        if matrix.size > MOST_WEIGHTS:
            return None
        symmetric = symmetric.toarray()
    found = square_root(symmetric, np.abs(symmetric.diagonal()))
    return (found[0], g.node(torch.from_numpy(found[1]))) if found and len(found[1]) else None


def _root_by_dominance(matrix: Entries) -> tuple[float, torch.Tensor] | None:
    """A square for each entry of a sparse matrix with a dominant diagonal, such as a Laplacian."""
    sign = 1.0 if matrix.diagonal().sum() >= 0 else -1.0
    entries, diagonal = (sign * matrix).tocoo(), sign * matrix.diagonal()
    spare = 2 * diagonal - abs(matrix).sum(1)
    if not (spare >= -16 * EPSILON * diagonal).all():
        return None
    above, size = entries.row < entries.col, len(diagonal)
    values = entries.data[above]
    pairs, roots = size + np.arange(len(values)), np.sqrt(np.abs(values))
    rows = np.concatenate([np.arange(size), pairs, pairs])
    columns = np.concatenate([np.arange(size), entries.row[above], entries.col[above]])
    data = np.concatenate([np.sqrt(spare.clip(min=0)), roots, np.sign(values) * roots])
    places, shape = torch.from_numpy(np.stack([rows, columns])), (size + len(values), size)
    factor = torch.sparse_coo_tensor(
        places, torch.from_numpy(data), shape, device="cpu", check_invariants=False
    )
    return sign, factor.coalesce()


def multiply_out(g: Builder, form: Form) -> Form:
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
        if (seeds := _squares(g, {node: form[node] for node in factors}, bases)) is not None:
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


def _squares(g: Builder, form: Form, bases: list[Node]) -> list[tuple[Node, Weights]] | None:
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
        if len(right) * size * size > _MOST_WORK:
            raise TooLargeError
        a, b = jacobians(node.inputs[0]), jacobians(node.inputs[-1])
        cuts = np.searchsorted(pairs.rows, [*rows, rows[-1] + 1])
        for i in np.flatnonzero(np.diff(cuts)):
            own = slice(cuts[i], cuts[i + 1])
            first, second = a[pairs.columns[own]] * pairs.values[own, None], b[right[own]]
            matrices[i] += first.T @ second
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
            if (root := square_root(matrix[np.ix_(places, places)], size_row[places])) is None:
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
            return np.concatenate(parts)[node.data.positions]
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
