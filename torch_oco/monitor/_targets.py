"""Where curves can go."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

#: A folder, or a writer that the user owns, with or without names for the players' entries.
LogTarget: TypeAlias = "str | os.PathLike[str] | SummaryWriter | NamedLog"


class NamedLog:
    """A `log_dir` that knows what each player's entries are called.

    TensorBoard then shows the leading weights by name, and not by index.

    Args:
        log_dir: A folder, your own `SummaryWriter`, or None for no log.
        **names: For each player, a name for each entry. The players are `row` and `column` in a
            matrix game, `min_player` and `max_player` in other games, `decision` in a robust
            problem, `x_player` in joint estimation, and the given `name` under `watch`.

    >>> log_dir = NamedLog("runs/hands", row=["rock", "paper", "scissors"])
    """

    def __init__(self, log_dir: "LogTarget | None", /, **names: Iterable[object]) -> None:
        inner = log_dir if isinstance(log_dir, NamedLog) else None
        self.log_dir: str | os.PathLike[str] | SummaryWriter | None
        self.log_dir = log_dir.log_dir if isinstance(log_dir, NamedLog) else log_dir
        self.names: dict[str, list[str]] = {
            player: [str(label) for label in labels] for player, labels in names.items()
        } | (inner.names if inner else {})
