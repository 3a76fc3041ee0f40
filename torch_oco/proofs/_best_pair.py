"""The best strategies so far in a table or a tree, and whether they are good enough."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_oco.proofs._halts import Halt
from torch_oco.proofs._status import Ending, Status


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
