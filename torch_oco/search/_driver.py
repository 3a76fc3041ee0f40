"""The one driver of every solve, and the interface of the methods that it chooses between.

A method proposes points to the problem's proof, by any heuristic. The driver gives each turn to the
method that expects to close the gap with the least work, until the proof has a verdict or no method
can go on. Neither decides a status.

Work is counted, not timed, so that a busy machine takes the same course. Its unit is one
multiplication within a dense product.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Literal, Protocol

from torch_oco.proofs import Ending, Halt

#: The solvers' argument `method`.
MethodChoice = Literal["auto", "players"]


def allows_solvers(method: MethodChoice) -> bool:
    """Whether `method` lets the problem be stated as a program, for a solver."""
    if method not in ("auto", "players"):
        raise ValueError(f'method must be "auto" or "players", not {method!r}')
    return method == "auto"


class Method(ABC):
    """One way to narrow a problem's interval.

    Attributes:
        name: What a result calls it.
        rounds: The rounds that it has played. The steps of a solver are not rounds.
        halt: Why it can go no further, once that is so. It then gets no more turns.
        decisive: Whether its halt shows that no other method can do better, and so ends the search.
    """

    name = "players"
    rounds = 0
    halt: Halt | None = None
    decisive = False

    @abstractmethod
    def forecast(self) -> float:
        """The work that it expects to need to close the gap, or inf if it does not apply now."""

    @abstractmethod
    def advance(self) -> Iterator[None]:
        """Take one turn. It pauses wherever the run may be logged, saved or stopped."""

    def conclude(self) -> None:
        """Hand the proof whatever it has not seen yet, as the run is about to be stopped."""
        return

    def beside(self, leader: "Method", due: bool) -> float:
        """The forecast of a method that assists `leader`, and is `due` for its share of the work.

        It is the leader's own, so an assistant must be listed before its leader to win the tie.
        """
        return leader.forecast() if due and leader.halt is None else math.inf


class Judge(Protocol):
    """The part of a proof that decides how a search ends."""

    def verdict(self) -> Ending | None:
        """The ending that the bounds prove, if any."""

    def ending(self, halt: Halt) -> Ending:
        """The ending of a search whose methods can go no further."""


class Search:
    """Runs `methods` until `judge` has a verdict. Of equal forecasts, the first listed wins.

    Attributes:
        rounds: Those played by all the methods, and before a resume.
        halt: Why the search ended without a verdict, unless a limit stopped it.
    """

    def __init__(self, judge: Judge, methods: Sequence[Method], rounds: int = 0) -> None:
        self.methods, self.rounds = methods, rounds
        self.halt: Halt | None = None
        self._judge, self._steps = judge, self._search()

    def advance(self) -> Ending | None:
        """Work on to the next pause. Returns the ending once there is one."""
        return next(self._steps)

    def conclude(self) -> Ending | None:
        """Bring the interval up to date before a stop. Returns an ending if that earns one."""
        for method in self.methods:
            self.announce(method)
            method.conclude()
        return self._judge.verdict()

    def announce(self, method: Method) -> None:
        """Note that the proposals from now on are `method`'s, if the proof keeps their source."""
        return

    def _search(self) -> Iterator[Ending | None]:
        ending, halt = self._judge.verdict(), None
        method = None if ending else self._choice()
        while method:
            self.announce(method)
            others = self.rounds - method.rounds
            for _ in method.advance():
                self.rounds = others + method.rounds
                yield None
            paused_at, self.rounds = self.rounds, others + method.rounds
            ending, halt = self._judge.verdict(), method.halt or halt
            method = None if ending or (method.halt and method.decisive) else self._choice()
            if method:
                yield None
            elif self.rounds == paused_at:
                # A solver's answer counts as a round, which gives it a point on the curves.
                self.rounds += 1
        if ending is None:
            self.halt = halt or Halt.STALLED
            ending = self._judge.ending(self.halt)
        yield ending

    def _choice(self) -> Method | None:
        forecasts = [math.inf if method.halt else method.forecast() for method in self.methods]
        least = min(forecasts)
        return self.methods[forecasts.index(least)] if least < math.inf else None


# A run has stalled if nothing has fallen to this share while its rounds grew by this factor. Even a
# rate of 1/√T gives 0.5.
_STALL_SHARE, _STALL_SPAN = 0.8, 4
# Before so many rounds, the steps may still be finding their size.
_STALL_AFTER = 4000


class StallWatch:
    """Follows some measures of progress, each of which should fall toward 0."""

    def __init__(self) -> None:
        self._marks: dict[int, float] = {}
        self._progress_at = 0

    def stalled(self, rounds: int, *measures: float) -> bool:
        """Whether none of the `measures` has fallen markedly for most of the `rounds`."""
        for index, measure in enumerate(measures):
            if 0 <= measure < _STALL_SHARE * self._marks.get(index, math.inf):
                self._marks[index], self._progress_at = measure, rounds
        return rounds >= max(_STALL_AFTER, _STALL_SPAN * self._progress_at)
