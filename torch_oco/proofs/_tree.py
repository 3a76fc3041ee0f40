"""What two strategies prove about a game tree, and the result of solving one."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco._game_tree import GameTree
from torch_oco._precision import EPSILON, rounding
from torch_oco.maps import InformationSets
from torch_oco.proofs._result import Convexity, Result

Vector = NDArray[np.float64]

# A move of chance is rounded when it is read, summed with the others, divided and multiplied in.
_CHANCE_ROUNDINGS = 5


class TreeCertificate(NamedTuple):
    """The first strategy earns at least `lower`, and the second pays at most `upper`."""

    strategies: tuple[Vector, Vector]
    lower: float
    upper: float
    #: What each player's best response would win, in the scaled payoffs.
    responses: tuple[float, float]


class TreeProof:
    """Bounds the value by two best responses. Payoffs are `middle` + `scale`·(scaled payoff).

    Attributes:
        matrix: The sequence form of the scaled payoffs, which lie in [-1, 1].
        sets: Each player's information sets.
        half_range: Half of the largest payoff less the smallest.
        floor: A gap that rounding alone may leave.
    """

    def __init__(self, tree: GameTree) -> None:
        least, most = float(tree.payoffs.min()), float(tree.payoffs.max())
        self.middle, self.half_range = least / 2 + most / 2, most / 2 - least / 2
        self.scale = self.half_range or 1.0
        self.matrix = tree.matrix(self.middle, self.scale)
        first, second = (InformationSets(side.parents, side.sizes) for side in tree.players)
        self.sets = first, second
        # Any two strategies reach the leaves with probabilities that sum to 1, so the error is the
        # most roundings that one leaf's term goes through, and is absolute.
        terms = _CHANCE_ROUNDINGS * tree.depth + first.roundings + second.roundings
        terms += max(int(np.bincount(last).max()) for last in tree.sequences)
        # The payoffs themselves were rounded when they were read and added up.
        self._error = rounding(terms) * self.half_range + EPSILON * tree.magnitude
        self.floor = 4 * self._error + 4 * math.ulp(max(-least, most))

    def certify(self, first: Vector, second: Vector) -> TreeCertificate:
        """Takes weights for each player's actions, such as a plan or the probabilities."""
        mine, theirs = self.sets
        strategies = mine.strategy(first.clip(0)), theirs.strategy(second.clip(0))
        most = float(mine.induction(self.matrix @ theirs.point(strategies[1]))[0])
        least = -float(theirs.induction(-(mine.point(strategies[0]) @ self.matrix))[0])
        lower = math.nextafter(self.middle + (self.scale * least - self._error), -math.inf)
        upper = math.nextafter(self.middle + (self.scale * most + self._error), math.inf)
        return TreeCertificate(strategies, lower, upper, (most, -least))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TreeGameResult(Result):
    """A `Result` for the first player, who maximises. `y` is that player's plan, `x` the other's.

    Attributes:
        strategies: For each player, {information set: {action: probability}}. The actions are
            equally likely at a set that the player's own earlier moves rule out.
        reach: For each player, {information set: the probability that play gets there}.
        players: The players' names.
    """

    strategies: tuple[dict[Any, dict[Any, float]], dict[Any, dict[Any, float]]]
    reach: tuple[dict[Any, float], dict[Any, float]]
    players: tuple[str, str]
    convexity: Convexity | None = "proved"

    @property
    def exploitability(self) -> float:
        """A bound on what a best response gains, as the mean over the two players: `gap`/2."""
        return self.gap / 2

    def _details(self) -> list[str]:
        return [f"exploitability={self.exploitability:.2g}"]
