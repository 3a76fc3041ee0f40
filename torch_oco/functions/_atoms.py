"""The atoms: convex or concave functions of one tensor, from which graphs are built.

`KINDS` has a row for each, with all that reading a graph needs. The `Atom` classes are their lifted
forms, on which lower bounds rest: an atom φ has φ(a) ≥ s·a - φ*(s) for every slope s in the domain
of its conjugate φ*. Their arrays have a row for each atom and a column for each argument.

To add an atom, give it a row in `KINDS`, a rule in `recording/_rules.py` and a spelling in
`tests/functions/spellings.py`. For the conic solvers it also needs an `Atom`, and its epigraph in
`search/conic/`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.maps import CappedSimplex, Simplex

#: A NumPy array of float64.
Vector = NDArray[Any]

_TINY, _HUGE = 1e-150, 1e150
#: Terms that differ by less than this share of their sizes may swap places by rounding.
NEAR = 1e-3
#: Above this order, the powers within torch's norms underflow at sizes that a solve meets.
HIGH_ORDER = 10


class Kind(NamedTuple):
    """One kind of atom. In its functions `a` is the input, and `p` the node's `data`.

    Attributes:
        value: From (a, p), in torch.
        course: It is "rising" in each entry, or a "valley" that falls until `bottom` and then
            rises. If it is "any", nothing is known, and only an affine input keeps it convex.
        cone: The simplest kind of cone that holds its epigraph.
        error: From (a, p, size of a's terms, size of the value): the size of the terms that its
            input's rounding adds. Without one, its slopes are taken for 1.
        lifted: From p, the `Atom` that it is; or its negative, if it is `concave`.
        dims: How many last dimensions of `a` it reduces.
        nonnegative: Whether it is never below 0.
        domain: Whether it is undefined where `a` is below 0.
    """

    value: Callable[[Tensor, Any], Tensor] | None
    course: Literal["rising", "valley", "any"]
    cone: Literal["linear", "power", "exponential", "semidefinite"]
    error: Callable[[Tensor, Any, Tensor, Tensor], Tensor] | None = None
    lifted: "Callable[[Any], Atom] | None" = None
    dims: int = 0
    bottom: float = 0.0
    concave: bool = False
    kinked: bool = False
    nonnegative: bool = False
    domain: bool = False


def _huber(a: Tensor, delta: float) -> Tensor:
    return torch.where(a.abs() <= delta, a.square() / 2, delta * (a.abs() - delta / 2))


def _norm(a: Tensor, p: float) -> Tensor:
    if p <= HIGH_ORDER:
        norms: Tensor = torch.linalg.vector_norm(a, p, -1)
        return norms
    largest = a.detach().abs().amax(-1).clamp(_TINY, _HUGE)
    norms = torch.linalg.vector_norm(a / largest[..., None], p, -1)
    return largest * norms


def _power_error(a: Tensor, p: float, size: Tensor, own: Tensor) -> Tensor:
    error = size * abs(p) * own / a.abs()
    # However steep a root is, an error of e in its input moves it by at most the root of e.
    return error.minimum((rounding(0) * size) ** p / rounding(0)) if 0 < p < 1 else error


def _max_error(a: Tensor, _: None, size: Tensor, own: Tensor) -> Tensor:
    """Only the largest entries pass their errors on: a mask of -1e9 does not."""
    return size.where(a + NEAR * size >= a.amax(-1, keepdim=True), 0.0).amax(-1)


def _support_error(a: Tensor, sets: Any, size: Tensor, own: Tensor) -> Tensor:
    slopes = (own / a.abs().amax(-1)).nan_to_num(1.0, 1.0).clamp(min=1)
    shortfall: Tensor = sets.shortfall(a)
    return size.amax(-1) * slopes + shortfall / rounding(0)


# fmt: off
KINDS = {
    # Entry by entry.
    "abs": Kind(
        lambda a, _: a.abs(), "valley", "linear", lambda a, _, size, own: size,
        lambda _: Abs(), kinked=True, nonnegative=True,
    ),
    "exp": Kind(
        lambda a, _: a.exp(), "rising", "exponential", lambda a, _, size, own: size * own,
        lambda _: Exp(), nonnegative=True,
    ),
    "log": Kind(
        lambda a, _: a.log(), "rising", "exponential", lambda a, _, size, own: size / a.abs(),
        lambda _: NegativeLog(), concave=True, domain=True,
    ),
    "softplus": Kind(
        lambda a, _: torch.nn.functional.softplus(a, threshold=40), "rising", "exponential",
        lambda a, _, size, own: size, lambda _: Softplus(), nonnegative=True,
    ),
    # It is 0 at 0, and inf below.
    "xlogx": Kind(
        lambda a, _: -torch.special.entr(a), "valley", "exponential",
        lambda a, _, size, own: size * (1 + a.log().abs()),
        lambda _: XLogX(), bottom=1 / math.e, domain=True,
    ),
    "huber": Kind(
        _huber, "valley", "power", lambda a, delta, size, own: size * a.abs().clamp(max=delta),
        lambda delta: Huber(delta), nonnegative=True,
    ),
    # Its course, sign and domain depend on p, which is neither 0 nor 1, so each reader has a rule.
    "power": Kind(lambda a, p: a**p, "any", "power", _power_error, lambda p: Power(p)),
    # Along the last dimension.
    "max": Kind(
        lambda a, _: a.amax(-1), "rising", "linear", _max_error,
        lambda _: TopSum(1), dims=1, kinked=True,
    ),
    "top_sum": Kind(
        lambda a, k: a.topk(k).values.sum(-1), "rising", "linear",
        lambda a, k, size, own: size.topk(k).values.sum(-1),
        lambda k: TopSum(k), dims=1, kinked=True,
    ),
    "logsumexp": Kind(
        lambda a, _: a.logsumexp(-1), "rising", "exponential",
        lambda a, _, size, own: (a.softmax(-1) * size).sum(-1), lambda _: LogSumExp(), dims=1,
    ),
    # For 1 < p < inf.
    "norm": Kind(
        _norm, "valley", "power", lambda a, p, size, own: _norm(size, p),
        lambda p: Norm(p), dims=1, kinked=True, nonnegative=True,
    ),
    # A set's support function. The node brings its own `compute`; see `support_atom`.
    "support": Kind(None, "any", "linear", _support_error, dims=1, kinked=True),
    # The sum of the k largest, for a matrix in the last two dimensions.
    "eigenvalue_sum": Kind(
        lambda a, k: torch.linalg.eigvalsh(a)[..., -k:].sum(-1), "any", "semidefinite",
        dims=2, kinked=True,
    ),
    "singular_sum": Kind(
        lambda a, k: torch.linalg.svdvals(a)[..., :k].sum(-1), "any", "semidefinite",
        dims=2, kinked=True, nonnegative=True,
    ),
}
# fmt: on


class Atom(ABC):
    """The defaults suit an atom of one argument whose slopes fill the interval `slope_range`."""

    slope_range: tuple[float, float] = (-math.inf, math.inf)
    #: Whether its slopes have a fixed sum, so that one can rise only if another falls.
    balanced: ClassVar[bool] = False
    #: Whether it is a maximum of affine functions, so that φ* is 0.
    kinked: ClassVar[bool] = False
    #: Whether it is defined at 0, with an infinite slope there.
    steep_at_zero = False

    @abstractmethod
    def value(self, a: Vector) -> Vector: ...

    @abstractmethod
    def slope(self, a: Vector) -> Vector:
        """A true subgradient."""

    def conjugate(self, s: Vector) -> Vector:
        """Each slope's share of φ*."""
        return np.zeros_like(s)

    def allowed(self, s: Vector) -> Vector:
        """Slopes near `s` at which φ* is finite."""
        low, high = self.slope_range
        return s.clip(max(low, -_HUGE), min(high, _HUGE))

    def slack(self, s: Vector) -> Vector:
        """How far all slopes may move at once, each either way, and stay allowed."""
        low, high = self.slope_range
        typical = np.abs(s) + (np.abs(s).mean() or 1.0)
        slack: Vector = np.minimum(np.minimum(s - low, high - s), typical)
        return slack

    def middle(self, a: Vector) -> Vector:
        """Slopes well inside the conjugate's domain."""
        return self.allowed(np.zeros_like(a) if self.kinked else self.slope(a))

    def steepest(self, a: Vector, radius: Vector) -> Vector:
        """A bound on each slope's size for arguments within `radius` of `a`."""
        if (most := max(map(abs, self.slope_range))) < math.inf:
            return np.full_like(a, most)
        ends = np.abs([self.slope(a - radius), self.slope(a + radius)]).max(0)
        steepest: Vector = np.where(np.isnan(ends), math.inf, ends)
        return steepest


class Identity(Atom):
    """Its argument, which is affine or convex, under a column that many rows can share."""

    slope_range, kinked = (1.0, 1.0), True

    def value(self, a: Vector) -> Vector:
        return a[:, 0]

    def slope(self, a: Vector) -> Vector:
        return np.ones_like(a)


class Abs(Atom):
    slope_range, kinked = (-1.0, 1.0), True

    def value(self, a: Vector) -> Vector:
        return np.abs(a[:, 0])

    def slope(self, a: Vector) -> Vector:
        return np.sign(a)


@dataclass
class Norm(Atom):
    """The p-norm, for 1 < p < inf. Its slopes fill the unit ball of the dual norm."""

    p: float = 2.0
    slope_range, kinked = (-1.0, 1.0), True

    def value(self, a: Vector) -> Vector:
        return _lengths(a, self.p)[:, 0]

    def slope(self, a: Vector) -> Vector:
        slopes: Vector = np.sign(a) * (np.abs(a) / _lengths(a, self.p).clip(min=_TINY)) ** (
            self.p - 1
        )
        return slopes

    def allowed(self, s: Vector) -> Vector:
        slopes: Vector = s / _lengths(s, self.p / (self.p - 1)).clip(min=1)
        return slopes

    def slack(self, s: Vector) -> Vector:
        q = self.p / (self.p - 1)
        slack: Vector = np.zeros_like(s) + (1 - _lengths(s, q)).clip(min=0) / s.shape[1] ** (1 / q)
        return slack


@dataclass
class TopSum(Atom):
    """The sum of the k largest arguments. With k = 1 it is their maximum."""

    k: int = 1
    slope_range = (0.0, 1.0)
    balanced = kinked = True

    def value(self, a: Vector) -> Vector:
        total: Vector = np.sort(a)[:, -self.k :].sum(1)
        return total

    def slope(self, a: Vector) -> Vector:
        s = np.zeros_like(a)
        np.put_along_axis(s, np.argsort(a)[:, -self.k :], 1.0, 1)
        return s

    def allowed(self, s: Vector) -> Vector:
        weights = Simplex() if self.k == 1 else CappedSimplex(1 / self.k)
        slopes: Vector = self.k * weights.project(torch.from_numpy(s / self.k)).numpy()
        return slopes

    def middle(self, a: Vector) -> Vector:
        return np.full_like(a, self.k / a.shape[1])


class LogSumExp(Atom):
    slope_range, balanced = (0.0, 1.0), True

    def value(self, a: Vector) -> Vector:
        total: Vector = np.logaddexp.reduce(a, 1)
        return total

    def slope(self, a: Vector) -> Vector:
        slopes: Vector = np.exp(a - self.value(a)[:, None])
        return slopes

    def conjugate(self, s: Vector) -> Vector:
        return _xlogx(s)

    def allowed(self, s: Vector) -> Vector:
        s = s.clip(_TINY, 1.0)
        shares: Vector = s / s.sum(1, keepdims=True)
        return shares


class Softplus(Atom):
    slope_range = (0.0, 1.0)

    def value(self, a: Vector) -> Vector:
        return np.logaddexp(0, a[:, 0])

    def slope(self, a: Vector) -> Vector:
        return np.exp(-np.logaddexp(0, -a))

    def conjugate(self, s: Vector) -> Vector:
        shares: Vector = _xlogx(s) + (1 - s) * np.log1p(-s.clip(max=1 - 1e-16))
        return shares


class Exp(Atom):
    slope_range = (0.0, math.inf)

    def value(self, a: Vector) -> Vector:
        return np.exp(a[:, 0])

    def slope(self, a: Vector) -> Vector:
        return np.exp(a)

    def conjugate(self, s: Vector) -> Vector:
        return _xlogx(s) - s


class NegativeLog(Atom):
    slope_range = (-math.inf, -_TINY)

    def value(self, a: Vector) -> Vector:
        return -np.log(a[:, 0])

    def slope(self, a: Vector) -> Vector:
        slopes: Vector = -1 / a.clip(min=0)
        return slopes

    def conjugate(self, s: Vector) -> Vector:
        return -1 - np.log(-s)


class XLogX(Atom):
    steep_at_zero = True

    def value(self, a: Vector) -> Vector:
        return _xlogx(a[:, 0])

    def slope(self, a: Vector) -> Vector:
        return 1 + np.log(a)

    def conjugate(self, s: Vector) -> Vector:
        shares: Vector = np.exp(s - 1)
        return shares


class Power(Atom):
    """|a|^p for p > 1. For a ≥ 0, -a^p for 0 < p < 1, and a^p for p < 0."""

    def __init__(self, p: float) -> None:
        self.p, self.sign = p, -1.0 if 0 < p < 1 else 1.0
        self.steep_at_zero = 0 < p < 1
        if p < 1:
            self.slope_range = (-math.inf, -_TINY)

    def value(self, a: Vector) -> Vector:
        return self.sign * (np.abs(a[:, 0]) if self.p > 1 else a[:, 0].clip(min=0)) ** self.p

    def slope(self, a: Vector) -> Vector:
        if self.p > 1:
            return self.p * np.sign(a) * np.abs(a) ** (self.p - 1)
        slopes: Vector = -abs(self.p) * a.clip(min=0) ** (self.p - 1)
        return slopes

    def conjugate(self, s: Vector) -> Vector:
        return self.sign * (self.p - 1) * np.abs(s / self.p) ** (self.p / (self.p - 1))


class Huber(Atom):
    """a²/2 up to |a| = delta, and straight beyond."""

    def __init__(self, delta: float) -> None:
        self.delta, self.slope_range = delta, (-delta, delta)

    def value(self, a: Vector) -> Vector:
        s = self.slope(a)
        return (s * (a - s / 2))[:, 0]

    def slope(self, a: Vector) -> Vector:
        return a.clip(-self.delta, self.delta)

    def conjugate(self, s: Vector) -> Vector:
        shares: Vector = s * s / 2
        return shares


def _lengths(a: Vector, p: float) -> Vector:
    largest = np.abs(a).max(1, keepdims=True).clip(min=_TINY)
    lengths: Vector = largest * np.linalg.norm(a / largest, p, axis=1, keepdims=True)
    return lengths


def _xlogx(a: Vector) -> Vector:
    values: Vector = a * np.log(a.clip(min=1e-300))
    return values
