"""What a graph's structure shows: each entry's range over the sets, and its curvature.

`Intervals` does interval arithmetic, which gives signs. `Curvatures` applies the rules of
composition, entry by entry. A function that is NaN outside a convex domain, as log is, counts as
convex or concave if it is so on that domain.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.functions._atoms import Kind
from torch_oco.functions._graph import (
    Entries,
    Node,
    gathered,
    in_blocks,
    ordered,
    scattered,
    unscaled,
)

Interval = tuple[Entries, Entries]
#: For each argument, its entries' least and greatest values, or None if it is free.
Ranges = Sequence["tuple[Tensor | float, Tensor | float] | Domain | None"]

_ANYTHING = (-math.inf, math.inf)


class Domain(NamedTuple):
    """An argument's range, with what else is known of all the points of its set."""

    low: Tensor | float = -math.inf
    high: Tensor | float = math.inf
    semidefinite: bool = False
    fixed_sum: bool = False


class Intervals:
    """For each entry of a node, an interval that holds it wherever it is defined."""

    def __init__(self, ranges: Ranges | None) -> None:
        self._ranges = ranges
        self._known: dict[Node, Interval] = {}

    def __call__(self, node: Node) -> Interval:
        if node not in self._known:
            with np.errstate(all="ignore"):
                for part in ordered(node, self._known):
                    self._known[part] = self._of(part)
        return self._known[node]

    def nonnegative(self, node: Node) -> bool:
        if node.atom and node.atom.nonnegative:
            return True
        return bool(np.all(self(node)[0] >= 0))

    def domain(self, node: Node) -> Domain:
        """What was given for a variable. For any other node it says nothing."""
        given = self._ranges[node.data] if self._ranges and node.kind == "variable" else None
        return Domain(*given) if given else Domain()

    def defined(self, node: Node) -> bool:
        """Whether it is surely never NaN, which a comparison would take for false."""
        for part in ordered(node):
            if part.kind == "opaque" and not part.is_unread("detach", "sort"):
                return False
            if part.needs_nonnegative and not self.nonnegative(part.inputs[0]):
                return False
        return True

    def _of(self, node: Node) -> Interval:
        if node.kind == "constant":
            return (node.array(),) * 2
        if node.kind == "variable":
            low, high = map(_entries, self.domain(node)[:2])
        else:
            low, high = _spread(node, [self._known[part] for part in node.inputs])
        # Where inf met -inf, or a function left its domain, nothing is known.
        return np.fmax(low, -math.inf), np.fmin(high, math.inf)


def _entries(end: Tensor | float) -> Entries:
    return end.detach().double().cpu().numpy() if isinstance(end, Tensor) else np.float64(end)


def _spread(node: Node, parts: list[Interval]) -> Interval:
    kind = node.kind
    if kind == "opaque":
        return _ANYTHING
    if kind == "multiply":
        # An infinite end is never reached, so 0 times it is 0.
        corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in parts[0] for b in parts[1]]
        return reduce(np.minimum, corners), reduce(np.maximum, corners)
    if kind == "matmul":
        return _matmul(node, parts[0], parts[1])
    if kind == "power":
        return _power(*parts[0], node.data)
    if node.atom:
        return _through_atom(node, node.atom, *parts[0])
    low, high = (_RISING[kind](node, *(part[end] for part in parts)) for end in (0, 1))
    return low, high


def _through_atom(node: Node, atom: Kind, low: Entries, high: Entries) -> Interval:
    def at(end: Entries) -> Entries:
        assert atom.value is not None
        whole = np.broadcast_to(end, node.inputs[0].shape) if atom.dims else end
        return atom.value(torch.from_numpy(np.array(whole, np.float64)), node.data).numpy()

    if atom.course == "any":
        return 0.0 if atom.nonnegative else -math.inf, math.inf
    if atom.course == "rising":
        return at(low), at(high)
    # A valley of several entries is even in each, so it is largest where their sizes are.
    most = at(_sizes(low, high)[1]) if atom.dims else np.maximum(at(low), at(high))
    return at(np.clip(atom.bottom, low, high)), most


def _sizes(low: Entries, high: Entries) -> Interval:
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _power(low: Entries, high: Entries, exponent: float) -> Interval:
    if exponent % 2 == 0:
        low, high = _sizes(low, high)
    elif exponent % 1:
        low, high = np.maximum(low, 0.0), np.maximum(high, 0.0)
    if exponent > 0:
        return low**exponent, high**exponent
    pole = (low < 0) & (high >= 0)
    # Adding 0 turns -0 into 0, whose reciprocal is +inf.
    ends = (high + 0.0) ** exponent, (low + 0.0) ** exponent
    return np.where(pole, -math.inf, ends[0]), np.where(pole, math.inf, ends[1])


def _matmul(node: Node, left: Interval, right: Interval) -> Interval:
    a, b = node.inputs
    if "constant" not in (a.kind, b.kind):
        signs = [
            1 if np.all(low >= 0) else -1 if np.all(high <= 0) else 0 for low, high in (left, right)
        ]
        sign = signs[0] * signs[1]
        return 0.0 if sign > 0 else -math.inf, 0.0 if sign < 0 else math.inf
    first = a.kind == "constant"
    matrix, ends, shape = (left[0], right, b.shape) if first else (right[0], left, a.shape)
    low, high = (np.broadcast_to(end, shape) for end in ends)

    if not first:
        matrix, low, high = (
            part.swapaxes(-1, -2) if part.ndim > 2 else part.T for part in (matrix, low, high)
        )
    if (a if first else b).is_large_matrix:
        both = in_blocks(matrix, np.stack([low, high], -1), _interval_product, np.concatenate)
    else:
        both = _interval_product(matrix, np.stack([low, high], -1))
    both = both if first else both.swapaxes(-2, -3)
    return both[..., 0], both[..., 1]


def _interval_product(matrix: Entries, ends: Entries) -> Entries:
    """The least and greatest `matrix` @ a, side by side, as those of a are in `ends`."""

    def times(weights: Entries, end: Entries, infinity: float) -> Entries:
        """The product with weights ≥ 0, among which a 0 ignores an infinite end."""
        vast = ~np.isfinite(end)
        total = weights @ np.where(vast, 0.0, end)
        return np.where(weights @ vast.astype(float) > 0, infinity, total) if vast.any() else total

    up = matrix.clip(min=0) if isinstance(matrix, np.ndarray) else matrix.maximum(0)
    down, low, high = up - matrix, ends[..., 0], ends[..., 1]
    least = times(up, low, -math.inf) - times(down, high, math.inf)
    return np.stack([least, times(up, high, math.inf) - times(down, low, -math.inf)], -1)


# The operations that never fall as an input rises.
_RISING: dict[str, Callable[..., Any]] = {
    "take": lambda node, *parts: gathered(node, list(parts)),
    "scatter": scattered,
    "cumsum": lambda node, a: np.broadcast_to(a, node.shape).cumsum(-1),
    "add": lambda _, a, b: a + b,
    "maximum": lambda _, a, b: np.maximum(a, b),
}


# Each entry gets three bits: whether it varies with the chosen arguments, whether it may bend up,
# and whether it may bend down. One number stands for a tensor whose entries all agree.
_VARIES, _UP, _DOWN = 1, 2, 4
_UNKNOWN = _VARIES | _UP | _DOWN
_NAMES = {0: "constant", 1: "affine", 3: "convex", 5: "concave", 7: "unknown"}


class Curvatures:
    """The curvature of nodes in the arguments whose bits are set in `uses`, the others held.

    If `deep`, the rules of `Cones` count too.
    """

    def __init__(self, uses: int, intervals: Intervals, deep: bool = False) -> None:
        self._uses, self._intervals = uses, intervals
        self._known: dict[Node, Entries] = {}
        self._cones = Cones(uses, intervals, self) if deep else None

    def __call__(self, node: Node) -> str:
        """One of constant, affine, convex, concave and unknown, which holds for every entry."""
        for part in ordered(node, self._known):
            bits = self._of(part) if part.uses & self._uses and part.size else 0
            if not isinstance(bits, int):
                first = int(bits.flat[0])
                bits = first if (bits == first).all() else bits.astype(np.uint8)
            self._known[part] = (
                _VARIES | _UP if _joined(bits) & _DOWN and self._deeper(part) else bits
            )
        return _NAMES[_joined(self._known[node])]

    def doubted(self, node: Node, side: str) -> Entries:
        """For each entry, in a flat array, whether it is not shown to be "convex", or "concave"."""
        self(node)
        wrong = self._known[node] & (_DOWN if side == "convex" else _UP)
        return np.broadcast_to(wrong, node.shape).reshape(-1) != 0

    def _deeper(self, node: Node) -> bool:
        """Whether a node that the plain rules give up on is convex."""
        if self._cones is None:
            return False
        if node.kind == "log" or (node.kind == "power" and node.data == 0.5):
            under, inner = "log" if node.kind == "log" else "root", node.inputs[0]
            return bool(_joined(self._known[inner]) & _UP) and self._cones.stays_convex(
                inner, under
            )
        return self._cones.is_semidefinite_form(node)

    def _of(self, node: Node) -> Entries:
        kind, parts = node.kind, [self._known[part] for part in node.inputs]
        if kind in ("variable", "opaque"):
            return _VARIES if kind == "variable" else _UNKNOWN
        if kind == "add":
            return parts[0] | parts[1]
        if kind == "maximum":
            return _bent(parts[0] | parts[1], _UP)
        if kind == "multiply":
            (a, b), both = node.inputs, (parts[0] != 0) & (parts[1] != 0)
            return self._scaled(parts[0], b) | self._scaled(parts[1], a) | both * _UNKNOWN
        if kind == "matmul":
            return self._matmul(node, parts[0], parts[1])
        if kind == "take":
            agree = all(isinstance(part, int) and part == parts[0] for part in parts)
            return parts[0] if agree else gathered(node, [np.uint8(part) for part in parts])
        if kind in ("scatter", "cumsum"):
            if isinstance(parts[0], int):
                return parts[0]
            if kind == "scatter":
                return _bitwise(parts[0], lambda mask: scattered(node, mask))
            return np.bitwise_or.accumulate(np.broadcast_to(parts[0], node.shape), -1)
        assert node.atom is not None
        bits = (
            self._power(node, parts[0])
            if kind == "power"
            else self._atom(node, node.atom, parts[0])
        )
        if isinstance(bits, int) or not node.atom.dims:
            return bits
        whole = np.broadcast_to(bits, node.inputs[0].shape)
        return np.bitwise_or.reduce(whole, tuple(range(-node.atom.dims, 0)))

    def _scaled(self, bits: Entries, factor: Node) -> Entries:
        if _joined(bits) <= _VARIES:
            return bits
        low, high = self._intervals(factor)
        return _through(bits, np.logical_not(high <= 0), np.logical_not(low >= 0))

    def _matmul(self, node: Node, left: Entries, right: Entries) -> Entries:
        if _joined(left) and _joined(right):
            return _UNKNOWN
        first = bool(_joined(left))
        bits, (varying, factor) = (left, node.inputs) if first else (right, node.inputs[::-1])
        if _joined(bits) <= _VARIES:
            return _VARIES
        low, high = self._intervals(factor)
        if isinstance(low, np.ndarray | np.generic):
            low, high = np.broadcast_to(low, factor.shape), np.broadcast_to(high, factor.shape)
        if isinstance(bits, int) and (low.min() >= 0 or high.max() <= 0):
            return bits if low.min() >= 0 else _flipped(bits)

        def reached(bits: Entries, signs: Entries) -> Entries:
            whole, pattern = np.broadcast_to(bits, varying.shape), signs.astype(np.float32)
            return _bitwise(whole, lambda mask: mask @ pattern if first else pattern @ mask)

        return reached(bits, high > 0) | reached(_flipped(bits), low < 0)

    def _atom(self, node: Node, atom: Kind, bits: Entries) -> Entries:
        """An atom adds its own bend. It keeps its input's where it rises, or else turns it over."""
        if atom.course == "valley":
            return self._valley(node, bits, atom.bottom)
        passed = bits if atom.course == "rising" else bits | _flipped(bits)
        return _bent(passed, _DOWN if atom.concave else _UP)

    def _valley(self, node: Node, bits: Entries, bottom: float) -> Entries:
        """A convex function that falls until `bottom` and then rises."""
        if _joined(bits) <= _VARIES or (not bottom and self._intervals.nonnegative(node.inputs[0])):
            return _bent(bits, _UP)
        low, high = self._intervals(node.inputs[0])
        return _bent(_through(bits, high > bottom, low < bottom) | bits & _VARIES, _UP)

    def _power(self, node: Node, bits: Entries) -> Entries:
        exponent = node.data
        if 0 < exponent < 1:
            return _bent(bits, _DOWN)
        if exponent > 1 and exponent % 2 != 1:
            # A fractional power is NaN below 0, so its domain is convex only if it too is a valley.
            return self._valley(node, bits, 0.0)
        if exponent % 1:
            return _bent(_flipped(bits), _UP)
        low, high = self._intervals(node.inputs[0])
        if exponent > 1:
            return _bent(bits, (high > 0) * _UP | (low < 0) * _DOWN)
        below = _bent(_flipped(bits), _DOWN) if exponent % 2 else _bent(bits, _UP)
        across = np.where(high < 0, below, (bits != 0) * _UNKNOWN)
        return np.where(low >= 0, _bent(_flipped(bits), _UP), across)


def _joined(bits: Entries) -> int:
    return bits if isinstance(bits, int) else int(np.bitwise_or.reduce(bits, None))


def _flipped(bits: Entries) -> Entries:
    return bits & _VARIES | (bits & _UP) << 1 | (bits & _DOWN) >> 1


def _bent(bits: Entries, bend: Entries) -> Entries:
    return bits | (bits & _VARIES) * bend


def _through(bits: Entries, may_rise: Entries, may_fall: Entries) -> Entries:
    return may_rise * bits | may_fall * _flipped(bits)


def _bitwise(bits: Entries, add_up: Callable[[Entries], Entries]) -> Entries:
    """The union of the bits of the entries that `add_up` sums together."""
    return sum(bit * (add_up((bits & bit).astype(np.float32)) > 0) for bit in (_VARIES, _UP, _DOWN))


# Rules that look more than one node deep, for weights that the other player chooses:
# log Σ q·exp(z), log(1 + q/z), the root of Σ q·z², and x'Sx for an S that ranges over a set. With
# constant weights the rewriting finds most of these as atoms.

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
        if node.kind == "power" and node.data < 0:
            # Its logarithm is a negative multiple of that of a positive, concave function.
            base = node.inputs[0]
            return self._curvature(base) in ("affine", "concave") and self._intervals.nonnegative(
                base
            )
        if node.kind == "power" and under == "log":
            return self.stays_convex(node.inputs[0], under, depth)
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
