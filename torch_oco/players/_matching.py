"""The regret-matching update, behind `RegretMatching` and the matrix and tree solvers."""

from collections.abc import Callable
from typing import Any, Protocol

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
VARIANTS = ("plain", "plus", "predictive")


class Simplices(Protocol):
    """A product of simplices, laid along the last dimension of an array.

    A `strategy` holds a probability vector for each simplex. The `point` that it stands for is
    the same vector on a lone simplex, and the realisation plan in a game tree.
    """

    def totals(self, weights: Array) -> Array:
        """For each entry, the sum of `weights` over its simplex. It need only broadcast."""

    def regrets(self, rewards: Array, strategy: Array) -> Array:
        """Overwrite `rewards` with the counterfactual regrets. Returns <rewards, point>."""

    def point(self, strategy: Array) -> Array:
        """The point of the set that `strategy` plays."""


class OneSimplex:
    """A lone simplex along the last dimension."""

    def totals(self, weights: Array) -> Array:
        return weights.sum() if weights.ndim == 1 else weights.sum(-1)[..., None]

    def regrets(self, rewards: Array, strategy: Array) -> Array:
        earned = rewards @ strategy if rewards.ndim == 1 else (rewards * strategy).sum(-1)
        rewards -= earned if rewards.ndim == 1 else earned[..., None]
        return earned

    def point(self, strategy: Array) -> Array:
        return strategy


def match_regrets(
    summed: Array,
    regrets: Array,
    strategy: Array,
    totals: Callable[[Array], Array],
    variant: str,
    optimism: float = 1.0,
) -> Array:
    """One update: add `regrets` to `summed`, and overwrite them with the next strategy.

    "plain" keeps Q_t = Q_{t-1} + r_t and plays in proportion to max(Q_t, 0). "plus" keeps
    Q_t = max(Q_{t-1} + r_t, 0). "predictive" does too, and plays max(Q_t + optimism·r_t, 0),
    which is optimistic mirror descent on the orthant. Returns the totals that it divided by.
    """
    xp = library(summed)
    # Both libraries take the maximum with an array sooner than with a number.
    zeros = xp.zeros_like(summed)
    summed += regrets
    if variant != "plain":
        xp.maximum(summed, zeros, out=summed)
    if variant == "predictive":
        if optimism != 1:
            regrets *= optimism
        regrets += summed
    wish = xp.maximum(regrets if variant == "predictive" else summed, zeros, out=regrets)
    wish += xp.multiply(strategy, _TRACE, out=zeros)
    mass = totals(wish)
    wish /= mass
    # Left alone, the traces would shrink into subnormal numbers, which are very slow.
    wish *= wish > _DUST
    return mass


class RegretMatcher:
    """Maximises linear rewards over `simplices`, with no step size and no projection.

    On a game tree this is counterfactual regret minimisation. It starts from equal weights.
    """

    def __init__(
        self,
        size: int,
        dtype: torch.dtype,
        device: torch.device,
        simplices: Simplices | None = None,
        variant: str = "predictive",
        optimism: float = 1.0,
    ) -> None:
        self._simplices, self._variant = simplices or OneSimplex(), variant
        self._optimism = optimism
        ones = bare(torch.ones(size, dtype=dtype, device=device))
        self.strategy = ones / self._simplices.totals(ones)
        xp = self._xp = library(self.strategy)
        self._clipped, self._scratch = xp.zeros_like(ones), xp.empty_like(ones)
        self._sum_strategy = xp.zeros_like(self.strategy, dtype=xp.float64)
        self._sum_reward = xp.zeros_like(self._sum_strategy[:1])
        self._mass = self._clipped.sum()
        self._weight = self._total = 0.0

    @property
    def clipped(self) -> Array:
        """The sums Q, which must not be written to."""
        return self._clipped

    def show(self, weight: float) -> Array:
        """The point played, which is counted into the average that the opponent has faced."""
        point = self._simplices.point(self.strategy)
        self._sum_strategy += self._xp.multiply(point, weight, out=self._scratch)
        self._weight, self._total = weight, self._total + weight
        return point

    def observe(self, rewards: Array, weight: float) -> None:
        """Charge `strategy` with `rewards`, which are overwritten, and choose the next."""
        simplices = self._simplices
        self._sum_reward += weight * simplices.regrets(rewards, self.strategy)
        self._mass = match_regrets(
            self._clipped, rewards, self.strategy, simplices.totals, self._variant, self._optimism
        )
        self.strategy = rewards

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
        """On a lone simplex, r_t ≤ Q_t - Q_{t-1} and the weights rise, so Σ w_t·r_t ≤ w_T·Q_T."""
        return float(self._clipped.max()) * self._weight / self._total

    def step_size(self) -> float:
        """How far a unit of regret moves the strategy; NaN while there is no regret."""
        return 1 / mass if (mass := float(self._mass.max())) > _DUST else float("nan")
