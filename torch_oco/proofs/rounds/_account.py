"""A player's regret, counted at the points where its gradients were really taken.

At a kink the gradient is taken a nudge away from the point played. The player is handed one that
it can book at its own point, and the difference is kept here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oco.maps import Geometry
from torch_oco.players import Driver


class Detour(NamedTuple):
    """How one player's gradient was taken in one round."""

    #: For each of the driver's parameters, the nudged point less the point played.
    shifts: Sequence[Tensor]
    #: What the player's regret leaves out: the sum of its `detour_cost`s.
    cost: float


def carry_back(
    geometry: Geometry, modulus: float, played: Tensor, nudged: Tensor, field: Tensor
) -> Tensor:
    """The field to book at `played` for one seen at `nudged`.

    With g = `field`, h the field returned and α = `modulus`, the three-point identity gives
    <g, nudged - z> - α·V_nudged(z) ≤ <h, played - z> - α·V_played(z) + `detour_cost`, for all z.
    """
    return field + modulus * (geometry.to_dual(played) - geometry.to_dual(nudged))


def detour_cost(field: Tensor, shift: Tensor) -> float:
    """What is left out by booking at the point played a `field` that was seen `shift` away."""
    return (field * shift).sum().item()


class Account:
    """The nudges of one player's rounds, summed under its weights."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._cost = 0.0
        self._shifts: list[Tensor] = []

    def restart(self) -> None:
        """Have the player begin a new run from its present point."""
        self.driver.forget()
        self._cost, self._shifts = 0.0, []

    def add(self, weight: float, nudge: Detour) -> None:
        self._cost += weight * nudge.cost
        pairs = zip(self._shifts, nudge.shifts, strict=False)
        sums = [earlier.to(shift).add(shift, alpha=weight) for earlier, shift in pairs]
        # A player may have gained parameters since the last round.
        self._shifts = [*sums, *(weight * shift for shift in nudge.shifts[len(sums) :])]

    def regret(self, rounds: int, weight: float) -> float:
        """Bound the regret of `rounds` rounds, whose weights sum to `weight`."""
        return self.driver.regret(rounds) + self._cost / weight

    def mean(self, weight: float) -> list[Tensor]:
        """The mean point of which `regret` speaks, one tensor for each parameter."""
        found = self.driver.strategy()
        means = [found] if isinstance(found, Tensor) else list(found)
        for index, shift in enumerate(self._shifts):
            mean = means[index]
            means[index] = torch.add(mean, shift.to(mean.device) / weight).to(mean.dtype)
        return means

    def strategy(self, weight: float) -> Tensor | tuple[Tensor, ...]:
        """`mean` as a result holds it: several tensors make a tuple."""
        means = self.mean(weight)
        return means[0] if len(means) == 1 else tuple(means)

    def state_dict(self) -> dict[str, Any]:
        return {"cost": self._cost, "shifts": list(self._shifts)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._cost, self._shifts = state.get("cost", 0.0), list(state.get("shifts", ()))
