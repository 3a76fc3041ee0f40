"""Restarted mirror prox as a method, and the expected work of its rounds and of a conic solve."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

from torch_oco.functions.lifting import Data
from torch_oco.proofs import Halt, Point
from torch_oco.search._driver import Method
from torch_oco.search._mirror_prox import CHECK_EVERY, MirrorProx

# Players who have not finished in their usual number of rounds are expected to need this many times
# the work that they have done. So a solver waits until they have spent that share of its own cost.
# At kinks and on linear programs they converge like 1/T, and the second figure holds.
_PATIENCE, _CRAWL = 20.0, 2000.0
# A round's work: Python's for the engine and for each function, and four passes over the data.
_ROUND_OVERHEAD, _PASSES = 5e5, 4
# A conic solve's work: to begin with, to lift each function, and for each coefficient. Dense data
# cost the last figure times their side for each coefficient too, in the factorisations.
_SOLVE_OVERHEAD, _LIFTING, _PER_COEFFICIENT, _FILL = 5.5e7, 1e6, 1000, 45


def solver_work(data: Data, functions: int) -> float:
    """The work of lifting so many functions, solving their program and proving its answer."""
    fill = _FILL * math.sqrt(data.nonzeros) * data.nonzeros / max(data.entries, 1)
    return _SOLVE_OVERHEAD + _LIFTING * functions + data.nonzeros * (_PER_COEFFICIENT + fill)


def round_work(data: Data, functions: int) -> float:
    """The work of one round. Where evaluating takes a solver, it includes a solve."""
    work = _ROUND_OVERHEAD * (1 + functions) + _PASSES * data.nonzeros
    return work + data.costly * solver_work(data, functions)


class Players(Method):
    """A turn is the rounds of mirror prox up to its next check.

    Args:
        work: That of one round.
        crawls: Whether the problem is of a kind on which mirror prox converges like 1/T.
    """

    def __init__(self, work: float, crawls: bool) -> None:
        self._work, self._crawls = work, crawls
        #: Whether they ask for the first turn. No method that shows its progress is ahead of them.
        self.eager = True

    @cached_property
    def game(self) -> MirrorProx:
        """It is set up when first needed, since that evaluates the functions."""
        return self._opening()

    @property
    def started(self) -> bool:
        return "game" in vars(self)

    @property
    def solved(self) -> bool:
        """Whether their point seems optimal, and lacks only a proof."""
        return self.halt is not None and self.halt.solved

    @property
    def patience(self) -> float:
        """The work that they expect to need, by what they have needed so far."""
        return (_CRAWL if self._crawls else _PATIENCE) * max(self.rounds, CHECK_EVERY) * self._work

    def forecast(self) -> float:
        hopeful = self.eager and self.rounds < self._usual_rounds()
        return CHECK_EVERY * self._work if hopeful else self.patience

    def advance(self) -> Iterator[None]:
        while not self.game.advance():
            self.rounds += 1
            yield
        self.rounds += 1
        self.halt = self._review()

    def conclude(self) -> None:
        if self.started:
            self.game.certify()

    def adopt(self, point: Point) -> None:
        """Go on from a point that was found elsewhere, if it is better than their own."""
        if self.game.adopt(point) and not self.game.stuck:
            self.halt = None

    def _usual_rounds(self) -> int:
        """A first turn costs little, often suffices, and gives the curves a start."""
        return CHECK_EVERY

    @abstractmethod
    def _opening(self) -> MirrorProx:
        """Mirror prox at the problem's start."""

    @abstractmethod
    def _review(self) -> Halt | None:
        """Look at the latest check. Returns a reason to stop playing, if there is one."""
