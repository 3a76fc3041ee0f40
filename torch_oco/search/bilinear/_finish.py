"""What joins the regret matchers on a sparse game once they gain too slowly."""

import functools
import math
from collections import deque
from collections.abc import Callable, Iterator

import torch

from torch_oco.loop import Limits
from torch_oco.search.bilinear._game import Plans, SparseGame
from torch_oco.search.bilinear._libraries import Libraries, Offer
from torch_oco.search.bilinear._pdhg import RestartedPDHG

# Costs are in nonzeros of one round. They decide what is tried when, never what is proved.
_LEVEL_COST = 2000
# The simplex method seldom costs less than so many rounds' nonzeros.
_PROGRAM_ROUNDS, _PROGRAM_OVERHEAD = 1000, 5e5
_LARGEST_PROGRAM = 2_000_000
# Regret matching gains more in its first rounds than PDHG does.
_PDHG_FROM = 300
# While PDHG leads, it gets this many turns for one of the regret matchers. Otherwise it gets one.
_LEADER_TURNS = 9


class SparseFinish:
    """Restarted PDHG takes turns with the regret matchers, and libraries get a few timed tries.

    PDHG needs only products and converges linearly, but on some games regret matching stays ahead
    for a long time. So neither is ever dropped.

    Args:
        game: Makes the game, which is done only if it is needed.
        nonzeros: The stored payoffs and both players' choices, counted together.
        levels: The depths of both players' information sets, likewise.
        device: Where PDHG runs.
        limits: The time limit and Ctrl-C, for the libraries.
        library: Whether they may be used.
    """

    def __init__(
        self,
        game: Callable[[], SparseGame],
        nonzeros: int,
        levels: int,
        device: torch.device,
        limits: Limits,
        library: bool = True,
    ) -> None:
        self._game, self._device = functools.cache(game), device
        self._libraries, self._next_try = Libraries(levels, limits), math.inf
        if library and nonzeros <= _LARGEST_PROGRAM:
            cost = _PROGRAM_OVERHEAD + _PROGRAM_ROUNDS * nonzeros
            self._next_try = cost / (nonzeros + _LEVEL_COST * (levels + 4))
        self._pdhg: RestartedPDHG | None = None
        self._own_gap = self._players_gap = math.inf
        self._gaps: deque[tuple[int, float]] = deque(maxlen=1000)

    def turn(
        self,
        rounds: int,
        standing: tuple[float, float],
        players: Callable[[], Plans],
        players_gap: float,
        offer: Offer,
        steps: int,
    ) -> Iterator[int]:
        """Work between two stints of the regret matchers. Each pause tells the rounds spent.

        Args:
            rounds: Those spent so far, by all methods.
            standing: The best gap, and its target.
            players: Gives the regret matchers' mean plans.
            players_gap: The gap of their own strategies, for payoffs in [-1, 1].
            offer: Takes proposals.
            steps: How many rounds should pass between two of them.
        """
        self._players_gap = min(self._players_gap, players_gap)
        near = self._is_near(rounds, *standing)
        if rounds >= self._next_try and not near:
            leads = self._pdhg is not None and self._own_gap < self._players_gap
            plans = self._pdhg.plans() if self._pdhg and leads else players()
            gap = min(self._own_gap, self._players_gap)
            self._next_try = rounds * self._libraries.attempt(self._game(), plans, gap, offer)
            yield 0
        if self._pdhg is None:
            if near or rounds < _PDHG_FROM:
                return
            self._pdhg = RestartedPDHG(self._game(), players(), self._device)
        for _ in range(_LEADER_TURNS):
            for _ in range(steps):
                self._pdhg.step()
                yield 1
            self.conclude(offer)
            yield 0
            if self._own_gap > self._players_gap:
                return

    def conclude(self, offer: Offer) -> None:
        """Offer PDHG's latest plans."""
        if self._pdhg is not None:
            self._own_gap = min(self._own_gap, offer(self._pdhg.plans(), "PDHG"))

    def _is_near(self, rounds: int, gap: float, target: float) -> bool:
        """Whether twice the rounds will do, if they gain what the last half did."""
        earlier = [width for when, width in self._gaps if when <= rounds / 2]
        self._gaps.append((rounds, gap))
        return bool(earlier) and gap * (gap / earlier[-1]) <= target
