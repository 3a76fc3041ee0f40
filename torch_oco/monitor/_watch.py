"""The curves of one player, alone or in a game."""

import atexit
import re
from types import TracebackType
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from torch_oco.monitor._charts import Snapshot, regret_chart
from torch_oco.monitor._dashboard import Dashboard
from torch_oco.monitor._targets import LogTarget
from torch_oco.players import Driver, Player


def add_player(snapshot: Snapshot, name: str, player: Optimizer) -> None:
    """Add a player's regret, guarantee, step sizes and strategy to `snapshot`."""
    driver = Driver(name, player)
    if driver.player is not None:
        snapshot.scalars[f"{name}/regret"] = driver.player.regret() if driver.tracked else None
        snapshot.scalars[f"{name}/guarantee"] = driver.player.guarantee()
    steps = driver.step_sizes()
    for index, (step, group) in enumerate(zip(steps, player.param_groups, strict=True)):
        suffix = f"_{index}" if len(steps) > 1 else ""
        snapshot.scalars[f"{name}/step_size{suffix}"] = step
        if parameters := _made(group):
            snapshot.histograms[f"{name}/strategy{suffix}"] = parameters


def player_settings(name: str, player: Optimizer) -> dict[str, object]:
    settings: dict[str, object] = {name: type(player).__name__}
    if weighting := Driver(name, player).weighting():
        settings[f"{name} weights"] = weighting
    for index, group in enumerate(player.param_groups):
        entries = sum(parameter.numel() for parameter in _made(group))
        shown = [f"{k}={v}" for k, v in group.items() if k not in ("params", "param_names")]
        settings[f"{name} group {index}"] = ", ".join([f"{entries} entries", *shown])
    return settings


def _made(group: dict[str, Any]) -> list[Tensor]:
    """The group's parameters, without those that a lazy module has yet to make."""
    return [parameter for parameter in group["params"] if not is_lazy(parameter)]


class Watcher:
    """The link between a player and its curves, as `watch` returns it."""

    def __init__(self, player: Player, log_dir: LogTarget, name: str) -> None:
        self._player, self._name = player, name
        charts = regret_chart(name)
        self._dashboard = Dashboard(log_dir, name, charts, lambda: player_settings(name, player))
        self._follow_load()
        self._hooks = [
            player.register_step_post_hook(lambda *_: self._after_step()),
            player.register_load_state_dict_post_hook(lambda _: self._follow_load()),
        ]
        if self._dashboard.folder_exists:
            atexit.register(self._close_at_exit)

    def close(self) -> None:
        """Log the latest round and stop. A writer that you passed in stays open."""
        if self._hooks and self._player.rounds:
            self._dashboard.write(self._player.rounds, self._snapshot, last=True)
        while self._hooks:
            self._hooks.pop().remove()
        self._dashboard.close()
        atexit.unregister(self._close_at_exit)

    def __enter__(self) -> "Watcher":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self.close()

    def _follow_load(self) -> None:
        # A player that has merely stepped has no earlier curves, whatever the folder holds.
        if self._dashboard.begun or Driver(self._name, self._player).resumed():
            self._dashboard.resume(self._player.rounds)

    def _close_at_exit(self) -> None:
        if self._dashboard.folder_exists:
            self.close()

    def _after_step(self) -> None:
        if self._dashboard.due(self._player.rounds):
            self._dashboard.write(self._player.rounds, self._snapshot)

    def _snapshot(self) -> Snapshot:
        snapshot = Snapshot()
        add_player(snapshot, self._name, self._player)
        return snapshot


def watch(player: Player, log_dir: LogTarget = "runs/player", *, name: str = "player") -> Watcher:
    """Log `player`'s regret, guarantee, step size and strategy to TensorBoard as it steps.

    Args:
        player: One of the online players.
        log_dir: A folder, or your own `SummaryWriter`.
        name: The prefix of the tags. Players that share a writer or a folder need different names.

    Rounds are thinned, to about 130 points in a million. `close()` on the result adds the last
    round; with a folder, that also happens when the program ends.
    """
    # Accelerate and Lightning wrap the optimizer that they are given.
    player = getattr(player, "optimizer", player)
    if not isinstance(player, Player):
        raise TypeError(
            f"watch() needs one of torch_oco's players, since {type(player).__name__} keeps no "
            "regret; log its loss with the writer's own add_scalar"
        )
    return Watcher(player, log_dir, re.sub(r"[^\w./-]+", "_", name))
