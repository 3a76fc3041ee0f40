"""Lemma 2, from the sums of a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.joint._frozen import bounds_here, refined_lower
from torch_oco.maps import Simplex, Spectrahedron
from torch_oco.players import Driver


@dataclass
class Sums:
    """Over the rounds since the last restart, weighted by the decision player's weights."""

    weight: float = 0.0
    value: float = 0.0
    size: float = 0.0
    error: float = 0.0


@dataclass(frozen=True)
class Certificate:
    value: float
    lower: float = -math.inf
    upper: float = math.inf
    holds_for: Literal["truth", "estimate"] | None = None
    regret: float = math.inf
    gradient_penalty: float = math.inf
    value_penalty: float = math.inf
    estimate_error: float = math.inf


@dataclass(frozen=True)
class Certifier:
    """`lipschitz` is G, for f in u, and `gradient_lipschitz` is L, for its gradient in x."""

    objective: Callable[[], Tensor]
    driver: Driver
    lipschitz: float | None
    gradient_lipschitz: float | None
    drifting: bool

    def certify(self, sums: Sums, error: float, refinement: int, tol: float) -> Certificate:
        """`error` bounds the present estimate's. Up to `refinement` extra rounds may be spent."""
        player = self.driver.player
        assert player is not None
        entries = sum(parameter.numel() for parameter in self.driver.parameters)
        noise = (4 + math.sqrt(entries)) * self.driver.precision() + rounding(player.rounds)
        lower = bounds_here(self.objective, self.driver, noise)[1]
        with player.averaged():
            value, at_mean, margin = bounds_here(self.objective, self.driver, noise)
        lower, regret = max(lower, at_mean), player.regret() if player.rounds else math.inf

        # For the truth, every term below is a proven lower bound on min f(·, u*).
        mean_error = sums.error / sums.weight if sums.weight and not self.drifting else math.inf
        value_penalty = _times(self.lipschitz, error)
        gradient_penalty = _times(
            self.gradient_lipschitz, _diameter(self.driver) * mean_error if mean_error else 0.0
        )
        along = -math.inf
        if sums.weight and math.isfinite(value_penalty):
            slack = regret + noise * (sums.size / sums.weight + self.driver.scale())
            along = max(
                value - margin - value_penalty - slack - gradient_penalty,
                sums.value / sums.weight - slack - _times(self.lipschitz, mean_error),
            )
        penalty = value_penalty if math.isfinite(value_penalty) else 0.0
        # One point's bound is useless at a kink. It shows as a gap far above the regret.
        if refinement and value - max(lower, along + penalty) > 2 * max(regret, tol * abs(value)):
            lower = max(lower, refined_lower(self.objective, self.driver, refinement, tol) - margin)
        lower, upper = max(lower - penalty, along), value + margin + penalty
        if lower > upper:
            raise ValueError(
                f"the bounds cross ({lower:.6g} > {upper:.6g}), so the objective is not convex or "
                "a declared constant is too small; check them, or pass certify=False"
            )
        holds_for: Literal["truth", "estimate"] = (
            "truth" if math.isfinite(value_penalty) else "estimate"
        )
        value = max(value, lower)
        return Certificate(
            value, lower, upper, holds_for, regret, gradient_penalty, value_penalty, error
        )


def _times(constant: float | None, error: float) -> float:
    if error == 0 or constant == 0:
        return 0.0
    return math.inf if constant is None else constant * error


def _diameter(driver: Driver) -> float:
    """A bound on D, the largest distance within the decision's set, in the maps' own norms."""
    squares = 0.0
    for parameter, geometry in driver.sets():
        point = parameter.detach().double()
        radii = 2 * geometry.width(geometry.center(point))
        squares += float(
            (
                radii.clamp(max=1) if isinstance(geometry.map, Simplex | Spectrahedron) else radii
            ).sum()
        )
    return 2 * math.sqrt(squares)
