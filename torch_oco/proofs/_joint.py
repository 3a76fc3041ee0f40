"""The proof of a joint estimation.

`ErrorProof` bounds how far an estimate u is from u*, the minimiser of a μ-strongly convex loss g.
Distances are Euclidean, over all the estimate's tensors together. `Lemma2` then turns bounds at the
present estimate, and a run's sums, into bounds at u*.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torch_oco._precision import EPSILON, rounding
from torch_oco.functions.closures import Accuracy, Displacement, Linearisation, joined
from torch_oco.maps import Geometry, Simplex, Spectrahedron
from torch_oco.players import Driver
from torch_oco.proofs._margins import crossed_bounds
from torch_oco.proofs._regrets import Account
from torch_oco.proofs._result import Result
from torch_oco.proofs._status import Ending, Interval, Status, verdict

# A gradient that contradicts μ by less than this many margins is put down to rounding.
_FORGIVEN = 1e3


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class JointResult(Result):
    """The mean decision `x` and the latest estimate `y`, with the terms of Lemma 2.

    A term whose constants were not given is `inf`.

    Attributes:
        holds_for: "truth" if the interval holds min f(·, u*) and f(x, u*); "estimate" if it holds
            the same at the latest estimate; None if there is no proof.
        regret: The decision player's regret.
        gradient_penalty: D·L·Σθ_t‖u_t - u*‖, the cost of having followed wrong gradients.
        value_penalty: G·‖u_T - u*‖, the cost of valuing x at the latest estimate.
        estimate_error: The bound on ‖u_T - u*‖.
        violation: The most by which x breaks a constraint; at u* if it holds for the truth.
        multipliers: For each constraint and then each equality, its prices.
    """

    holds_for: Literal["truth", "estimate"] | None
    regret: float
    gradient_penalty: float
    value_penalty: float
    estimate_error: float
    violation: float = 0.0
    multipliers: tuple[Tensor, ...] = ()

    @property
    def estimate(self) -> Any:
        """The latest estimate: `y` by its own name."""
        return self.y

    def _details(self) -> list[str]:
        return [f"holds_for={self.holds_for}"]


class Observation(NamedTuple):
    """g's gradient at a point, and a bound on the error both of that point and of the estimate."""

    point: Tensor
    gradient: Tensor
    error: float


class Solved(NamedTuple):
    """A point, a bound on its error, and the bound below min g that this implies."""

    tensors: Sequence[Tensor]
    error: float
    least_loss: float


class ErrorProof:
    """Bounds the error of `driver`'s parameters. `fixed` says that g is meant not to change.

    Attributes:
        last: What the latest step saw. The owner stores it once that step has succeeded.
        solved: The best point that a solver has found for a g with kinks.
    """

    def __init__(self, driver: Driver, modulus: float, fixed: bool) -> None:
        self._driver, self._modulus, self._fixed = driver, modulus, fixed
        self.restart()
        if driver.player and driver.player.rounds:
            self.distrust()

    def restart(self) -> None:
        self.last: Observation | None = None
        self.solved: Solved | None = None
        # The largest cost and the longest shift of any round, which bound their means.
        self._cost = self._shift = 0.0

    def distrust(self) -> None:
        """Use the steps so far in no bound."""
        self.last, self.solved, self._cost = None, None, math.inf

    def needs_restart(self) -> bool:
        """Whether only a restart can give back the one bound that works at a kink."""
        return self._cost == math.inf and self._has_regret()

    def allow(self, displacements: Sequence[Displacement]) -> None:
        """Allow for the perturbation of a gradient that the player is about to use."""
        for moved in displacements:
            self._cost = max(self._cost, moved.cost)
            self._shift = max(self._shift, float(joined(moved.shifts).norm()))

    def observe(
        self,
        sets: Sequence[Geometry | None],
        points: Sequence[Tensor],
        gradients: Sequence[Tensor],
        accuracy: Accuracy,
        changed: bool,
    ) -> Observation:
        """What g's `gradients` prove, at `points` that are the estimate or a perturbation of it.

        If g has `changed`, earlier steps prove nothing about it. Leaving a set out only loosens
        the bound.
        """
        point, gradient, estimate = joined(points), joined(gradients), self._estimate()
        # The gradient came in the user's dtype, from terms at least as large as μ·u.
        noise = 8 * accuracy.precision * (_length(gradient) + self._modulus * _length(point))
        # Squares that add up to T in g have slopes that add up to about √(2μT), and may cancel.
        noise += 2 * accuracy.precision * math.sqrt(2 * self._modulus * accuracy.terms)
        noise += accuracy.slope_error
        constant, linear = self._pairing_bound(sets, points, gradients, noise, accuracy.precision)
        # Strong convexity gives μ·e² ≤ <gradient, point - u*>.
        error = _largest_root(self._modulus, linear, constant)
        if self._fixed and self.last:
            moved = point - self.last.point.to(point)
            distance = _length(moved)
            self._require_modulus(moved, distance, gradient - self.last.gradient.to(point), noise)
            if not changed:
                carried = self.last.error + distance
                error = min(error, carried, self._from_regret(point, accuracy))
        return Observation(point, gradient, error + _length(estimate - point))

    def weigh(self, found: Linearisation, geometry: Geometry, tensors: Sequence[Tensor]) -> None:
        """Keep `tensors`, which are `found`'s point p, if they have the least error e so far.

        Strong convexity gives μ/2·e² ≤ g(p) - g(u*), and the ε-subgradient s gives
        g(p) - g(u*) ≤ ε + <s, p - u*>. Rounding adds to ε, so e stops near √(rounding/μ).
        """
        point, gradient, modulus = found.point, found.gradient, self._modulus
        margin = Accuracy(EPSILON, point.numel()).margin(2 * found.size)
        if not math.isfinite(found.slack + margin + float(gradient.norm())):
            return
        noise = 8 * EPSILON * (float(gradient.norm()) + modulus * float(point.norm()))
        constant, linear = self._pairing_bound([geometry], [point], [gradient], noise, EPSILON)
        error = _largest_root(modulus / 2, linear, constant + found.slack + margin)
        if self.solved is None or error < self.solved.error:
            self.solved = Solved(tensors, error, found.value - modulus / 2 * error**2 - margin)

    def solved_error(self) -> float:
        """A bound on the present estimate's error, by way of `solved`."""
        if self.solved is None:
            return math.inf
        return self.solved.error + _length(self._estimate() - joined(self.solved.tensors))

    def carried(self) -> float:
        """A bound on the present error of a fixed g, from the latest step alone."""
        if self.last is None or not self._fixed:
            return math.inf
        estimate = self._estimate()
        return self.last.error + float((estimate - self.last.point.to(estimate)).norm())

    def state_dict(self) -> dict[str, Any]:
        observed = self.last._asdict() if self.last else {}
        return {"observed": observed, "largest_nudge": [self._cost, self._shift]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.last = Observation(**state["observed"]) if state["observed"] else None
        self.solved = None
        self._cost, self._shift = state.get("largest_nudge", [math.inf, 0.0])

    def _estimate(self) -> Tensor:
        return joined(self._driver.parameters)

    def _pairing_bound(
        self,
        sets: Sequence[Geometry | None],
        points: Sequence[Tensor],
        gradients: Sequence[Tensor],
        noise: float,
        precision: float,
    ) -> tuple[float, float]:
        """A and B with <gradient, point - u*> ≤ A + B·‖point - u*‖, from one projected step."""
        modulus, moves, constrained = self._modulus, [], False
        if not any(sets):
            return 0.0, _length(joined(gradients)) + noise
        for geometry, here, slope in zip(sets, points, gradients, strict=True):
            target = here - slope / modulus
            there = geometry.project(target) if geometry and here.numel() else target
            constrained |= not torch.equal(there, target)
            moves.append(here - there)
        point, gradient, move = joined(points), joined(gradients), joined(moves)
        if not constrained:
            return 0.0, _length(gradient) + noise
        linear = modulus * float(move.norm()) + noise
        constant = max(float((gradient - modulus * move) @ move), 0.0)
        # On the set's edge, the estimate may lie outside by its own rounding.
        constant += 4 * precision * float(gradient.norm() * point.norm())
        return constant, linear

    def _from_regret(self, point: Tensor, accuracy: Accuracy) -> float:
        """At a kink no gradient is small, but μ/2·‖mean - u*‖² is at most the player's regret."""
        player = self._driver.player
        if not (player and player.rounds and self._cost < math.inf and self._has_regret()):
            return math.inf
        regret = max(player.regret(), 0.0) + self._cost + accuracy.margin(self._driver.scale())
        apart = float((point - joined(player.average())).norm()) + self._shift
        return apart + math.sqrt(2 * regret / self._modulus)

    def _has_regret(self) -> bool:
        return any(self._driver.moduli()) and not self._driver.obstacle()

    def _require_modulus(
        self, moved: Tensor, distance: float, change: Tensor, noise: float
    ) -> None:
        if float(change @ moved) < (0.99 * self._modulus * distance - _FORGIVEN * noise) * distance:
            raise ValueError(
                f"estimation_loss is not {self._modulus:g}-strongly convex, so no bound would "
                "hold; lower strong_convexity, or pass drifting=True if the loss changes"
            )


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
    #: The best bound below min f at the present estimate. No result shows it.
    lower_at_estimate: float = -math.inf

    @property
    def penalty(self) -> float:
        """What each end gives up between the present estimate and what the bounds are for."""
        return self.value_penalty if self.holds_for == "truth" else 0.0

    def with_lower(self, lower: float) -> "JointBounds":
        """Use `lower` ≤ min f at the present estimate."""
        found = self._checked(max(self.lower, _down(lower - self.penalty)), self.upper, self.value)
        return dataclasses.replace(found, lower_at_estimate=max(self.lower_at_estimate, lower))

    def with_decision(self, value: float, upper: float) -> "JointBounds":
        """Speak of another decision, with f ≤ `upper` at the present estimate."""
        return self._checked(self.lower, -_down(-upper - self.penalty), value)

    def between(self, relaxed: Result, tightened: Result) -> "JointBounds":
        """Use two solves at the estimate, with each constraint c moved by m ≥ |c(x, u) - c(x, u*)|.

        Every x that is feasible at u* has c(x, u) ≤ m, so the `relaxed` minimum, less the penalty,
        is below the true one. An x with c(x, u) ≤ -m is feasible at u*, so its value, plus the
        penalty, is above.
        """
        if relaxed.status == Status.INFEASIBLE:
            return dataclasses.replace(self, value=math.inf, lower=math.inf)
        lower, upper, value = _down(relaxed.lower - self.penalty), math.inf, relaxed.value
        if tightened.status != Status.INFEASIBLE:
            upper, value = -_down(-tightened.upper - self.penalty), tightened.value
        # An upper end that is only an estimate may fall short of the lower.
        upper = upper if "upper" in tightened.proved else max(upper, lower)
        return self._checked(lower, upper, value)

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

    def at_estimate(self, value: float, error: float, known: bool = True) -> JointBounds:
        """No interval yet, but what one would be for. `known` is False if some constant is not."""
        penalty = _times(self.lipschitz, error)
        holds_for: Literal["truth", "estimate"] = "estimate"
        if known and math.isfinite(penalty):
            holds_for = "truth"
        return JointBounds(value, holds_for=holds_for, value_penalty=penalty, estimate_error=error)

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


def constrained_ending(
    bounds: JointBounds, solve: Result, target: float | None, steady: bool
) -> Ending | None:
    """How a run with constraints ends, or None if a better estimate may change that.

    `solve` gave the decision, with a quarter of the tolerance. `steady` says that the value has
    stopped changing, which is all that there is to go by without bounds for the truth.
    """
    settled = steady or bounds.holds_for == "truth"
    if solve.status != Status.OPTIMAL:
        final = settled if solve.status == Status.INFEASIBLE else steady
        return Ending(solve.status, solve.message) if final or target is None else None
    if target is None or not settled:
        return None
    return verdict(bounds.upper - bounds.lower, max(target, 4 * solve.gap))


def _largest_root(square: float, linear: float, constant: float) -> float:
    """The largest e with square·e² ≤ linear·e + constant."""
    return (linear + math.hypot(linear, 2 * math.sqrt(square * constant))) / (2 * square)


def _length(vector: Tensor) -> float:
    return math.sqrt(vector.dot(vector).item())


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
