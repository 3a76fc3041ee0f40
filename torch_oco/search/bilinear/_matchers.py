"""Two regret matchers who take turns, on a table or a tree. They are the first method of both."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from torch_oco._arrays import Array
from torch_oco.players import RegretMatcher
from torch_oco.proofs import BestPair
from torch_oco.search._driver import Method
from torch_oco.search.bilinear._game import Plans

# The gap's rate of fall is a rough guide, so only this share of what it foretells is believed.
_BELIEVED = 1 / 3


class Matchers(Method):
    """Alternating predictive regret matching+, with round t weighted t^`power`.

    A turn is the rounds up to the next check. Rounds read nothing back from the device.

    Attributes:
        played: Their rounds, with those before a resume.
        assisted: The rounds of other methods.
        work: What all those have cost, up to the latest check.
        gap: The least gap of their own strategies, for payoffs in [-1, 1].
    """

    def __init__(
        self, best: BestPair, players: Sequence[RegretMatcher], power: int, first_check: int
    ) -> None:
        self.best, self.players, self._power = best, players, power
        self.played = self.assisted = 0
        self.work, self.gap = 0.0, math.inf
        self._next_check, self._checked_at = first_check, 0
        self._gaps: deque[tuple[int, float]] = deque(maxlen=1000)

    @property
    def clock(self) -> int:
        return self.played + self.assisted

    def forecast(self) -> float:
        """As much again as so far, or more if the gap goes on falling as slowly as it has."""
        if (halfway := self._halfway()) is None:
            return self.work
        (gap, target), (then, wider) = self.best.standing(), halfway
        rate = math.log(wider / gap) / math.log(self.clock / then)
        growth = float(min(gap / (target or 1e-300), 1e30) ** (1 / max(rate, 0.25)))
        return self.work * max(1.0, _BELIEVED * growth)

    def near(self) -> bool:
        """Whether twice the rounds will do, if they gain what the last half did."""
        (gap, target), halfway = self.best.standing(), self._halfway()
        return halfway is not None and gap * (gap / halfway[1]) <= target

    def advance(self) -> Iterator[None]:
        self.play()
        while self.played < self._next_check:
            yield
            self.play()
        self.work += self.round_work() * (self.clock - self._checked_at)
        self._checked_at, self._next_check = self.clock, self.played + self.spacing()
        self.gap = min(self.gap, self.check())
        self._gaps.append((self.clock, self.best.standing()[0]))

    def play(self) -> None:
        first, second = self.players
        self.rounds, self.played = self.rounds + 1, self.played + 1
        weight = float(self.played) ** self._power
        first.observe(self.times(second.show(weight)), weight)
        losses = self.combined(first.show(weight))
        losses *= -1
        second.observe(losses, weight)

    def load(self, players: Sequence[dict[str, Any]], played: int, rounds: int) -> None:
        """Go on from the `players`' saved states, who had `played` some of these `rounds`."""
        self.played, self.assisted = played, rounds - played
        for player, saved in zip(self.players, players, strict=True):
            player.load(saved)

    def spacing(self) -> int:
        """The rounds between checks, which balances their cost against that of stopping late."""
        return int(math.sqrt(2 * self.clock * self.check_work() / self.round_work()))

    def _halfway(self) -> tuple[int, float] | None:
        """The last check in the first half of the run, and its gap."""
        return next((entry for entry in reversed(self._gaps) if entry[0] <= self.clock / 2), None)

    @abstractmethod
    def times(self, second: Array) -> Array:
        """The scaled payoffs times the second player's point, as a new array."""

    @abstractmethod
    def combined(self, first: Array) -> Array:
        """The first player's point times the scaled payoffs, likewise."""

    @abstractmethod
    def round_work(self) -> float:
        """What a round costs."""

    @abstractmethod
    def check_work(self) -> float:
        """What a check costs."""

    @abstractmethod
    def check(self) -> float:
        """Have their strategies proved. Returns the least gap, for payoffs in [-1, 1]."""

    @abstractmethod
    def plans(self) -> Plans:
        """Their mean strategies in sequence form."""

    @abstractmethod
    def offer_plans(self, plans: Plans, method: str) -> float:
        """Have plans proved that `method` found. Returns their gap, as `check` does."""
