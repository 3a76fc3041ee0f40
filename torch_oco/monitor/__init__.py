"""TensorBoard and progress bars. No other part of the package knows either."""

from torch_oco.monitor._curves import Curves
from torch_oco.monitor._dashboard import (
    Charts,
    Dashboard,
    LogTarget,
    Snapshot,
    interval_charts,
    interval_scalars,
    lines,
    regret_chart,
)
from torch_oco.monitor._folders import writable
from torch_oco.monitor._progress import Progress
from torch_oco.monitor._watch import Watcher, add_player, player_settings, watch

__all__ = [
    "Charts",
    "Curves",
    "Dashboard",
    "LogTarget",
    "Progress",
    "Snapshot",
    "Watcher",
    "add_player",
    "interval_charts",
    "interval_scalars",
    "lines",
    "player_settings",
    "regret_chart",
    "watch",
    "writable",
]
