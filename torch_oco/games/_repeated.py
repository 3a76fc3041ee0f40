"""The rounds of two optimizers against each other, and what those prove."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_oco.loop import RunOptions
from torch_oco.monitor import (
    Snapshot,
    add_player,
    interval_scalars,
)
from torch_oco.players import Driver, agree_on_weights, guarantee_of
from torch_oco.proofs import (
    Account,
    Ending,
    GameSums,
    History,
    Interval,
    Result,
    Tolerance,
    crossed_bounds,
    game_interval,
    verdict,
)
from torch_oco.search import Closure, best_reply, probe, probe_changing, probe_reading

_CHECK_EVERY = 10
# The engine's rounds for each end of an interval that must be proved afresh.
_AFRESH_ROUNDS = 1000
_AFRESH_TOL = 1e-9


class RepeatedGame:
    """Plays the rounds of a `SaddlePointGame`, and keeps the sums behind its interval."""

    def __init__(
        self,
        payoff: Callable[[], Tensor],
        min_player: Optimizer,
        max_player: Optimizer,
        *,
        certify: bool,
    ) -> None:
        self.drivers = (
            Driver("min_player", min_player, ascends=False),
            Driver("max_player", max_player, ascends=True),
        )
        first, second = ({id(p) for p in driver.parameters} for driver in self.drivers)
        if first & second:
            raise ValueError("min_player and max_player share a parameter; give each its own")
        self.closure = Closure(payoff, "payoff", self.drivers, certify=certify)
        self._accounts = (Account(self.drivers[0]), Account(self.drivers[1]))
        self._sums = GameSums()
        # The round that `payoff` is told it is in, when an earlier one is looked at again.
        self._replayed: int | None = None
        with self.closure.modes():
            agree_on_weights(self.drivers)

    @property
    def rounds(self) -> int:
        return int(self._sums.rounds) if self._replayed is None else self._replayed

    def play(self, weight: float | None) -> Tensor:
        with self.closure.round():
            return self._play(weight)

    def _play(self, weight: float | None) -> Tensor:
        drivers, rounds = self.drivers, self.rounds
        try:
            weights = [driver.begin(rounds, weight) for driver in drivers]
            if any(driver.looks_ahead for driver in drivers):
                self.closure.differentiate(rounds)
                for driver in drivers:
                    driver.look_ahead()
            tangent = self.closure.differentiate(rounds, final=True)
            probe_reading(self.closure)
            for driver in drivers:
                driver.finish()
            # Another library's step may fail, so it goes before anything of ours is stored.
            for driver in sorted(drivers, key=lambda driver: driver.player is not None):
                driver.commit(lambda: self.closure.differentiate(rounds).value)
        except BaseException:
            for driver in drivers:
                driver.undo()
            raise
        weight = next((w for w in weights if w is not None), weight or 1.0)
        self._sums = self._sums.after(weight, tangent.number, self.closure.accuracy())
        for account, nudge in zip(self._accounts, tangent.nudges, strict=False):
            account.add(weight, nudge)
        return tangent.value

    def interval(self) -> Interval:
        """What the sums say."""
        if not self.rounds:
            return Interval(math.nan)
        if self.closure.obstacle():
            return Interval(self._sums.payoff / self._sums.weight)
        return game_interval(self._sums, *self._accounts)

    def checked_interval(self) -> Interval:
        """`interval`, held against the payoff itself if that is the same in every round."""
        closure, witness, interval = self.closure, self.closure.witness, self.interval()
        if not self.rounds or closure.obstacle():
            return interval
        closure.review()
        if witness.changed:
            return self._checked_changing()
        sound = witness.seen and witness.vouched and witness.convexity == "proved"
        if sound and interval.gap >= 0:
            return interval
        # After a load, the first round's payoff shows whether it goes by the round's index.
        for index in [self.rounds - 1] if witness.seen else [self.rounds - 1, 0]:
            with self._replaying(index):
                closure.look()
        if witness.changed:
            return self._checked_changing()
        means = self._means()
        with self._replaying(self.rounds - 1):
            probe(closure, means)
            if not witness.vouched:
                options, tolerance = RunOptions(_AFRESH_ROUNDS), Tolerance(_AFRESH_TOL, None)
                below, above = (best_reply(closure, s, means, options, tolerance) for s in (0, 1))
                return interval.holding(below.lower, -above.lower)
        if interval.gap < 0:
            raise crossed_bounds(interval.lower, interval.upper, "payoff is convex-concave")
        return interval

    def _checked_changing(self) -> Interval:
        """A value that leaves torch and comes back looks like new data, so it is looked into."""
        with self._replaying(self.rounds - 1):
            probe_changing(self.closure, self._means())
        return self.interval()

    def _means(self) -> list[list[Tensor]]:
        return [account.mean(self._sums.weight) for account in self._accounts]

    @contextmanager
    def _replaying(self, index: int) -> Iterator[None]:
        self._replayed = index
        try:
            yield
        finally:
            self._replayed = None

    def result(self, interval: Interval, ending: Ending, history: History = ()) -> Result:
        if obstacle := self.closure.obstacle():
            ending = Ending.uncertified(obstacle)
        x, y = (account.strategy(self._sums.weight) for account in self._accounts)
        return Result(
            x=x,
            y=y,
            **interval._asdict(),
            rounds=self.rounds,
            **ending._asdict(),
            convexity=self.closure.convexity,
            history=history if self.closure.witness.vouched else history[-1:],
        )

    def snapshot(self) -> Snapshot:
        snapshot = Snapshot(interval_scalars("game", *self.interval()))
        snapshot.scalars["game/guarantee"] = None if self.closure.obstacle() else self.guarantee()
        for driver in self.drivers:
            add_player(snapshot, driver.name, driver.optimizer)
        return snapshot

    def guarantee(self) -> float | None:
        players = [driver.player for driver in self.drivers if driver.player]
        with self.closure.modes():
            return guarantee_of(players) if len(players) == 2 else None

    def state_dict(self) -> dict[str, Any]:
        with self.closure.modes():
            return {
                "sums": dataclasses.asdict(self._sums),
                "payoff": self.closure.witness.state_dict(),
                "nudges": [account.state_dict() for account in self._accounts],
                **{driver.name: driver.state_dict() for driver in self.drivers},
            }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        with self.closure.modes():
            for driver in self.drivers:
                driver.require_fit(state_dict[driver.name])
            self.closure.witness.load_state_dict(state_dict.get("payoff"))
            for driver in self.drivers:
                driver.load_state_dict(state_dict[driver.name])
        for account, saved in zip(self._accounts, state_dict.get("nudges", [{}] * 2), strict=True):
            account.load_state_dict(saved)
        self._sums = GameSums(**state_dict["sums"])

    def edited(self) -> bool:
        """Whether the payoff's data differ from those on which the loaded rounds were played."""
        if not self.rounds or self.closure.obstacle():
            return False
        with self._replaying(self.rounds - 1):
            return self.closure.witness.edited(self.closure.look)

    def restart(self) -> None:
        """Forget the rounds, and keep the points."""
        for account in self._accounts:
            account.restart()
        self.closure.witness.restart()
        self._sums = GameSums()


class Run:
    """A game, as the run loop sees it."""

    def __init__(self, game: RepeatedGame, tolerance: Tolerance | None) -> None:
        self._repeated, self._tolerance = game, tolerance
        self._interval, self._target = Interval(math.nan), 0.0
        self._next_check = 0
        self.snapshot = game.snapshot

    @property
    def rounds(self) -> int:
        return self._repeated.rounds

    def advance(self) -> Ending | None:
        self._repeated.play(None)
        if self.rounds == _CHECK_EVERY:
            # A payoff that is to be refused is refused early.
            self._repeated.checked_interval()
        if self.rounds % (_CHECK_EVERY if self._tolerance else _CHECK_EVERY**2):
            return None
        if not self._judged(self._repeated.interval()) or self.rounds < self._next_check:
            return None
        # Sums that were not vouched for may fail the check, which is dear.
        self._next_check = 2 * self.rounds
        return self.conclude()

    def conclude(self) -> Ending | None:
        return self._judged(self._repeated.checked_interval())

    def interval(self) -> tuple[float, float, float]:
        return self._interval

    def standing(self) -> tuple[float, float]:
        return self._interval.gap, self._target

    def _judged(self, interval: Interval) -> Ending | None:
        self._interval = interval
        if self._tolerance is None:
            return None
        scale = sum(driver.scale() for driver in self._repeated.drivers)
        self._target = self._tolerance.target(interval.lower, interval.upper, scale)
        return verdict(interval.gap, self._target)
