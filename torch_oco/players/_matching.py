"""Predictive regret matching+, the learner behind `solve_matrix_game`."""

from typing import Any

import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, library, wrapped

# A checkpoint's keys, and the arrays that they hold.
_SAVED = {
    "strategy": "strategy",
    "clipped_regret": "_clipped",
    "sum_strategy": "_sum_strategy",
    "sum_reward": "_sum_reward",
}
# A trace of the last strategy decides the next when no choice has any regret.
_TRACE = 1e-20
_DUST = 1e-12


class RegretMatcher:
    """Maximises linear rewards over a simplex, with no step size and no projection.

    It keeps Q_t = max(Q_{t-1} + r_t, 0), r_t being the round's regret against each pure choice,
    and plays in proportion to max(Q_t + r_t, 0): optimistic mirror descent on the orthant.
    """

    def __init__(self, size: int, dtype: torch.dtype, device: torch.device) -> None:
        self.strategy = bare(torch.full((size,), 1 / size, dtype=dtype, device=device))
        xp = self._xp = library(self.strategy)
        self._clipped, self._zeros = xp.zeros_like(self.strategy), xp.zeros_like(self.strategy)
        self._scratch = xp.empty_like(self.strategy)
        self._sum_strategy = xp.zeros_like(self.strategy, dtype=xp.float64)
        self._sum_reward = xp.zeros_like(self._sum_strategy[:1])
        self._mass = self._clipped.sum()
        self._weight = self._total = 0.0

    def show(self, weight: float) -> Array:
        """The strategy, which is counted into the average that the opponent has faced."""
        self._sum_strategy += self._xp.multiply(self.strategy, weight, out=self._scratch)
        self._weight, self._total = weight, self._total + weight
        return self.strategy

    def observe(self, rewards: Array, weight: float) -> None:
        """Charge `strategy` with `rewards`, which are overwritten, and choose the next."""
        xp, clipped, wish = self._xp, self._clipped, rewards
        earned = rewards @ self.strategy
        self._sum_reward += weight * earned
        wish -= earned
        clipped += wish
        xp.maximum(clipped, self._zeros, out=clipped)
        wish += clipped
        xp.maximum(wish, self._zeros, out=wish)
        wish += xp.multiply(self.strategy, _TRACE, out=self._scratch)
        self._mass = wish.sum()
        wish /= self._mass
        # Left alone, the traces would shrink into subnormal numbers, which are very slow.
        wish *= wish > _DUST
        self.strategy = wish

    def state(self) -> dict[str, Any]:
        arrays = {name: wrapped(getattr(self, attribute)) for name, attribute in _SAVED.items()}
        return arrays | {"weight": self._weight, "total_weight": self._total}

    def load(self, state: dict[str, Any]) -> None:
        for name, attribute in _SAVED.items():
            wrapped(getattr(self, attribute)).copy_(state[name])
        self._weight, self._total = state["weight"], state["total_weight"]

    def average(self) -> Tensor:
        return wrapped(self._sum_strategy / self._total)

    def in_use(self) -> Tensor:
        """Which choices are played, or have a regret that could bring them back."""
        return wrapped((self.strategy > 0) | (self._clipped > 0))

    def regret(self, best_reward: float) -> float:
        """The weighted regret, given the most that a choice earns against the rival's average."""
        return best_reward - float(self._sum_reward[0]) / self._total

    def guarantee(self) -> float:
        """r_t ≤ Q_t - Q_{t-1} and the weights rise, so Σ w_t·r_t ≤ w_T·Q_T."""
        return float(self._clipped.max()) * self._weight / self._total

    def step_size(self) -> float:
        """How far a unit of regret moves the strategy; NaN while there is no regret."""
        return 1 / mass if (mass := float(self._mass)) > _DUST else float("nan")
