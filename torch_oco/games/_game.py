"""Two optimizers playing a zero-sum game whose payoff may change every round."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_oco._checks import number
from torch_oco.games._repeated import RepeatedGame, Run
from torch_oco.loop import CheckpointPath, RunOptions
from torch_oco.monitor import Dashboard, LogTarget, interval_charts, player_settings, regret_chart
from torch_oco.players import header, read_header
from torch_oco.proofs import Ending, Interval, Result, Tolerance
from torch_oco.search import play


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
        self._repeated = RepeatedGame(payoff, min_player, max_player, certify=certify)
        charts = {**interval_charts("game"), **regret_chart("min_player")}
        charts |= regret_chart("max_player")
        self._dashboard = Dashboard(log_dir, "game", charts, self._settings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = vars(self)
        own.update(state)
        if own.pop("_seats", None):
            # Release 0.1 kept the rounds here. They are loaded as a checkpoint of that release.
            players, sums = (self.min_player, self.max_player), own.pop("_sums")
            game = RepeatedGame(own.pop("payoff"), *players, certify=own.pop("_certify"))
            if sums["rounds"]:
                game.load_state_dict(
                    {"sums": sums} | {d.name: d.state_dict() for d in game.drivers}
                )
            self._repeated = game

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
            search = Run(self._repeated, tolerance)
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
