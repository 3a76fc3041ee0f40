"""What two mixed strategies prove about a table or a tree, and whether that is enough.

Each end is a best response to one strategy, in float64, widened by the most that rounding can do.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._game_tree import GameTree
from torch_oco._precision import EPSILON, rounding
from torch_oco.maps import InformationSets
from torch_oco.proofs._result import MatrixGameResult
from torch_oco.proofs._status import Ending, Halt, Status

_TableResult = TypeVar("_TableResult", bound=MatrixGameResult)


def product_error(terms: int) -> float:
    """Bound the rounding when a strategy over `terms` choices multiplies entries in [-1, 1]."""
    # The strategy sums to 1, so the error is absolute: once for that sum, once for the product.
    return 2 * rounding(terms)


def table_bounds(
    earned: Tensor,
    paid: Tensor,
    errors: tuple[float, float],
    middle: Tensor | float = 0.0,
    scale: Tensor | float = 1.0,
) -> tuple[Tensor, Tensor]:
    """The least that the row strategy earns, and the most that the column strategy pays.

    Payoffs are `middle` + `scale`·entry. Any dimensions before the last number the games.

    Args:
        earned: The row strategy's mean entry in each column, in float64.
        paid: The column strategy's mean entry in each row.
        errors: Bounds on the rounding in those two, such as `product_error`'s.
        middle: One number, or one for each game.
        scale: Likewise.
    """
    lower = middle + scale * (earned.amin(-1) - errors[0])
    upper = middle + scale * (paid.amax(-1) + errors[1])
    outward = torch.full_like(upper, math.inf)
    return lower.nextafter(-outward), upper.nextafter(outward)


def allow_for_conversion(payoffs: Any, result: _TableResult) -> _TableResult:
    """`result`, widened so that it holds for `payoffs` as they were before they became float64.

    Each entry may have moved by half a unit in its last place. A bound's own margin covers that
    unless the entries that count are all about as large as the bound, so one of its units is
    enough. Whole numbers are rounded only from 2^53 up, wherever they were converted.
    """
    rounded = _may_round(getattr(payoffs, "share", payoffs))

    def widened(end: Any, outward: float) -> Any:
        return end + outward * 2 * EPSILON * abs(end) * (rounded | (abs(end) >= 2.0**52))

    history = tuple((t, v, widened(low, -1), widened(up, 1)) for t, v, low, up in result.history)
    lower, upper = widened(result.lower, -1), widened(result.upper, 1)
    return dataclasses.replace(result, lower=lower, upper=upper, history=history)


def _may_round(payoffs: Any) -> bool:
    """Whether the entries are of a type that has more digits than float64 at any size."""
    if isinstance(payoffs, Tensor) or hasattr(payoffs, "matvec"):
        return False
    dtype = payoffs.dtype if hasattr(payoffs, "dtype") else np.asarray(payoffs).dtype
    return bool(dtype.kind == "O" or dtype.itemsize > 8)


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
        least_gap: A gap that rounding alone may leave.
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
        self.least_gap = 4 * self._error + 4 * math.ulp(max(-least, most))

    def certify(self, first: Vector, second: Vector) -> TreeCertificate:
        """Takes weights for each player's actions, such as a plan or the probabilities."""
        mine, theirs = self.sets
        strategies = mine.strategy(first.clip(0)), theirs.strategy(second.clip(0))
        most = float(mine.induction(self.matrix @ theirs.point(strategies[1]))[0])
        least = -float(theirs.induction(-(mine.point(strategies[0]) @ self.matrix))[0])
        lower = math.nextafter(self.middle + (self.scale * least - self._error), -math.inf)
        upper = math.nextafter(self.middle + (self.scale * most + self._error), math.inf)
        return TreeCertificate(strategies, lower, upper, (most, -least))


class BestPair:
    """The first strategy earns at least `lower`, and the second pays at most `upper`.

    Args:
        strategies: A first pair.
        ends: What those prove.
        limits: Gives the gap that is asked for, and the gap that rounding alone may leave.

    Attributes:
        method: What found the later of the two strategies.
    """

    def __init__(
        self,
        strategies: tuple[Any, Any],
        ends: tuple[float, float],
        limits: Callable[[], tuple[float, float]],
    ) -> None:
        self.strategies, (self.lower, self.upper) = list(strategies), ends
        self.method, self._limits = "players", limits

    def keep(self, strategies: tuple[Any, Any], lower: float, upper: float, method: str) -> None:
        """Take each strategy whose proven end is the best so far."""
        if lower > self.lower:
            self.lower, self.strategies[0], self.method = lower, strategies[0], method
        if upper < self.upper:
            self.upper, self.strategies[1], self.method = upper, strategies[1], method

    def interval(self) -> tuple[float, float, float]:
        lower, upper = self.lower, self.upper
        return lower if lower == upper else lower / 2 + upper / 2, lower, upper

    def standing(self) -> tuple[float, float]:
        return self.upper - self.lower, self._limits()[0]

    def verdict(self) -> Ending | None:
        gap, (target, rounding) = self.upper - self.lower, self._limits()
        if gap <= target:
            return Ending(Status.OPTIMAL)
        return self.ending(Halt.ROUNDING) if gap <= rounding else None

    def ending(self, halt: Halt) -> Ending:
        return Ending.limit(halt.value)


class BestPairs:
    """`BestPair` for a batch of tables, from each row's least payoff and each column's greatest."""

    def __init__(self, minima: Tensor, maxima: Tensor, targets: Tensor) -> None:
        (self.lower, row), (self.upper, column) = minima.max(1), maxima.min(1)
        self.row = torch.zeros_like(minima).scatter_(1, row[:, None], 1)
        self.column = torch.zeros_like(maxima).scatter_(1, column[:, None], 1)
        self._targets = targets

    def keep(
        self, games: Tensor, row: Tensor, column: Tensor, lower: Tensor, upper: Tensor
    ) -> None:
        """For these `games`, take each strategy whose proven end is the best so far."""
        sides = (self.lower, self.row, lower, row, -1), (self.upper, self.column, upper, column, 1)
        for ends, strategies, end, strategy, outward in sides:
            better = outward * end < outward * ends[games]
            ends[games[better]], strategies[games[better]] = end[better], strategy[better]

    def solved(self) -> Tensor:
        return self.upper - self.lower <= self._targets

    def verdict(self) -> Ending | None:
        return Ending(Status.OPTIMAL) if self.solved().all() else None

    def ending(self, halt: Halt) -> Ending:
        return Ending.limit(halt.value)
