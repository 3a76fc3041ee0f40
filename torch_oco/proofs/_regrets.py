"""Bounds from the rounds that users' own players have played on a closure (Theorems 3 and 5)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_oco._modes import plain_modes
from torch_oco._precision import rounding
from torch_oco.functions.closures import (
    Accuracy,
    Closure,
    Displacement,
    Points,
    SideLoss,
    distributed,
)
from torch_oco.players import Driver, gap_at
from torch_oco.proofs._second_look import BRIEF_EVALUATIONS, EVALUATIONS, LARGE, refute_saddle
from torch_oco.proofs._status import Ending, Interval


class Account:
    """A player's regret and mean point, counted where its gradients were really taken.

    At a kink that is a perturbed point, so this sums the displacements under the player's weights.
    """

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self._cost = 0.0
        self._shifts: list[Tensor] = []

    def restart(self) -> None:
        """Have the player begin a new run from its present point."""
        self.driver.forget()
        self._cost, self._shifts = 0.0, []

    def add(self, weight: float, moved: Displacement) -> None:
        self._cost += weight * moved.cost
        pairs = zip(self._shifts, moved.shifts, strict=False)
        sums = [earlier.to(shift).add(shift, alpha=weight) for earlier, shift in pairs]
        # A player may have gained parameters since the last round.
        self._shifts = [*sums, *(weight * shift for shift in moved.shifts[len(sums) :])]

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


@dataclass(frozen=True)
class GameSums:
    """Over all rounds: their weights, and the weighted payoffs and sizes of their terms."""

    rounds: float = 0.0
    weight: float = 0.0
    payoff: float = 0.0
    size: float = 0.0
    #: The coarsest precision of any round.
    precision: float = 0.0

    def after(self, weight: float, payoff: float, accuracy: Accuracy) -> "GameSums":
        return GameSums(
            self.rounds + 1,
            self.weight + weight,
            self.payoff + weight * payoff,
            self.size + weight * (abs(payoff) + accuracy.terms),
            max(self.precision, accuracy.precision),
        )


def game_interval(sums: GameSums, minimiser: Account, maximiser: Account) -> Interval:
    """lower ≤ min_x Σθ_t·φ_t(x, y_t) and upper ≥ max_y Σθ_t·φ_t(x_t, y).

    The ends may cross if the payoff changes, since the players can then beat every fixed choice.
    """
    rounds, mean = int(sums.rounds), sums.payoff / sums.weight
    sizes = sums.size / sums.weight + minimiser.driver.scale() + maximiser.driver.scale()
    entries = sum(p.numel() for side in (minimiser, maximiser) for p in side.driver.parameters)
    accuracy = Accuracy(sums.precision, entries)
    margin = accuracy.margin(sizes) + rounding(rounds) * sizes
    lower = mean - minimiser.regret(rounds, sums.weight) - margin
    upper = mean + maximiser.regret(rounds, sums.weight) + margin
    return Interval(min(max(mean, lower), upper) if lower <= upper else mean, lower, upper)


def tangent_bounds(closure: Closure, index: int, side: int = 0, exact: bool = False) -> Interval:
    """From one tangent in round `index`: a bound below a side's least loss and above its own.

    The upper end may be for a perturbed point. With `exact` it is for the parameters themselves.
    """
    tangent, driver = closure.tangent(index), closure.drivers[side]
    sign = -1 if driver.ascends else 1
    gap, size = 0.0, abs(tangent.number)
    for member, point, gradient in zip(closure.members(), *tangent.in_float64(), strict=True):
        if member.driver is driver and member.parameter.requires_grad and point.numel():
            gap += gap_at(member.geometry.map, member.modulus, point, sign * gradient)
            size += float(gradient.norm() * point.norm())
    reached = sign * (closure.value() if exact and tangent.perturbed else tangent.number)
    reached, margin = math.inf if math.isnan(reached) else reached, closure.accuracy().margin
    lower = sign * tangent.number - gap - margin(size + abs(gap))
    return Interval(reached, lower if math.isfinite(gap) else -math.inf, reached + margin(size))


def look_again(
    closure: Closure, points: Points, bounds: Sequence[float], brief: bool = False
) -> None:
    """The second look at claims that no side's loss goes below its bound, the others at `points`.

    A closure that contradicts one proves nothing from then on. There is nothing to look at if it
    changes, or is one process's part of a sum, since no claim is then about one function.
    """
    if closure.calls < 2 and not closure.obstacle():
        closure.value()  # One call cannot show that it fetches new data each time.
    if closure.obstacle() or closure.log.changed or distributed():
        return
    brief = brief or closure.looks > 0 or closure.accuracy().entries >= LARGE
    evaluations, calls = BRIEF_EVALUATIONS if brief else EVALUATIONS, closure.calls
    with plain_modes(points):
        doubts = [
            _refute(SideLoss(closure, side, points), closure, bound, evaluations)
            for side, bound in enumerate(bounds)
            if math.isfinite(bound)
        ]
    closure.calls, closure.looks = calls, closure.looks + 1
    if doubt := next(filter(None, doubts), None):
        # Its data may have been replaced since the last round, which only a traced call shows.
        closure.value()
        if not closure.log.changed:
            closure.give_up(
                f"a second look found that {doubt}, so the interval is withdrawn",
                "check its convexity, its gradients and any declared constant",
            )


def closure_ending(closure: Closure, ending: Ending) -> Ending:
    """`ending`, unless no bound can rest on the closure."""
    obstacle = closure.obstacle()
    return Ending.uncertified(obstacle) if obstacle else ending


def _refute(loss: SideLoss, closure: Closure, bound: float, evaluations: int) -> str | None:
    start, sets = loss.block.start, [loss.block.geometry]
    point, ends = [start, start.new_zeros(0)], (bound, math.inf)
    found = refute_saddle(loss.name, loss.function(closure.raw), sets, point, ends, evaluations)
    return found.get("lower")
