"""What the two level methods share: their cuts, and their allowance of work beside the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from torch_oco.maps import Block
from torch_oco.search import _tuning
from torch_oco.search.level._cuts import Cuts

_Source = TypeVar("_Source")


class LevelMethod(ABC, Generic[_Source]):
    """`overhead` is what a step's evaluations cost, in rounds of the engine."""

    def __init__(self, blocks: Sequence[Block], free: int, overhead: float) -> None:
        self._cuts: Cuts[_Source] = Cuts(blocks, free)
        self.cost, self._credit = self._cuts.cost + overhead, 0.0

    @staticmethod
    def suits(blocks: Sequence[Block]) -> bool:
        small = sum(block.shape.numel() for block in blocks) <= _tuning.MOST_VARIABLES
        return small and all(block.bounded for block in blocks)

    def spend(self, rounds: float, done: Callable[[], object] = bool) -> None:
        """Work for about as long as the engine takes for `rounds`, or until `done()`."""
        self._credit += rounds
        while self._credit > 0 and not done():
            self._credit = self._credit - self.cost if self._step() else 0.0

    @abstractmethod
    def _step(self) -> bool:
        """Move to the nearest point that passes the cuts, or prove none does. False if stuck."""
