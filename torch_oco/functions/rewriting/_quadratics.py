"""Quadratics as sums of squares: matrices' square roots, forms e'Se, and sums of products."""

import heapq
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torch_oco._precision import rounding
from torch_oco.functions._builder import Builder
from torch_oco.functions._graph import Entries, Node, ordered, unscaled
from torch_oco.functions.rewriting._forms import (
    MOST_WEIGHTS,
    Form,
    Terms,
    TooLargeError,
    Weights,
    expand,
    product_pairs,
)

# The eigenvalues of a larger matrix would cost more than many a solve.
_LARGEST_SUSPECT = 2048
# Entries with fewer digits than this are taken for exact, and with more for float64's own.
_FEWEST_DIGITS, _MOST_DIGITS = 5, 15


@dataclass
class Indefinite:
    """A quadratic form in `vector`, with a symmetric `matrix`, that did not factor."""

    vector: Node
    matrix: Entries

    def semidefinite_within(self, share: float) -> bool:
        """Whether it factors once its diagonal has grown by this `share`."""
        diagonal = self.matrix.diagonal()
        with np.errstate(all="ignore"):
            return square_root(self.matrix + np.diag(share * diagonal), abs(diagonal)) is not None

    @cached_property
    def axes(self) -> list[torch.Tensor]:
        """The directions of its least and its greatest curvature, each entry in its own units."""
        used = np.flatnonzero(self.matrix.any(0))
        if not 0 < len(used) <= _LARGEST_SUSPECT or not np.isfinite(self.matrix).all():
            return []
        part = self.matrix[np.ix_(used, used)]
        scales = np.abs(part).max(0) ** -0.5
        axes = torch.linalg.eigh(torch.from_numpy(part * scales * scales[:, None]))[1].numpy()
        return list(torch.from_numpy(_embedded(axes[:, [0, -1]].T, scales, used, len(self.matrix))))


def stored_rounding(matrix: Entries) -> float:
    """How far storing a square `matrix` in float32 or in decimals may have moved its eigenvalues.

    It is a share of the diagonal, and 0 if the entries show no sign of such rounding. The errors
    are taken for independent, so they add up to about √n times one of them.
    """
    entries = np.abs(matrix[matrix != 0] if isinstance(matrix, np.ndarray) else matrix.data)
    entries, diagonal = entries[entries != 0], np.abs(matrix.diagonal())
    if not diagonal.any() or not np.isfinite(entries).all():
        return 0.0
    share = 2.0**-22 if (entries.astype(np.float32) == entries).all() else 0.0
    leading, coarsest = 10.0 ** np.floor(np.log10(entries)), 10.0 ** (1 - _FEWEST_DIGITS)

    def multiples(steps: Entries) -> bool:
        counts = entries / steps
        return bool((np.abs(counts - counts.round()) <= rounding(0) * counts).all())

    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS):
        step = 10.0 ** (1 - digits)
        if multiples(step * leading.max()):  # So many decimal places.
            share = max(share, step * leading.max() / diagonal[diagonal > 0].min())
            break
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS):
        if multiples((step := 10.0 ** (1 - digits)) * leading):  # So many significant digits.
            share = max(share, step)
            break
    return math.sqrt(len(diagonal)) * 2 * min(share, coarsest / 2)


def square_root(matrix: Entries, sizes: Entries) -> tuple[float, Entries] | None:
    """A sign and a factor F for which the symmetric `matrix` is sign·F'F, up to its rounding.

    The rounding is all on one side: F'F curves no more than the matrix in any direction, and not at
    all where that is singular. Far out on an unbounded set, any excess would outgrow every margin.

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
    noise, diagonal = rounding(len(used)), np.diag_indices(len(used))
    scaled[diagonal] -= noise
    lower, failed = torch.linalg.cholesky_ex(torch.from_numpy(scaled))
    factor = lower.numpy().T
    if failed:
        from scipy.linalg.lapack import dpstrf

        # A singular matrix factors once its diagonal is raised by its own rounding.
        raised = scaled + 5 * noise * np.eye(len(used))
        if torch.linalg.cholesky_ex(torch.from_numpy(raised)).info:
            return None
        # With pivots, Cholesky's method stops at the rank.
        upper, pivots, rank, _ = dpstrf(scaled, tol=noise)
        rank = rank if scaled.diagonal().max() > noise else 0
        factor = np.triu(upper[:rank])[:, np.argsort(pivots)]
    return sign, _embedded(factor, scales, used, len(sizes))


def _embedded(factor: Entries, scales: Entries, used: Entries, width: int) -> Entries:
    if len(used) == width:
        return factor * scales
    whole = np.zeros((len(factor), width))
    whole[:, used] = factor * scales
    return whole


def root_by_dominance(matrix: Entries) -> tuple[float, torch.Tensor] | None:
    """A square for each entry of a sparse matrix with a dominant diagonal, such as a Laplacian."""
    sign = 1.0 if matrix.diagonal().sum() >= 0 else -1.0
    entries, diagonal = (sign * matrix).tocoo(), sign * matrix.diagonal()
    spare = 2 * diagonal - abs(matrix).sum(1)
    noise = rounding(np.diff(matrix.tocsr().indptr)) * diagonal
    if not (spare >= -noise).all():
        return None
    spare = spare - noise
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


# Quadratic forms e'Se with a constant S, as sums of squares where S is semidefinite.

# The most matrices in a product such as x @ B @ F @ B.T @ x.
_LONGEST = 8


def factor_forms(g: Builder, suspects: list[Indefinite], form: Form) -> Form:
    """Replace each e'Se, or each row or column of one, by a sum of squares.

    Those that are indefinite are added to `suspects`.
    """
    found = {
        node: _factored(g, suspects, node, weights)
        for node, weights in form.items()
        if node.kind == "multiply" and node.inputs[0].uses & node.inputs[1].uses
    }
    if not any(found.values()):
        return form
    return expand(found.get(node) or (node, weights) for node, weights in form.items())


class _Chain(NamedTuple):
    """`scale` times the product of `matrices` with vectors, the first matrix being applied first.

    The vectors are the columns of `base` if `columns`, and else its rows. Each matrix comes with
    whether it acts by its transpose.
    """

    scale: float
    base: Node
    matrices: list[tuple[Node, bool]]
    columns: bool


def _chain(node: Node, most: int) -> _Chain:
    """Peel up to `most` constant matrices off `node`: more than one only off a vector."""
    (scale, base), columns = unscaled(node), True
    matrices: list[tuple[Node, bool]] = []
    while len(matrices) < most and base.kind == "matmul" and base.linear and len(base.shape) == 2:
        columns = base.inputs[0].kind == "constant"
        matrix, vectors = base.inputs if columns else base.inputs[::-1]
        if most > 1 and vectors.shape[columns] != 1:
            break
        inner, base = unscaled(vectors)
        scale, matrices = scale * inner, [(matrix, not columns), *matrices]
    return _Chain(scale, base, matrices, columns)


def _factored(
    g: Builder, suspects: list[Indefinite], node: Node, weights: Weights
) -> tuple[Node, Weights] | None:
    a, b = node.inputs
    if not node.size == a.size == b.size:
        return None
    for image, partner, depths in ((a, b, (1, 0)), (b, a, (1, 0)), (a, b, (_LONGEST, _LONGEST))):
        first, second = _chain(image, depths[0]), _chain(partner, depths[1])
        ratio = _ratio(first.base, second.base)
        # (Me)·(Ne) = e'N'Me, which is a square if the matrices read the same from both ends.
        matrices = first.matrices + [(m, not turned) for m, turned in reversed(second.matrices)]
        half = len(matrices) // 2
        if (
            ratio is None
            or not matrices
            or not all(map(_mirrored, matrices[:half], matrices[::-1]))
        ):
            continue
        length = matrices[0][0].shape[0] if depths[1] == 0 else node.size
        if depths[1] == 0 and first.base.size != node.size:
            continue
        if (whole := _by_vector(weights, length, node.size // length, first.columns)) is None:
            continue
        count = node.size // length
        if first.columns or count == 1:
            vectors = g.reshape(second.base, (second.base.size // count, count))
        else:
            vectors = g.permute(g.reshape(second.base, (count, length)), (1, 0))
        for matrix, turned in matrices[:half]:
            vectors = _applied(g, matrix, turned, vectors)
        scale = first.scale * second.scale * ratio
        if len(matrices) % 2:
            if (root := _root_of_constant(g, suspects, matrices[half][0], vectors)) is None:
                return None
            scale, vectors = scale * root[0], g.matmul(root[1], vectors)
        return g.sum(g.power(vectors, 2), 0), whole._replace(values=scale * whole.values)
    return None


def _ratio(a: Node, b: Node) -> float | None:
    if a is b:
        return 1.0
    ratio = Terms.of(a).multiple_of(Terms.of(b)) if a.shape == b.shape else None
    return float(ratio.item()) if ratio is not None and ratio.size == 1 else None


def _mirrored(first: tuple[Node, bool], second: tuple[Node, bool]) -> bool:
    a, b = (matrix.array().T if turned else matrix.array() for matrix, turned in (first, second))
    if a.shape != b.shape[::-1] or isinstance(a, np.ndarray) != isinstance(b, np.ndarray):
        return False
    return bool((a != b.T).sum() == 0)


def _applied(g: Builder, matrix: Node, turned: bool, column: Node) -> Node:
    if not turned:
        return g.matmul(matrix, column)
    return g.reshape(g.matmul(g.reshape(column, (1, column.size)), matrix), (matrix.shape[1], 1))


def _by_vector(weights: Weights, length: int, count: int, columns: bool) -> Weights | None:
    """The weights on whole inner products, if the terms of each all have the same."""
    vector = weights.columns % count if columns else weights.columns // length
    order = np.lexsort((vector, weights.rows))
    if len(order) % length:
        return None
    parts = [part[order].reshape(-1, length) for part in (weights.rows, vector, weights.values)]
    even = all((part == part[:, :1]).all() for part in parts)
    return Weights(*(part[:, 0] for part in parts)) if even else None


def _root_of_constant(
    g: Builder, suspects: list[Indefinite], matrix: Node, vectors: Node
) -> tuple[float, Node] | None:
    entries = matrix.array()
    symmetric = (entries + entries.T) / 2
    if not isinstance(entries, np.ndarray):
        if root := root_by_dominance(symmetric):
            return root[0], g.node(root[1])
        if matrix.size > MOST_WEIGHTS:
            return None
        symmetric = symmetric.toarray()
    found = square_root(symmetric, np.abs(symmetric.diagonal()))
    if found is None:
        column = g.take([vectors], np.arange(0, vectors.size, vectors.shape[1]))
        suspects.append(Indefinite(column, symmetric))
    return (found[0], g.node(torch.from_numpy(found[1]))) if found and len(found[1]) else None


# Quadratics that were written term by term, multiplied out and then factored.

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
