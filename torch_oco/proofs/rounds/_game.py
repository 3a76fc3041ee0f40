"""The interval of a game between two players, from their regrets (Theorems 3 and 5)."""

from dataclasses import dataclass

from torch_oco._precision import rounding
from torch_oco.proofs._margins import Accuracy
from torch_oco.proofs._status import Interval
from torch_oco.proofs.rounds._account import Account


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
