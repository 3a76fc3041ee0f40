"""Two optimizers playing a zero-sum game whose payoff may change every round."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import number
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
    crossed_bounds,
    game_interval,
    verdict,
)
from torch_oco.search import Closure, best_reply, play, probe, probe_reading

_CHECK_EVERY = 10
# The engine's rounds for each end of an interval that must be proved afresh.
_AFRESH_ROUNDS = 1000
_AFRESH_TOL = 1e-9


class SaddlePointGame:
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
        self._drivers = (
            Driver("min_player", min_player, ascends=False),
            Driver("max_player", max_player, ascends=True),
        )
        first, second = ({id(p) for p in driver.parameters} for driver in self._drivers)
        if first & second:
            raise ValueError("min_player and max_player share a parameter; give each its own")
        self._closure = Closure(payoff, "payoff", self._drivers, certify=certify)
        self._accounts = (Account(self._drivers[0]), Account(self._drivers[1]))
        self._sums = GameSums()
        # The round that `payoff` is told it is in, when an earlier one is looked at again.
        self._replayed: int | None = None
        charts = {**interval_charts("game"), **regret_chart("min_player")}
        charts |= regret_chart("max_player")
        self._dashboard = Dashboard(log_dir, "game", charts, self._settings)
        with self._closure.modes():
            agree_on_weights(self._drivers)

    @property
    def payoff(self) -> Callable[[], Tensor]:
        """The closure, which may be replaced between rounds."""
        return self._closure.function

    @payoff.setter
    def payoff(self, payoff: Callable[[], Tensor]) -> None:
        self._closure.function = payoff

    @property
    def rounds(self) -> int:
        """The number of rounds played. Inside `payoff`, the index of this round, from 0."""
        return int(self._sums.rounds) if self._replayed is None else self._replayed

    def step(self, *, weight: float | None = None) -> Tensor:
        """Play one round, and return its payoff. `weight` replaces the scheduled weight."""
        with self._closure.modes():
            value = self._play(None if weight is None else number(weight, "weight"))
            if self._dashboard.due(self.rounds):
                self._dashboard.write(self.rounds, self._snapshot)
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
        with self._closure.modes():
            search = _Run(self, tolerance)
            ending = play(
                f"{header(self)['class']}.run",
                search,
                options,
                self._dashboard,
                state=self.state_dict,
                resume=self._resume,
                aims=tolerance is not None,
            )
            return self._result(Interval(*search.interval()), ending, tuple(options.history))

    def result(self) -> Result:
        """The weighted mean strategies and the interval after the rounds so far."""
        with self._closure.modes():
            return self._result(self._checked_interval(), Ending.limit())

    def guarantee(self) -> float | None:
        """What the step rules' theorems promise for the gap (Theorems 3 and 5), or None."""
        players = [driver.player for driver in self._drivers if driver.player]
        with self._closure.modes():
            return guarantee_of(players) if len(players) == 2 else None

    def close(self) -> None:
        """Log the latest round and close the log. `run` does this itself."""
        if self.rounds:
            with self._closure.modes():
                self._dashboard.write(self.rounds, self._snapshot, last=True)
        self._dashboard.close()

    def state_dict(self) -> dict[str, Any]:
        """Both players, their parameters and the game's own sums, as plain data."""
        with self._closure.modes():
            return {
                "torch_oco": header(self),
                "sums": dataclasses.asdict(self._sums),
                "payoff": self._closure.witness.state_dict(),
                "nudges": [account.state_dict() for account in self._accounts],
                **{driver.name: driver.state_dict() for driver in self._drivers},
            }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. A checkpoint that does not fit changes nothing.

        If a fixed payoff's data have been edited since, each result is proved afresh for them.
        """
        read_header(state_dict, self)
        with self._closure.modes():
            for driver in self._drivers:
                driver.require_fit(state_dict[driver.name])
            self._closure.witness.load_state_dict(state_dict.get("payoff"))
            for driver in self._drivers:
                driver.load_state_dict(state_dict[driver.name])
        for account, saved in zip(self._accounts, state_dict.get("nudges", [{}] * 2), strict=True):
            account.load_state_dict(saved)
        self._sums = GameSums(**state_dict["sums"])
        self._dashboard.resume(self.rounds)

    def _resume(self, state: dict[str, Any]) -> bool:
        """Load a checkpoint file's state. On other data than its own, keep only the points."""
        self.load_state_dict(state)
        if not self.rounds or self._closure.obstacle():
            return True
        with self._replaying(self.rounds - 1):
            if not self._closure.witness.edited(self._closure.look):
                return True
        for account in self._accounts:
            account.restart()
        self._closure.witness.restart()
        self._sums = GameSums()
        self._dashboard.resume(0)
        return False

    def _play(self, weight: float | None) -> Tensor:
        drivers, rounds = self._drivers, self.rounds
        try:
            weights = [driver.begin(rounds, weight) for driver in drivers]
            if any(driver.looks_ahead for driver in drivers):
                self._closure.differentiate(rounds)
                for driver in drivers:
                    driver.look_ahead()
            tangent = self._closure.differentiate(rounds, final=True)
            if not rounds:
                probe_reading(self._closure)
            for driver in drivers:
                driver.finish()
            # Another library's step may fail, so it goes before anything of ours is stored.
            for driver in sorted(drivers, key=lambda driver: driver.player is not None):
                driver.commit(lambda: self._closure.differentiate(rounds).value)
        except BaseException:
            for driver in drivers:
                driver.undo()
            raise
        weight = next((w for w in weights if w is not None), weight or 1.0)
        self._sums = self._sums.after(weight, tangent.number, self._closure.accuracy())
        for account, nudge in zip(self._accounts, tangent.nudges, strict=False):
            account.add(weight, nudge)
        return tangent.value

    def _interval(self) -> Interval:
        """What the sums say."""
        if not self.rounds:
            return Interval(math.nan)
        if self._closure.obstacle():
            return Interval(self._sums.payoff / self._sums.weight)
        return game_interval(self._sums, *self._accounts)

    def _checked_interval(self) -> Interval:
        """`_interval`, held against the payoff itself if that is the same in every round."""
        closure, witness, interval = self._closure, self._closure.witness, self._interval()
        if not self.rounds or closure.obstacle():
            return interval
        if witness.changed:
            self._probe_changing()
            return interval
        sound = witness.seen and witness.vouched and witness.convexity == "proved"
        if sound and interval.gap >= 0:
            return interval
        # After a load, the first round's payoff shows whether it goes by the round's index.
        for index in [self.rounds - 1] if witness.seen else [self.rounds - 1, 0]:
            with self._replaying(index):
                closure.look()
        if witness.changed:
            return interval
        means = [account.mean(self._sums.weight) for account in self._accounts]
        with self._replaying(self.rounds - 1):
            probe(closure, means)
            if not witness.vouched:
                options, tolerance = RunOptions(_AFRESH_ROUNDS), Tolerance(_AFRESH_TOL, None)
                below, above = (best_reply(closure, s, means, options, tolerance) for s in (0, 1))
                return interval.holding(below.lower, -above.lower)
        if interval.gap < 0:
            raise crossed_bounds(interval.lower, interval.upper, "payoff is convex-concave")
        return interval

    def _probe_changing(self) -> None:
        """A value that leaves torch and comes back looks like new data, so it is looked into."""
        closure = self._closure
        if closure.witness.may_feed_back() and not closure.probed_at:
            with self._replaying(self.rounds - 1):
                if closure.look() == closure.look():
                    probe(closure, [account.mean(self._sums.weight) for account in self._accounts])

    @contextmanager
    def _replaying(self, index: int) -> Iterator[None]:
        self._replayed = index
        try:
            yield
        finally:
            self._replayed = None

    def _result(self, interval: Interval, ending: Ending, history: History = ()) -> Result:
        if obstacle := self._closure.obstacle():
            ending = Ending.uncertified(obstacle)
        x, y = (account.strategy(self._sums.weight) for account in self._accounts)
        return Result(
            x=x,
            y=y,
            **interval._asdict(),
            rounds=self.rounds,
            **ending._asdict(),
            convexity=self._closure.convexity,
            history=history if self._closure.witness.vouched else history[-1:],
        )

    def _snapshot(self) -> Snapshot:
        snapshot = Snapshot(interval_scalars("game", *self._interval()))
        snapshot.scalars["game/guarantee"] = None if self._closure.obstacle() else self.guarantee()
        for driver in self._drivers:
            add_player(snapshot, driver.name, driver.optimizer)
        return snapshot

    def _settings(self) -> dict[str, object]:
        looking = [driver.name for driver in self._drivers if driver.looks_ahead]
        orders = ["both move together", f"{''.join(looking)} answers", "one mirror prox on both"]
        settings: dict[str, object] = {"order of play": orders[len(looking)]}
        for driver in self._drivers:
            settings |= player_settings(driver.name, driver.optimizer)
        return settings


class _Run:
    """A game, as the run loop sees it."""

    def __init__(self, game: SaddlePointGame, tolerance: Tolerance | None) -> None:
        self._game, self._tolerance = game, tolerance
        self._interval, self._target = Interval(math.nan), 0.0
        self._next_check = 0
        self.snapshot = game._snapshot

    @property
    def rounds(self) -> int:
        return self._game.rounds

    def advance(self) -> Ending | None:
        self._game._play(None)
        if self.rounds == _CHECK_EVERY:
            # A payoff that is to be refused is refused early.
            self._game._checked_interval()
        if self.rounds % (_CHECK_EVERY if self._tolerance else _CHECK_EVERY**2):
            return None
        if not self._judged(self._game._interval()) or self.rounds < self._next_check:
            return None
        # Sums that were not vouched for may fail the check, which is dear.
        self._next_check = 2 * self.rounds
        return self.conclude()

    def conclude(self) -> Ending | None:
        return self._judged(self._game._checked_interval())

    def interval(self) -> tuple[float, float, float]:
        return self._interval

    def standing(self) -> tuple[float, float]:
        return self._interval.gap, self._target

    def _judged(self, interval: Interval) -> Ending | None:
        self._interval = interval
        if self._tolerance is None:
            return None
        scale = sum(driver.scale() for driver in self._game._drivers)
        self._target = self._tolerance.target(interval.lower, interval.upper, scale)
        return verdict(interval.gap, self._target)
