"""For each entry of each node, an interval that holds it wherever it is defined."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_oco.functions.reading._graph import Entries, Node, gathered, ordered, scattered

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
    """Worked out only for the nodes that are asked about, and those below them."""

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
        if node.kind in ("abs", "exp", "softplus", "norm", "huber"):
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
    if kind == "xlogx":
        low, high = (np.maximum(end, 0.0) for end in parts[0])
        most = np.where(parts[0][0] < 0, math.inf, np.maximum(_xlogx(low), _xlogx(high)))
        return _xlogx(np.clip(1 / math.e, low, high)), most
    if kind in ("abs", "huber", "norm"):
        parts = [_sizes(*parts[0])]
    if kind not in _RISING:
        return (0.0, math.inf) if kind == "singular_sum" else _ANYTHING
    low, high = (_RISING[kind](node, *(part[end] for part in parts)) for end in (0, 1))
    return low, high


def _sizes(low: Entries, high: Entries) -> Interval:
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _xlogx(a: Entries) -> Entries:
    return np.where(a > 0, a * np.log(a), 0.0)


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

    def times(weights: Entries, end: Entries, infinity: float) -> Entries:
        """The product with weights ≥ 0, among which a 0 ignores an infinite end."""
        vast = ~np.isfinite(end)
        finite = np.where(vast, 0.0, end)
        total = weights @ finite if first else finite @ weights
        if not vast.any():
            return total
        met = weights @ vast.astype(float) if first else vast.astype(float) @ weights
        return np.where(met > 0, infinity, total)

    up = matrix.clip(min=0) if isinstance(matrix, np.ndarray) else matrix.maximum(0)
    down = up - matrix
    return (
        times(up, low, -math.inf) - times(down, high, math.inf),
        times(up, high, math.inf) - times(down, low, -math.inf),
    )


def _whole(node: Node, a: Entries) -> Entries:
    return np.broadcast_to(a, node.inputs[0].shape)


def _huber(node: Node, a: Entries) -> Entries:
    return np.where(a <= node.data, a * a / 2, node.data * (a - node.data / 2))


# The kinds that never fall as an input rises, or as its size does.
_RISING: dict[str, Callable[..., Any]] = {
    "take": lambda node, *parts: gathered(node, list(parts)),
    "scatter": scattered,
    "cumsum": lambda node, a: _whole(node, a).cumsum(-1),
    "add": lambda _, a, b: a + b,
    "maximum": lambda _, a, b: np.maximum(a, b),
    "abs": lambda _, a: a,
    "exp": lambda _, a: np.exp(a),
    "log": lambda _, a: np.log(a),
    "softplus": lambda _, a: np.logaddexp(a, 0.0),
    "huber": _huber,
    "max": lambda node, a: _whole(node, a).max(-1),
    "logsumexp": lambda node, a: np.logaddexp.reduce(_whole(node, a), -1),
    "top_sum": lambda node, a: np.sort(_whole(node, a))[..., -node.data :].sum(-1),
    "norm": lambda node, a: np.linalg.norm(_whole(node, a), node.data, -1),
}
