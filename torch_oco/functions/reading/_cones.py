"""Rules that look more than one node deep, for weights that are another player's to choose.

With constant weights the rewriting finds the same functions as atoms. These stay as they are:
log Σ q·exp(z), the root of Σ q·z², and x'Sx for a matrix S that ranges over a set.
"""

from collections.abc import Callable

import numpy as np

from torch_oco._precision import rounding
from torch_oco.functions.reading._graph import Node, unscaled
from torch_oco.functions.reading._intervals import Intervals

_DEPTH, _LARGEST_MATRIX = 64, 1024


class Cones:
    """Tests for sums with weights ≥ 0, in the arguments whose bits are set in `uses`."""

    def __init__(self, uses: int, intervals: Intervals, curvature: Callable[[Node], str]) -> None:
        self._uses, self._intervals, self._curvature = uses, intervals, curvature
        self._known: dict[tuple[Node, str], bool] = {}

    def stays_convex(self, node: Node, under: str, depth: int = _DEPTH) -> bool:
        """Whether each entry is ≥ 0, and convex even `under` a "log" or a "root"."""
        if (node, under) not in self._known:
            self._known[node, under] = depth > 0 and self._stays_convex(node, under, depth - 1)
        return self._known[node, under]

    def _stays_convex(self, node: Node, under: str, depth: int) -> bool:
        if not node.uses & self._uses:
            return self._intervals.nonnegative(node)
        if node.kind == "exp":
            return self._curvature(node.inputs[0]) in ("affine", "convex")
        if under == "root" and node.kind == "power" and node.data == 2:
            return self._curvature(node) == "convex"
        if under == "root" and self.is_semidefinite_form(node, on_the_set=False):
            return True
        if node.kind in ("multiply", "matmul"):
            if under == "root" and all(part.uses & self._uses for part in node.inputs):
                return False
        elif not node.linear and node.kind not in ("maximum", "max"):
            return False
        return all(self.stays_convex(part, under, depth) for part in node.inputs)

    def is_semidefinite_form(self, node: Node, on_the_set: bool = True) -> bool:
        """Whether `node` is e'Se, for an affine vector e and a matrix S that is always ⪰ 0.

        With `on_the_set`, S need be so only in the directions in which e can move.
        """
        if node.kind != "scatter" or node.size != 1 or node.inputs[0].kind != "multiply":
            return False
        factors = node.inputs[0].inputs
        for (outer, product), (own, vector) in (
            map(unscaled, factors),
            map(unscaled, factors[::-1]),
        ):
            if (
                product.kind != "matmul"
                or len(product.shape) != 2
                or factors[0].shape != factors[1].shape
            ):
                continue
            for matrix, other in (product.inputs, product.inputs[::-1]):
                inner, same = unscaled(other)
                if (
                    same is vector
                    and matrix.shape == (vector.size,) * 2
                    and outer * own * inner > 0
                ):
                    if matrix.uses & self._uses or matrix.kind == "constant":
                        return False
                    level = on_the_set and self._intervals.domain(vector).fixed_sum
                    return self._curvature(vector) == "affine" and self._semidefinite(matrix, level)
        return False

    def _semidefinite(self, matrix: Node, level: bool) -> bool:
        """`level` asks only about the directions that sum to 0."""
        if self._intervals.domain(matrix).semidefinite:
            return True
        if (size := matrix.shape[0]) > _LARGEST_MATRIX:
            return False
        low, high = (np.broadcast_to(end, matrix.shape) for end in self._intervals(matrix))
        if not (np.isfinite(low).all() and np.isfinite(high).all()):
            return False
        middle, radius = low + high, high - low
        middle, radius = middle + middle.T, radius + radius.T
        # With R the radii, |v|'R|v| is at most Σ_i (Σ_j R_ij)·v_i², and at most ‖R‖·‖v‖².
        for worst in (np.diag(radius.sum(1)), np.linalg.eigvalsh(radius)[-1] * np.eye(size)):
            least = middle - worst
            if level:
                least = least - least.mean(0) - least.mean(1, keepdims=True) + least.mean()
            if np.linalg.eigvalsh(least)[0] >= -rounding(size) * np.abs(middle).max():
                return True
        return False
