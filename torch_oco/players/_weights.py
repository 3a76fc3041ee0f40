"""The weights of the rounds, w_t, which normalised are the paper's θ."""

import math
import numbers
from dataclasses import dataclass

from torch_oco._checks import number

Weights = str | float | None

_NAMED = {"uniform": 0.0, "linear": 1.0}
# Squared weights must stay within float64 over any run that can be played.
_STEEPEST = 10.0


def power_of(weights: Weights) -> float | None:
    """The power p of the schedule w_t = t^p, or None where the user left it open."""
    if weights is None:
        return None
    if isinstance(weights, str) and weights in _NAMED:
        return _NAMED[weights]
    if isinstance(weights, numbers.Real) and abs(float(weights)) <= _STEEPEST:
        return float(weights)
    raise ValueError(
        f'weights must be "uniform", "linear" or a power of t within ±{_STEEPEST:g}, not '
        f"{weights!r}; pass any other schedule round by round with step(weight=...)"
    )


@dataclass
class Clock:
    """Where a run stands: `rounds` counts them, the latest has `weight`, and all have `total`."""

    power: float = 0.0
    rounds: int = 0
    weight: float = 0.0
    total: float = 0.0
    heaviest: float = 0.0
    #: False once a round was given a weight of its own.
    scheduled: bool = True

    def tick(self, weight: float | None = None) -> "Clock":
        planned = math.pow(self.rounds + 1, self.power)
        weight = planned if weight is None else number(weight, "weight")
        return Clock(
            self.power,
            self.rounds + 1,
            weight,
            self.total + weight,
            max(self.heaviest, weight),
            self.scheduled and weight == planned,
        )

    def peak(self, horizon: int | None) -> float:
        """The largest weight seen so far, or scheduled up to `horizon`."""
        if horizon is None or (self.power == 0 and not self.scheduled):
            return self.heaviest
        return max(self.heaviest, math.pow(horizon, self.power))
