"""Quadratic forms e'Se with a constant S, as sums of squares where S is semidefinite."""

from typing import NamedTuple

import numpy as np
import torch

from torch_oco.functions.reading import Builder, Node, unscaled
from torch_oco.functions.rewriting._factoring import Indefinite, root_by_dominance, square_root
from torch_oco.functions.rewriting._forms import (
    MOST_WEIGHTS,
    Form,
    Weights,
    expand,
)
from torch_oco.functions.rewriting._terms import Terms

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
