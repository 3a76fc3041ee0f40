"""Predictive regret matching+, the learner behind `solve_matrix_game`."""

from typing import Any

import torch
from torch import Tensor

# A checkpoint's keys, and the attributes that they hold.
_SAVED = {
    "strategy": "strategy",
    "clipped_regret": "_clipped",
    "sum_strategy": "_sum_strategy",
    "sum_regret": "_sum_regret",
    "weight": "_weight",
    "total_weight": "_total",
}


class RegretMatcher:
    """Maximises linear rewards over a simplex, with no step size and no projection.

    It keeps Q_t = max(Q_{t-1} + r_t, 0), r_t being the round's regret against each pure choice,
    and plays in proportion to max(Q_t + r_t, 0): optimistic mirror descent on the orthant.
    """

    def __init__(self, size: int, device: torch.device) -> None:
        self.strategy = torch.full((size,), 1 / size, dtype=torch.float32, device=device)
        self._clipped = torch.zeros_like(self.strategy)
        self._sum_strategy = torch.zeros(size, dtype=torch.float64, device=device)
        self._sum_regret = torch.zeros_like(self._sum_strategy)
        self._mass = self._clipped.sum()
        self._weight = self._total = 0.0

    def observe(self, rewards: Tensor, weight: float) -> None:
        """Charge `strategy` with `rewards`, which are overwritten, and choose the next."""
        regret = rewards.sub_(rewards @ self.strategy)
        self._sum_strategy.add_(self.strategy, alpha=weight)
        self._sum_regret.add_(regret, alpha=weight)
        self._weight, self._total = weight, self._total + weight
        self._clipped.add_(regret).clamp_(min=0)
        # The trace of the last strategy decides only when nothing else is positive.
        wish = regret.add_(self._clipped).clamp_(min=0).add_(self.strategy > 0, alpha=1e-25)
        wish = torch.threshold_(wish.div_(mass := wish.sum()), 1e-12, 0.0)
        self.strategy, self._mass = wish, mass

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, attribute) for name, attribute in _SAVED.items()}

    def load(self, state: dict[str, Any]) -> None:
        device = self.strategy.device
        for name, attribute in _SAVED.items():
            value = state[name]
            setattr(self, attribute, value.to(device) if isinstance(value, Tensor) else value)

    def average(self) -> Tensor:
        return self._sum_strategy / self._total

    def regret(self) -> float:
        return float(self._sum_regret.max()) / self._total

    def guarantee(self) -> float:
        """r_t ≤ Q_t - Q_{t-1} and the weights rise, so Σ w_t·r_t ≤ w_T·Q_T."""
        return float(self._clipped.max()) * self._weight / self._total

    def step_size(self) -> float:
        """How far a unit of regret moves the strategy; NaN while there is no regret."""
        return 1 / mass if (mass := float(self._mass)) > 1e-12 else float("nan")
