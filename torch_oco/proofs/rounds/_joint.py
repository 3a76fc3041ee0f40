"""Lemma 2: from bounds at the present estimate, and a run's sums, to bounds at the true u*."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.maps import Geometry, Simplex, Spectrahedron
from torch_oco.players import Driver, gap_at
from torch_oco.proofs._margins import Accuracy, crossed_bounds
from torch_oco.proofs._status import Interval
from torch_oco.proofs.rounds._account import Account


@dataclass(frozen=True)
class JointSums:
    """Over the decision's rounds since the last restart, under its player's weights."""

    weight: float = 0.0
    value: float = 0.0
    size: float = 0.0
    #: Of the bounds on each round's estimate's error.
    error: float = 0.0

    def after(self, weight: float, value: float, terms: float, error: float) -> "JointSums":
        return JointSums(
            self.weight + weight,
            self.value + weight * value,
            self.size + weight * (abs(value) + terms),
            self.error + weight * error,
        )


@dataclass(frozen=True)
class JointBounds:
    """What is proved, under the names of `JointResult`."""

    value: float
    lower: float = -math.inf
    upper: float = math.inf
    holds_for: Literal["truth", "estimate"] | None = None
    regret: float = math.inf
    gradient_penalty: float = math.inf
    value_penalty: float = math.inf
    estimate_error: float = math.inf

    @property
    def penalty(self) -> float:
        """What each end gives up between the present estimate and what the bounds are for."""
        return self.value_penalty if self.holds_for == "truth" else 0.0

    def with_lower(self, lower: float) -> "JointBounds":
        """Use `lower` ≤ min f at the present estimate."""
        return self._checked(max(self.lower, _down(lower - self.penalty)), self.upper, self.value)

    def with_decision(self, value: float, upper: float) -> "JointBounds":
        """Speak of another decision, with f ≤ `upper` at the present estimate."""
        return self._checked(self.lower, -_down(-upper - self.penalty), value)

    def _checked(self, lower: float, upper: float, value: float) -> "JointBounds":
        if lower > upper:
            raise crossed_bounds(
                lower, upper, "the objective is convex and no declared constant is too small"
            )
        value = min(max(value, lower), upper)
        return dataclasses.replace(self, value=value, lower=lower, upper=upper)


class Lemma2(NamedTuple):
    """`lipschitz` is G, for f in u, and `gradient_lipschitz` is L, for its gradient in x."""

    lipschitz: float | None
    gradient_lipschitz: float | None

    def bounds(
        self,
        now: Interval,
        error: float,
        account: Account,
        sums: JointSums,
        accuracy: Accuracy,
        *,
        drifting: bool,
        trusted: bool,
    ) -> JointBounds:
        """Bounds on min f(·, u*) and on f(x̄, u*), or on both at the estimate if G·error is inf.

        Args:
            now: At the present estimate: f(x̄), a bound below min f, and one above f(x̄).
            error: A bound on the present estimate's error.
            account: The decision's player.
            sums: Of its rounds.
            accuracy: The objective's.
            drifting: Whether earlier rounds may have had another u*.
            trusted: Whether the sums are known to be of the present objective and u*.
        """
        driver = account.driver
        rounds = driver.player.rounds if driver.player else 0
        regret = account.regret(rounds, sums.weight) if sums.weight else math.inf
        mean_error = sums.error / sums.weight if sums.weight and not drifting else math.inf
        value_penalty = _times(self.lipschitz, error)
        reach = _diameter(driver) * mean_error if mean_error else 0.0
        gradient_penalty = _times(self.gradient_lipschitz, reach)
        holds_for: Literal["truth", "estimate"] = "estimate"
        along = -math.inf
        if math.isfinite(value_penalty):
            holds_for = "truth"
            if sums.weight and trusted:
                sizes = sums.size / sums.weight + driver.scale()
                slack = regret + accuracy.margin(sizes) + rounding(rounds) * sizes
                least = 2 * now.value - now.upper
                along = max(
                    # Lemma 2: f(x̄, u*) - min f(·, u*) ≤ regret + gradient_penalty.
                    least - value_penalty - slack - gradient_penalty,
                    # min f(·, u*) ≥ min Σθ·f(·, u_t) - G·Σθ·‖u_t - u*‖.
                    sums.value / sums.weight - slack - _times(self.lipschitz, mean_error),
                )
        terms = (regret, gradient_penalty, value_penalty, error)
        found = JointBounds(now.value, along, math.inf, holds_for, *terms)
        return found.with_decision(now.value, now.upper).with_lower(now.lower)


def tangent_bounds(
    value: float,
    parts: Sequence[tuple[Geometry, float, Tensor, Tensor]],
    reached: float,
    accuracy: Accuracy,
) -> Interval:
    """From one linearisation: a bound below a convex function's minimum, and one above `reached`.

    Args:
        value: The function at the linearisation's point.
        parts: For each parameter: its set, its declared strong convexity, its point and gradient.
        reached: The function at that point, or at one a nudge away.
        accuracy: The function's.
    """
    gap, size = 0.0, abs(value)
    for geometry, modulus, point, gradient in parts:
        gap += gap_at(geometry.map, modulus, point, gradient)
        size += float(gradient.norm() * point.norm())
    lower = value - gap - accuracy.margin(size + abs(gap)) if math.isfinite(gap) else -math.inf
    return Interval(reached, lower, reached + accuracy.margin(size))


def _down(end: float) -> float:
    return math.nextafter(end, -math.inf)


def _times(constant: float | None, error: float) -> float:
    if error == 0 or constant == 0:
        return 0.0
    return math.inf if constant is None else constant * error


def _diameter(driver: Driver) -> float:
    """A bound on D, the largest distance within the decision's set, in the maps' own norms."""
    squares = 0.0
    for parameter, geometry in driver.sets():
        radii = 2 * geometry.width(geometry.center(parameter.detach().double()))
        entropic = isinstance(geometry.map, Simplex | Spectrahedron)
        squares += float((radii.clamp(max=1) if entropic else radii).sum())
    return 2 * math.sqrt(squares)
