"""Convex functions of a few arguments, each as the largest of its affine minorants.

An atom φ has φ(a) ≥ s·a - φ*(s) for every slope s in the domain of its conjugate φ*. Lower bounds
rest on that inequality alone. Arrays here have a row for each atom and a column for each argument.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from torch_oco.functions.lifting._sparse import Vector
from torch_oco.maps import CappedSimplex, Simplex

_TINY, _HUGE = 1e-150, 1e150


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

    def room(self, s: Vector) -> Vector:
        """How far all slopes may move at once, each either way, and stay allowed."""
        low, high = self.slope_range
        typical = np.abs(s) + (np.abs(s).mean() or 1.0)
        room: Vector = np.minimum(np.minimum(s - low, high - s), typical)
        return room

    def middle(self, a: Vector) -> Vector:
        """Slopes that have room."""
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

    def room(self, s: Vector) -> Vector:
        q = self.p / (self.p - 1)
        room: Vector = np.zeros_like(s) + (1 - _lengths(s, q)).clip(min=0) / s.shape[1] ** (1 / q)
        return room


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
