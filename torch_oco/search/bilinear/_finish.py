"""What joins the regret matchers on a sparse game once they gain too slowly."""

import functools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import torch

from torch_oco.loop import Limits
from torch_oco.search.bilinear._game import Plans, SparseGame
from torch_oco.search.bilinear._pdhg import RestartedPDHG
from torch_oco.search.conic import Stop, by_highs

#: Takes plans and what found them, and keeps each that proves a better bound. Returns their gap,
#: for payoffs in [-1, 1].
Offer = Callable[[Plans, str], float]

# Costs are in nonzeros of one round. They decide what is tried when, never what is proved.
_LEVEL_COST = 2000
# The simplex method seldom costs less than so many rounds' nonzeros.
_PROGRAM_ROUNDS, _PROGRAM_OVERHEAD = 1000, 5e5
_LARGEST_PROGRAM = 2_000_000
# HiGHS gets this share of the time so far, and is tried again when the rounds have grown so much.
_PROGRAM_SHARE, _LEAST_SECONDS, _RETRY = 0.5, 0.5, 4
# A deep tree's rounds are so slow that HiGHS may have the time of a few hundred at once.
_SECONDS_A_LEVEL = 2e-3
# An action is out of use below so many times the gap, as a share of an even probability. Leaving
# those out pays if few are left.
_IN_USE, _MOST_UNUSED, _NARROW = 10, 0.005, 0.25
# Regret matching gains more in its first rounds than PDHG does.
_PDHG_FROM = 300
# While PDHG leads, it gets this many turns for one of the regret matchers. Otherwise it gets one.
_LEADER_TURNS = 9


class SparseFinish:
    """Restarted PDHG takes turns with the regret matchers, and HiGHS gets a few timed tries.

    HiGHS is exact and quickest on small or chain-like games, but hopeless where a factorisation
    fills in. PDHG needs only products, but regret matching beats it on some games for a long time.

    Args:
        game: Makes the game, which is done only if it is needed.
        nonzeros: The stored payoffs and both players' choices, counted together.
        levels: The depths of both players' information sets, likewise.
        device: Where PDHG runs.
        limits: The time limit and Ctrl-C, for HiGHS.
        library: Whether HiGHS may be used.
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
        self._game, self._device, self._limits = functools.cache(game), device, limits
        self._started, self._failures, self._next_try = time.monotonic(), 0, math.inf
        self._least_seconds = _LEAST_SECONDS + _SECONDS_A_LEVEL * levels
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
            self._try_program(rounds, min(self._own_gap, self._players_gap), plans, offer)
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

    def _try_program(self, rounds: int, gap: float, rough: Plans, offer: Offer) -> None:
        game = self._game()
        seconds = max(self._least_seconds, _PROGRAM_SHARE * (time.monotonic() - self._started))
        rows, columns = game.in_use(rough, min(_IN_USE * gap, _MOST_UNUSED))
        self._next_try = _RETRY * rounds
        if rows.mean() + columns.mean() < 2 * _NARROW:
            # Each player's choices in use, against all of the other's, give that player's plan.
            found = []
            for side, allowed in ((game.mirrored(), rows), (game, columns)):
                if not (plans := self._solved(side, allowed, seconds)):
                    return
                found.append(plans[1])
            offer((found[0], found[1]), "HiGHS")
            self._next_try = 2 * rounds
        elif plans := self._solved(game, None, seconds):
            offer(plans, "HiGHS")
            self._next_try = math.inf

    def _solved(self, game: SparseGame, allowed: Any, seconds: float) -> Plans | None:
        program, limits = game.program(allowed), self._limits
        # The simplex method is mostly the quicker, but sometimes the far slower.
        interior = self._failures % 2 == 1
        seconds = min(seconds, limits.seconds_left())
        answer = by_highs(program, Stop(seconds, lambda: limits.interrupted), interior)
        self._failures += answer.status != "solved"
        return game.solution(answer) if answer.status == "solved" else None
