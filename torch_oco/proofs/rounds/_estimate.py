"""Bounds on how far an estimate u is from u*, the minimiser of a μ-strongly convex loss g.

Distances are Euclidean, over all the estimate's tensors together.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oco.maps import Geometry
from torch_oco.players import Driver
from torch_oco.proofs._margins import Accuracy
from torch_oco.proofs.rounds._account import Detour

# A gradient that contradicts μ by less than this many margins is put down to rounding.
_FORGIVEN = 1e3


class Observation(NamedTuple):
    """g's gradient at a point, and a bound on the error both of that point and of the estimate."""

    point: Tensor
    gradient: Tensor
    error: float


class ErrorProof:
    """Bounds the error of `driver`'s parameters. `fixed` says that g is meant not to change.

    Attributes:
        last: What the latest step saw. The owner stores it once that step has succeeded.
    """

    def __init__(self, driver: Driver, modulus: float, fixed: bool) -> None:
        self._driver, self._modulus, self._fixed = driver, modulus, fixed
        self.restart()
        if driver.player and driver.player.rounds:
            self.distrust()

    def restart(self) -> None:
        self.last: Observation | None = None
        # The largest cost and the longest shift of any nudge. No weighted mean of them is larger.
        self._cost = self._shift = 0.0

    def distrust(self) -> None:
        """Rest nothing on the steps so far."""
        self.last, self._cost = None, math.inf

    def needs_restart(self) -> bool:
        """Whether only a restart can give back the one bound that works at a kink."""
        return self._cost == math.inf and self._has_regret()

    def allow(self, nudges: Sequence[Detour]) -> None:
        """Allow for the nudges of a gradient that the player is about to book."""
        for nudge in nudges:
            self._cost = max(self._cost, nudge.cost)
            self._shift = max(self._shift, float(joined(nudge.shifts).norm()))

    def observe(
        self,
        sets: Sequence[Geometry | None],
        points: Sequence[Tensor],
        gradients: Sequence[Tensor],
        accuracy: Accuracy,
        changed: bool,
    ) -> Observation:
        """What g's `gradients` prove, at `points` that are at most a nudge from the estimate.

        If g has `changed`, earlier steps prove nothing about it. Leaving a set out only loosens
        the bound.
        """
        point, gradient, estimate = joined(points), joined(gradients), self._estimate()
        # The gradient came in the user's dtype, from terms at least as large as μ·u.
        noise = 8 * accuracy.precision * (_length(gradient) + self._modulus * _length(point))
        # Squares that add up to T in g have slopes that add up to about √(2μT), and may cancel.
        noise += 2 * accuracy.precision * math.sqrt(2 * self._modulus * accuracy.terms)
        noise += accuracy.slope_error
        error = self._from_gradient(sets, points, gradients, noise, accuracy.precision)
        if self._fixed and self.last:
            moved = point - self.last.point.to(point)
            distance = _length(moved)
            self._require_modulus(moved, distance, gradient - self.last.gradient.to(point), noise)
            if not changed:
                carried = self.last.error + distance
                error = min(error, carried, self._from_regret(point, accuracy))
        return Observation(point, gradient, error + _length(estimate - point))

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
        self._cost, self._shift = state.get("largest_nudge", [math.inf, 0.0])

    def _estimate(self) -> Tensor:
        return joined(self._driver.parameters)

    def _from_gradient(
        self,
        sets: Sequence[Geometry | None],
        points: Sequence[Tensor],
        gradients: Sequence[Tensor],
        noise: float,
        precision: float,
    ) -> float:
        """Solve μ·e² ≤ <g, u - u*> ≤ A + B·e, where A and B come from one projected step."""
        modulus, moves, constrained = self._modulus, [], False
        if not any(sets):
            return (_length(joined(gradients)) + noise) / modulus
        for geometry, here, slope in zip(sets, points, gradients, strict=True):
            target = here - slope / modulus
            there = geometry.project(target) if geometry and here.numel() else target
            constrained |= not torch.equal(there, target)
            moves.append(here - there)
        point, gradient, move = joined(points), joined(gradients), joined(moves)
        if not constrained:
            return (_length(gradient) + noise) / modulus
        linear = modulus * float(move.norm()) + noise
        constant = max(float((gradient - modulus * move) @ move), 0.0)
        # On the set's edge, the estimate may lie outside by its own rounding.
        constant += 4 * precision * float(gradient.norm() * point.norm())
        return (linear + math.sqrt(linear**2 + 4 * modulus * constant)) / (2 * modulus)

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


def joined(tensors: Sequence[Tensor]) -> Tensor:
    """The tensors as one float64 vector."""
    return torch.cat([tensor.detach().to_dense().flatten().double() for tensor in tensors])


def _length(vector: Tensor) -> float:
    return math.sqrt(vector.dot(vector).item())
