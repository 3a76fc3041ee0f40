"""Two optimizers playing a zero-sum game whose payoff may change every round."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import number
from torch_oco._precision import rounding
from torch_oco.functions import differentiate, require_curvature
from torch_oco.loop import CheckpointPath, RunOptions, run_rounds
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
from torch_oco.proofs import Ending, Result, Status, Tolerance

_CHECK_EVERY = 10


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
        min_player: Any torch optimizer. Only torch_oco's players give a certificate.
        max_player: Likewise. It ascends, with or without `maximize=True`.
        log_dir: A folder or a `SummaryWriter` for the curves.
        certify: False for a payoff that is not convex-concave, or is a minibatch's stand-in for
            the one you care about. The curves remain, and the interval is infinite.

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
        self.payoff, self.min_player, self.max_player = payoff, min_player, max_player
        self._drivers = (
            Driver("min_player", min_player, ascends=False),
            Driver("max_player", max_player, ascends=True),
        )
        if {id(p) for p in self._drivers[0].parameters} & {
            id(p) for p in self._drivers[1].parameters
        }:
            raise ValueError("min_player and max_player share a parameter; give each its own")
        self._certify = certify
        charts = {**interval_charts("game"), **regret_chart("min_player")}
        charts |= regret_chart("max_player")
        self._dashboard = Dashboard(log_dir, "game", charts, self._settings)
        agree_on_weights(self._drivers)
        self._sums = {"rounds": 0.0, "weight": 0.0, "payoff": 0.0, "size": 0.0, "precision": 0.0}

    @property
    def rounds(self) -> int:
        """The number of rounds played. Inside `payoff`, the index of this round, from 0."""
        return int(self._sums["rounds"])

    def step(self, *, weight: float | None = None) -> Tensor:
        """Play one round, and return its payoff. `weight` replaces the scheduled weight."""
        value = self._play(weight)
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
        `rounds` counts from the first round of all.
        """
        search = _Run(self, Tolerance.optional(tol, atol))
        options = RunOptions(rounds, time_limit, None, progress, checkpoint)
        return self._result(run_rounds(self, search, options, self._dashboard))

    def result(self) -> Result:
        """The weighted mean strategies and the interval after the rounds so far."""
        return self._result(Ending(Status.LIMIT))

    def guarantee(self) -> float | None:
        """What the step rules' theorems promise for the gap (Theorems 3 and 5), or None."""
        players = [driver.player for driver in self._drivers if driver.player]
        return guarantee_of(players) if len(players) == 2 else None

    def close(self) -> None:
        """Log the latest round and close the log. `run` does this itself."""
        if self.rounds:
            self._dashboard.write(self.rounds, self._snapshot, last=True)
        self._dashboard.close()

    def state_dict(self) -> dict[str, Any]:
        """Both players, their parameters and the game's own sums, as plain data."""
        drivers = {driver.name: driver.state_dict() for driver in self._drivers}
        return {"torch_oco": header(self), "sums": dict(self._sums), **drivers}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. A checkpoint that does not fit changes nothing."""
        read_header(state_dict, self)
        for driver in self._drivers:
            driver.require_fit(state_dict[driver.name])
        for driver in self._drivers:
            driver.load_state_dict(state_dict[driver.name])
        self._sums = dict(state_dict["sums"])
        self._dashboard.resume(self.rounds)

    def _play(self, weight: float | None) -> Tensor:
        weight = None if weight is None else number(weight, "weight")
        drivers, sums = self._drivers, self._sums
        try:
            weights = [driver.begin(self.rounds, weight) for driver in drivers]
            if any(driver.looks_ahead for driver in drivers):
                self._differentiate()
                for driver in drivers:
                    driver.look_ahead()
            # Curvature is tested at rounds 1, 2, 4, 8, ...
            probe = self.rounds & (self.rounds + 1) == 0 and self._obstacle() is None
            value = self._differentiate(probe)
            for driver in drivers:
                driver.finish()
            # Another library's step may fail, so it goes before anything of ours is stored.
            for driver in sorted(drivers, key=lambda driver: driver.player is not None):
                driver.commit(self._differentiate)
        except BaseException:
            for driver in drivers:
                driver.undo()
            raise
        weight = next((w for w in weights if w is not None), weight or 1.0)
        dtypes = {value.dtype, *(p.dtype for driver in drivers for p in driver.parameters)}
        self._sums = {
            "rounds": sums["rounds"] + 1,
            "weight": sums["weight"] + weight,
            "payoff": sums["payoff"] + weight * float(value),
            "size": sums["size"] + weight * abs(float(value)),
            "precision": max(sums["precision"], *(torch.finfo(dtype).eps for dtype in dtypes)),
        }
        return value

    def _differentiate(self, probe: bool = False) -> Tensor:
        """Evaluate the payoff, and leave each player the gradient that it is to follow."""
        parameters = [parameter for driver in self._drivers for parameter in driver.parameters]
        value = differentiate(self.payoff, "payoff", parameters, keep_graph=probe)
        for driver in self._drivers:
            if probe:
                require_curvature(
                    value, driver.sets(), ("payoff", driver.name), driver.ascends, self.rounds
                )
            driver.orient()
        return value.detach()

    def _obstacle(self) -> str | None:
        """Why no interval can be proved, if that is so."""
        if not self._certify:
            return "no interval was asked for (certify=False)"
        return self._drivers[0].obstacle() or self._drivers[1].obstacle()

    def _interval(self) -> tuple[float, float, float]:
        """The value's estimate and its two bounds."""
        if not self.rounds:
            return math.nan, -math.inf, math.inf
        sums = self._sums
        mean = sums["payoff"] / sums["weight"]
        if self._obstacle():
            return mean, -math.inf, math.inf
        below, above = (driver.regret(self.rounds) for driver in self._drivers)
        # The payoff and its gradients came in the user's dtype, and are trusted no further.
        entries = sum(p.numel() for driver in self._drivers for p in driver.parameters)
        noise = (4 + math.sqrt(entries)) * sums["precision"] + rounding(self.rounds)
        margin = noise * (sums["size"] / sums["weight"] + self._scale())
        lower, upper = mean - below - margin, mean + above + margin
        return (min(max(mean, lower), upper) if lower <= upper else mean), lower, upper

    def _scale(self) -> float:
        return sum(driver.scale() for driver in self._drivers)

    def _result(self, ending: Ending) -> Result:
        value, lower, upper = self._interval()
        if obstacle := self._obstacle():
            ending = Ending(Status.UNCERTIFIED, obstacle)
        x, y = (driver.strategy() for driver in self._drivers)
        status, message = ending
        return Result(
            x=x,
            y=y,
            value=value,
            lower=lower,
            upper=upper,
            rounds=self.rounds,
            status=status,
            message=message,
        )

    def _snapshot(self) -> Snapshot:
        snapshot = Snapshot(interval_scalars("game", *self._interval()))
        snapshot.scalars["game/guarantee"] = None if self._obstacle() else self.guarantee()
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
        self._game, self.tolerance = game, tolerance
        self._standing = (math.inf, 0.0)
        self.snapshot = game._snapshot

    @property
    def rounds(self) -> int:
        return self._game.rounds

    def advance(self) -> Ending | None:
        self._game._play(None)
        due = self.rounds % (_CHECK_EVERY if self.tolerance else _CHECK_EVERY**2) == 0
        return self.conclude() if due else None

    def conclude(self) -> Ending | None:
        _, lower, upper = self._game._interval()
        if self.tolerance is None or math.isinf(upper - lower):
            self._standing = (upper - lower, 0.0)
            return None
        self._standing = (upper - lower, self.tolerance.target(lower, upper, self._game._scale()))
        return Ending(Status.OPTIMAL) if upper - lower <= self._standing[1] else None

    def standing(self) -> tuple[float, float]:
        return self._standing
