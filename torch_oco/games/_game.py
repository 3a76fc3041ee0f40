"""Two optimizers playing a zero-sum game whose payoff may change every round."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import number
from torch_oco._pickles import Versioned
from torch_oco._released import game_fields
from torch_oco.functions.closures import Closure, probe, probe_changing, probe_reading
from torch_oco.loop import CheckpointPath, RunOptions
from torch_oco.monitor import (
    Dashboard,
    LogTarget,
    Snapshot,
    add_player,
    interval_charts,
    interval_scalars,
    player_settings,
    regret_chart,
)
from torch_oco.players import Driver, agree_on_weights, guarantee_of, header, read_header
from torch_oco.proofs import (
    Account,
    Ending,
    GameSums,
    History,
    Interval,
    Result,
    Tolerance,
    closure_ending,
    crossed_bounds,
    game_interval,
    look_again,
    verdict,
)
from torch_oco.search import best_reply, play

_CHECK_EVERY = 10
# The rounds of a best reply, for each end of an interval that must be proved afresh.
_AFRESH_ROUNDS = 1000
_AFRESH_TOL = 1e-9


class SaddlePointGame(Versioned):
    """`min_player` lowers `payoff()` and `max_player` raises it, one move each a round.

    The order of play follows from the players. Two that use one gradient move together. A
    lookahead player sees the other's move and answers it. Two lookahead players act as one mirror
    prox on the product of their sets (Theorem 5).

    With payoffs φ_t that are convex for `min_player` and concave for `max_player`, the result has
    lower ≤ min_x Σθ_t·φ_t(x, y_t) and upper ≥ max_y Σθ_t·φ_t(x_t, y), so `gap` bounds the online
    saddle-point gap. If the payoff never changes, the interval holds the game's value.

    Args:
        payoff: Computes this round's payoff, a scalar, from the players' parameters. It does not
            call `backward`. With a lookahead player it is called twice a round, and must use the
            same data both times: change the data between steps, or index it by `rounds`.
            Where a proof needs it, the payoff is called again for the same round.
        min_player: Any torch optimizer. Only torch_oco's players give a certificate.
        max_player: Likewise. It ascends, with or without `maximize=True`.
        log_dir: A folder or a `SummaryWriter` for the curves.
        certify: False for a payoff that is not convex-concave, or is a minibatch's stand-in for
            the one you care about. The curves remain, and the interval is infinite.

    >>> import torch
    >>> from torch_oco import OnlineMirrorProx, Simplex
    >>> table = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
    >>> x, y = torch.zeros(2, requires_grad=True), torch.zeros(2, requires_grad=True)
    >>> players = [OnlineMirrorProx([z], mirror_map=Simplex()) for z in (x, y)]
    >>> result = SaddlePointGame(lambda: x @ table @ y, *players).run(rounds=5000, tol=1e-2)
    >>> print(result.status, result.lower <= 5 / 3 <= result.upper)
    optimal True
    """

    def __init__(
        self,
        payoff: Callable[[], Tensor],
        min_player: Optimizer,
        max_player: Optimizer,
        log_dir: "LogTarget | None" = None,
        *,
        certify: bool = True,
    ) -> None:
        if not callable(payoff):
            raise TypeError("payoff must be a function of no arguments, such as lambda: x @ A @ y")
        self.min_player, self.max_player = min_player, max_player
        self._repeated = _RepeatedGame(payoff, min_player, max_player, certify=certify)
        charts = {**interval_charts("game"), **regret_chart("min_player")}
        charts |= regret_chart("max_player")
        self._dashboard = Dashboard(log_dir, "game", charts, self._settings)

    def _stored(self) -> dict[str, Any]:
        fields, state = super()._stored(), self._repeated.state_dict()
        for driver in self._repeated.drivers:
            del state[driver.name]["optimizer"], state[driver.name]["parameters"]
        fields["_repeated"] = (self.payoff, self._repeated.closure.unprovable, state)
        return fields | {"_dashboard": self._dashboard.destination}

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        fields = fields if version else game_fields(fields)
        (payoff, unprovable, state), log = fields.pop("_repeated"), fields.pop("_dashboard")
        SaddlePointGame.__init__(self, payoff, fields["min_player"], fields["max_player"])
        vars(self).update(fields)
        self._dashboard.destination = log
        self._repeated.closure.unprovable = unprovable or self._repeated.closure.unprovable
        if state:
            players = {
                d.name: d.state_dict() | state.get(d.name, {}) for d in self._repeated.drivers
            }
            self._repeated.load_state_dict(state | players)

    @property
    def payoff(self) -> Callable[[], Tensor]:
        """The closure, which may be replaced between rounds."""
        return self._repeated.closure.function

    @payoff.setter
    def payoff(self, payoff: Callable[[], Tensor]) -> None:
        self._repeated.closure.function = payoff

    @property
    def rounds(self) -> int:
        """The number of rounds played. Inside `payoff`, the index of this round, from 0."""
        return self._repeated.rounds

    def step(self, *, weight: float | None = None) -> Tensor:
        """Play one round, and return its payoff. `weight` replaces the scheduled weight."""
        with self._repeated.closure.modes():
            value = self._repeated.play(None if weight is None else number(weight, "weight"))
            if self._dashboard.due(self.rounds):
                self._dashboard.write(self.rounds, self._repeated.snapshot)
        return value

    def run(
        self,
        rounds: int = 1000,
        tol: float | None = None,
        *,
        atol: float | None = None,
        time_limit: float | None = None,
        progress: bool = False,
        checkpoint: CheckpointPath = None,
    ) -> Result:
        """Play `rounds` more rounds, or fewer once gap ≤ atol + tol·max(|lower|, |upper|).

        With neither `tol` nor `atol`, all rounds are played. Ctrl-C ends the run cleanly. A
        `checkpoint` file is saved as the run goes; if it exists, the run resumes from it, and
        `rounds` counts from the first round of all. If the payoff's data have been edited since,
        the run begins afresh from the saved points.
        """
        tolerance = Tolerance.optional(tol, atol)
        options = RunOptions(rounds, time_limit, None, progress, checkpoint)
        with self._repeated.closure.modes():
            search = _Run(self._repeated, tolerance)
            ending = play(
                f"{header(self)['class']}.run",
                search,
                options,
                self._dashboard,
                state=self.state_dict,
                resume=self._resume,
                aims=tolerance is not None,
            )
            return self._repeated.result(
                Interval(*search.interval()), ending, tuple(options.history)
            )

    def result(self) -> Result:
        """The weighted mean strategies and the interval after the rounds so far."""
        with self._repeated.closure.modes():
            return self._repeated.result(self._repeated.checked_interval(), Ending.limit())

    def guarantee(self) -> float | None:
        """What the step rules' theorems promise for the gap (Theorems 3 and 5), or None."""
        return self._repeated.guarantee()

    def close(self) -> None:
        """Log the latest round and close the log. `run` does this itself."""
        if self.rounds:
            with self._repeated.closure.modes():
                self._dashboard.write(self.rounds, self._repeated.snapshot, last=True)
        self._dashboard.close()

    def state_dict(self) -> dict[str, Any]:
        """Both players, their parameters and the game's own sums, as plain data."""
        return {"torch_oco": header(self), **self._repeated.state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. A checkpoint that does not fit changes nothing.

        If a fixed payoff's data have been edited since, each result is proved afresh for them.
        """
        read_header(state_dict, self)
        self._repeated.load_state_dict(state_dict)
        self._dashboard.resume(self.rounds)

    def _resume(self, state: dict[str, Any]) -> bool:
        """Load a checkpoint file's state. On other data than its own, keep only the points."""
        self.load_state_dict(state)
        if not self._repeated.edited():
            return True
        self._repeated.restart()
        self._dashboard.resume(0)
        return False

    def _settings(self) -> dict[str, object]:
        looking = [driver.name for driver in self._repeated.drivers if driver.looks_ahead]
        orders = ["both move together", f"{''.join(looking)} answers", "one mirror prox on both"]
        settings: dict[str, object] = {"order of play": orders[len(looking)]}
        for driver in self._repeated.drivers:
            settings |= player_settings(driver.name, driver.optimizer)
        return settings


class _RepeatedGame:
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
        """Play one round, or none of it if anything fails."""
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
        for account, moved in zip(self._accounts, tangent.displacements, strict=False):
            account.add(weight, moved)
        return tangent.value

    def interval(self) -> Interval:
        """The interval that the players' regrets give, with no call of the payoff."""
        if not self.rounds:
            return Interval(math.nan)
        if self.closure.obstacle():
            return Interval(self._sums.payoff / self._sums.weight)
        return game_interval(self._sums, *self._accounts)

    def checked_interval(self) -> Interval:
        """`interval`, once the payoff has been probed; widened if the sums are not trusted."""
        closure, log, interval = self.closure, self.closure.log, self.interval()
        if not self.rounds or closure.obstacle():
            return interval
        closure.review()
        if log.changed:
            return self._checked_changing()
        sound = log.seen and log.trusted and log.convexity == "proved"
        if sound and interval.gap >= 0:
            return interval
        # After a load, the first round's payoff shows whether it goes by the round's index.
        for index in [self.rounds - 1] if log.seen else [self.rounds - 1, 0]:
            with self._replaying(index):
                closure.value()
        if log.changed:
            return self._checked_changing()
        means = self._means()
        with self._replaying(self.rounds - 1):
            probe(closure, means)
            if not log.trusted:
                options, tolerance = RunOptions(_AFRESH_ROUNDS), Tolerance(_AFRESH_TOL, None)
                below, above = (best_reply(closure, s, means, options, tolerance) for s in (0, 1))
                return interval.holding(below.lower, -above.lower)
        if interval.gap < 0:
            raise crossed_bounds(interval.lower, interval.upper, "payoff is convex-concave")
        return interval

    def _checked_changing(self) -> Interval:
        """Probe a changing payoff: a value that left torch and came back looks like new data."""
        with self._replaying(self.rounds - 1):
            probe_changing(self.closure, self._means())
        return self.interval()

    def _means(self) -> list[list[Tensor]]:
        return [account.mean(self._sums.weight) for account in self._accounts]

    @contextmanager
    def _replaying(self, index: int) -> Iterator[None]:
        """Have `rounds` read `index`, so that the payoff takes that round's data."""
        self._replayed = index
        try:
            yield
        finally:
            self._replayed = None

    def result(self, interval: Interval, ending: Ending, history: History = ()) -> Result:
        """The result for a checked `interval`, if that survives a second look."""
        if self.rounds and not self.closure.obstacle():
            with self._replaying(self.rounds - 1):
                look_again(self.closure, self._means(), (interval.lower, -interval.upper))
            if self.closure.obstacle():
                interval, history = self.interval(), ()
        x, y = (account.strategy(self._sums.weight) for account in self._accounts)
        return Result(
            x=x,
            y=y,
            **interval._asdict(),
            rounds=self.rounds,
            **closure_ending(self.closure, ending)._asdict(),
            convexity=self.closure.convexity,
            history=history if self.closure.log.trusted else history[-1:],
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
                "payoff": self.closure.log.state_dict(),
                "nudges": [account.state_dict() for account in self._accounts],
                **{driver.name: driver.state_dict() for driver in self.drivers},
            }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        with self.closure.modes():
            for driver in self.drivers:
                driver.require_fit(state_dict[driver.name])
            self.closure.log.load_state_dict(state_dict.get("payoff"))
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
            return self.closure.log.edited(self.closure.value)

    def restart(self) -> None:
        """Forget the rounds, and keep the points."""
        for account in self._accounts:
            account.restart()
        self.closure.log.restart()
        self._sums = GameSums()


class _Run:
    """A game, as the run loop sees it."""

    def __init__(self, game: _RepeatedGame, tolerance: Tolerance | None) -> None:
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
        if not self._verdict(self._repeated.interval()) or self.rounds < self._next_check:
            return None
        # The check is costly, and may keep failing if the sums are not trusted.
        self._next_check = 2 * self.rounds
        return self.conclude()

    def conclude(self) -> Ending | None:
        return self._verdict(self._repeated.checked_interval())

    def interval(self) -> tuple[float, float, float]:
        return self._interval

    def standing(self) -> tuple[float, float]:
        return self._interval.gap, self._target

    def _verdict(self, interval: Interval) -> Ending | None:
        self._interval = interval
        if self._tolerance is None:
            return None
        scale = sum(driver.scale() for driver in self._repeated.drivers)
        self._target = self._tolerance.target(interval.lower, interval.upper, scale)
        return verdict(interval.gap, self._target)
