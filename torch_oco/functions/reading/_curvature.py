"""The rules of composition, entry by entry.

Each entry gets three bits: whether it varies with the chosen arguments, whether it may bend up, and
whether it may bend down. One number stands for a tensor whose entries all agree. A function that is
NaN outside a convex domain, as log is, counts as convex or concave if it is so on that domain.
"""

import math
from collections.abc import Callable

import numpy as np

from torch_oco.functions.reading._cones import Cones
from torch_oco.functions.reading._graph import (
    ALONG_LAST,
    SPECTRAL,
    Entries,
    Node,
    gathered,
    ordered,
    scattered,
)
from torch_oco.functions.reading._intervals import Intervals

_VARIES, _UP, _DOWN = 1, 2, 4
_UNKNOWN = _VARIES | _UP | _DOWN
_NAMES = {0: "constant", 1: "affine", 3: "convex", 5: "concave", 7: "unknown"}
_NEVER_FALLING = frozenset({"exp", "softplus", "max", "logsumexp", "top_sum"})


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
        bits = self._atom(node, parts[0])
        if isinstance(bits, int) or kind not in ALONG_LAST | SPECTRAL:
            return bits
        whole = np.broadcast_to(bits, node.inputs[0].shape)
        return np.bitwise_or.reduce(whole, -1 if kind in ALONG_LAST else (-2, -1))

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

    def _atom(self, node: Node, bits: Entries) -> Entries:
        """An atom adds its own bend. It keeps its input's where it rises, or else turns it over."""
        kind = node.kind
        if kind == "power":
            return self._power(node, bits)
        if kind == "log":
            return _bent(bits, _DOWN)
        if kind in _NEVER_FALLING or _joined(bits) <= _VARIES:
            return _bent(bits, _UP)
        if kind == "support" or kind in SPECTRAL:
            return _bent(bits | _flipped(bits), _UP)
        return self._valley(node, bits, 1 / math.e if kind == "xlogx" else 0.0)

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
