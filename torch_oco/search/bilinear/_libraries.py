"""Timed tries at a sparse game's linear program, by whichever library suits it."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from torch_oco.loop import Limits
from torch_oco.search._driver import Method
from torch_oco.search.bilinear._game import Plans, SparseGame
from torch_oco.search.bilinear._matchers import Matchers
from torch_oco.search.bilinear._pdhg import PDHG
from torch_oco.search.conic import Answer, Program, Stop, by_clarabel, by_highs, factoring_work

#: Takes plans and what found them, and keeps each that proves a better bound. Returns their gap,
#: for payoffs in [-1, 1].
Offer = Callable[[Plans, str], float]

# In nonzeros of one round: what each depth of a tree adds to a round, and a program's overhead.
_LEVEL_COST, _PROGRAM_OVERHEAD = 2000, 5e5
# The simplex method seldom costs less than so many rounds' nonzeros.
_PROGRAM_ROUNDS = 1000
_LARGEST_PROGRAM = 2_000_000
# A try gets this share of the time so far, or at least these seconds.
_SHARE, _LEAST_SECONDS = 0.5, 0.5
# A deep tree's rounds are so slow that a try may have the time of a few hundred at once.
_SECONDS_A_LEVEL = 2e-3
# An action is out of use below so many times the gap, as a share of an even probability. Leaving
# those out pays if few are left.
_IN_USE, _MOST_UNUSED, _NARROW = 10, 0.005, 0.25
# Up to this many nonzeros the simplex method is quick, and its zeros are exact.
_SIMPLEX_UP_TO = 20_000
# Clarabel's seconds for each operation of one factorisation, and for each nonzero.
_SECONDS_AN_OPERATION, _SECONDS_A_NONZERO = 1e-9, 5e-6
# It is all but sure to succeed, and so may be forecast to take this many times as long as a try.
_PATIENCE = 4


class Libraries(Method):
    """HiGHS suits small games and those with few choices in use. Clarabel suits chains and grids.

    Both are hopeless where a factorisation fills in. Clarabel then shows nothing until it is
    stopped, so it is called only where the fill is known to be small. A try is due once the rounds
    have cost what it would, and again at two or four times as many.

    Args:
        players: The regret matchers.
        pdhg: Their assistant.
        game: Makes the game, which is done only if it is needed.
        nonzeros: The stored payoffs and both players' choices, counted together.
        levels: The depths of both players' information sets, likewise.
        limits: The time limit and Ctrl-C.
    """

    def __init__(
        self,
        players: Matchers,
        pdhg: PDHG,
        game: Callable[[], SparseGame],
        nonzeros: int,
        levels: int,
        limits: Limits,
    ) -> None:
        self._players, self._pdhg, self._game = players, pdhg, game
        cost = _PROGRAM_OVERHEAD + _PROGRAM_ROUNDS * nonzeros
        self._due_at = cost / (nonzeros + _LEVEL_COST * (levels + 4))
        self._due_at = self._due_at if nonzeros <= _LARGEST_PROGRAM else math.inf
        self._limits, self._started = limits, time.monotonic()
        self._least_seconds = _LEAST_SECONDS + _SECONDS_A_LEVEL * levels
        self._failures = 0
        self._clarabel_seconds: float | None = None

    def forecast(self) -> float:
        players = self._players
        due = players.rounds > 0 and players.clock >= self._due_at and not players.near()
        return self.beside(players, due)

    def advance(self) -> Iterator[None]:
        wait = self._attempt(self._game(), *self._pdhg.leading_plans(), self._players.offer_plans)
        self._due_at = wait * self._players.clock
        yield from ()

    def _attempt(self, game: SparseGame, rough: Plans, gap: float, offer: Offer) -> float:
        """Try once, given plans with this gap. Returns how many times the rounds to wait for."""
        seconds = max(self._least_seconds, _SHARE * (time.monotonic() - self._started))
        rows, columns = game.in_use(rough, min(_IN_USE * gap, _MOST_UNUSED))
        narrow = rows.mean() + columns.mean() < 2 * _NARROW
        if (self._failures or not narrow) and self._by_clarabel(game, seconds, offer):
            return 2
        if not narrow:
            if answer := self._by_highs(game.program(), seconds):
                offer(game.solution(answer), answer.method)
            return math.inf if answer else 4
        # Each player's choices in use, against all of the other's, give that player's plan.
        plans = []
        for side, allowed in ((game.mirrored(), rows), (game, columns)):
            if not (answer := self._by_highs(side.program(allowed), seconds)):
                return 4
            plans.append(side.solution(answer)[1])
        offer((plans[0], plans[1]), "HiGHS")
        return 2

    def _by_highs(self, program: Program, seconds: float) -> Answer | None:
        # The simplex method is mostly the quicker, but sometimes the far slower.
        answer = by_highs(program, self._stop(seconds), interior=self._failures % 2 == 1)
        self._failures += answer.status != "solved"
        return answer if answer.status == "solved" else None

    def _by_clarabel(self, game: SparseGame, seconds: float, offer: Offer) -> bool:
        """Whether it was called, which it is at most once."""
        if self._clarabel_seconds is None:
            matrix, self._clarabel_seconds = game.program().matrix, math.inf
            if matrix.nnz > _SIMPLEX_UP_TO:
                self._clarabel_seconds = _SECONDS_AN_OPERATION * factoring_work(matrix)
                self._clarabel_seconds += _SECONDS_A_NONZERO * matrix.nnz
        if self._clarabel_seconds > _PATIENCE * seconds:
            return False
        self._clarabel_seconds = math.inf
        answer = by_clarabel(game.program(), self._stop(4 * _PATIENCE * seconds))
        # Even an answer that it gave up on is often the best so far.
        if np.isfinite(answer.point).all() and np.isfinite(answer.duals).all():
            offer(game.solution(answer), answer.method)
        return True

    def _stop(self, seconds: float) -> Stop:
        return Stop(min(seconds, self._limits.seconds_left()), self._limits.poll)
