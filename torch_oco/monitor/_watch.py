"""The curves of one player, alone or in a game, and of a loss that holds a player."""

import atexit
import re
from collections.abc import Callable
from functools import partial
from types import TracebackType
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from torch_oco.monitor._charts import Charts, Snapshot, lines, regret_chart
from torch_oco.monitor._dashboard import Dashboard
from torch_oco.monitor._targets import LogTarget
from torch_oco.players import AnytimeDescent, Driver, Player, uncompiled

# A loss's longer vectors are shown by their leading entries, or as histograms.
_MOST_LINES = 12


def add_player(snapshot: Snapshot, name: str, player: Optimizer) -> None:
    """Add a player's regret, guarantee, step sizes and strategy to `snapshot`."""
    driver = Driver(name, player)
    if driver.player is not None:
        snapshot.scalars[f"{name}/regret"] = driver.player.regret() if driver.tracked else None
        snapshot.scalars[f"{name}/guarantee"] = driver.player.guarantee()
    steps = (player if isinstance(player, AnytimeDescent) else driver).step_sizes()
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


def _add_loss(snapshot: Snapshot, name: str, loss: Any) -> None:
    """Add the weights, multipliers and other curves of one of the losses to `snapshot`."""
    for key, values in loss.curves().items():
        if not values.ndim:
            snapshot.scalars[f"{name}/{key}"] = float(values)
        elif key == "weight":
            snapshot.weights[name] = (values, None)
        elif len(values) <= _MOST_LINES:
            snapshot.scalars |= {f"{name}/{key}/{i}": x for i, x in enumerate(values.tolist())}
        else:
            snapshot.histograms[f"{name}/{key}"] = [values]


def _loss_charts(name: str, loss: Any) -> Charts:
    return {
        f"{name}: {key}": lines(*(f"{name}/{key}/{i}" for i in range(len(values))))
        for key, values in loss.curves().items()
        if values.ndim and len(values) <= _MOST_LINES
    }


class Watcher:
    """The link between a player, or a loss, and its curves, as `watch` returns it."""

    # The losses since the last point: their sum, still on its device, and their number.
    _losses: tuple[Tensor | float, int] = (0.0, 0)

    def __init__(self, player: Any, log_dir: LogTarget, name: str) -> None:
        self._player, self._name = player, name
        if isinstance(player, Optimizer):
            charts, settings = regret_chart(name), partial(player_settings, name, player)
        else:
            charts, settings = _loss_charts(name, player), partial(dict, {name: repr(player)})
        charts = {f"{name}: loss": lines(f"{name}/loss"), **charts}
        self._dashboard = Dashboard(log_dir, name, charts, settings)
        self._follow_load()
        self._hooks = [player.register_load_state_dict_post_hook(_own(self._follow_load))]
        if isinstance(player, Optimizer):
            self._hooks.append(player.register_step_pre_hook(self._before_step))
            self._hooks.append(player.register_step_post_hook(_own(self._after_step)))
        else:
            self._hooks.append(player.register_forward_hook(_own(self._after_call)))
        if self._dashboard.folder_exists:
            atexit.register(self._close_at_exit)

    def log_loss(self, loss: Tensor | float) -> None:
        """Add this round's loss to the curve `<name>/loss`. Call it before `step`.

        Each point is the mean since the one before, and only a point waits for the device. The loss
        of a closure that is passed to `step` is logged without this.
        """
        if isinstance(loss, Tensor):
            if loss.numel() != 1:
                raise ValueError(f"the loss has shape {tuple(loss.shape)}; log its mean")
            loss = loss.detach().reshape(()).to(torch.promote_types(loss.dtype, torch.float32))
        if self._dashboard.active:
            self._losses = (self._losses[0] + loss, self._losses[1] + 1)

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

    def _follow_load(self, *_: object) -> None:
        # A player that has merely stepped has no earlier curves, whatever the folder holds.
        player = self._player
        resumed = Driver("", player).resumed() if isinstance(player, Player) else player.resumed
        if self._dashboard.begun or resumed:
            self._dashboard.resume(player.rounds)
            self._losses = (0.0, 0)

    def _close_at_exit(self) -> None:
        if self._dashboard.folder_exists:
            self.close()

    def _before_step(self, _: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """`step`'s arguments, with a closure that logs the loss. `args[0]` is the player."""
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if not callable(closure) or not self._dashboard.active:
            return None

        def logging_closure() -> object:
            loss = closure()
            if isinstance(loss, float) or (isinstance(loss, Tensor) and loss.numel() == 1):
                self.log_loss(loss)
            return loss

        if len(args) > 1:
            return (args[0], logging_closure, *args[2:]), kwargs
        return args, kwargs | {"closure": logging_closure}

    def _after_call(self, module: Any, _: object, loss: Tensor) -> None:
        if module.training:
            self.log_loss(loss)
            self._after_step()

    def _after_step(self, *_: object) -> None:
        if self._dashboard.due(self._player.rounds):
            self._dashboard.write(self._player.rounds, self._snapshot)

    def _snapshot(self) -> Snapshot:
        snapshot = Snapshot()
        add = add_player if isinstance(self._player, Optimizer) else _add_loss
        add(snapshot, self._name, self._player)
        (total, count), self._losses = self._losses, (0.0, 0)
        if count:
            snapshot.scalars[f"{self._name}/loss"] = float(total) / count
        return snapshot


def _own(method: Callable[..., None]) -> Callable[..., None]:
    """`method` as a hook that a loss leaves out of its copies and pickles."""

    @uncompiled
    def hook(*arguments: object) -> None:
        method(*arguments)

    vars(hook)["watches"] = True
    return hook


def watch(player: Any, log_dir: LogTarget = "runs/player", *, name: str = "player") -> Watcher:
    """Log `player`'s curves to TensorBoard as it steps. `log_loss` on the result adds the loss.

    Args:
        player: An online player, whose regret, guarantee, step size and strategy are logged;
            `AnytimeDescent`, with the step that it has found; or `WorstCaseLoss`, `WorstGroupLoss`
            or `ConstrainedLoss`, with its value and its weights or multipliers.
        log_dir: A folder, or your own `SummaryWriter`.
        name: The prefix of the tags. Players that share a writer or a folder need different names.

    Rounds are thinned, to about 130 points in a million. `close()` on the result adds the last
    round; with a folder, that also happens when the program ends.
    """
    # Accelerate and Lightning wrap the optimizer that they are given.
    player = getattr(player, "optimizer", player)
    is_loss = isinstance(player, torch.nn.Module) and hasattr(player, "curves")
    if not (is_loss or isinstance(player, Player | AnytimeDescent)):
        raise TypeError(
            f"watch() needs one of torch_oco's players or losses, since {type(player).__name__} "
            "keeps no regret; log its loss with the writer's own add_scalar"
        )
    return Watcher(player, log_dir, re.sub(r"[^\w./-]+", "_", name))
