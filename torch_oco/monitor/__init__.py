"""TensorBoard, progress bars and figures. No other part of the package imports their libraries."""

from torch_oco.monitor import _figures  # noqa: F401
from torch_oco.monitor._charts import (
    Charts,
    Snapshot,
    interval_charts,
    interval_scalars,
    lines,
    regret_chart,
)
from torch_oco.monitor._curves import Curves, Progress
from torch_oco.monitor._dashboard import Dashboard
from torch_oco.monitor._panels import Panels
from torch_oco.monitor._targets import LogTarget, NamedLog, writable
from torch_oco.monitor._watch import Watcher, add_player, player_settings, watch

__all__ = [
    "Charts",
    "Curves",
    "Dashboard",
    "LogTarget",
    "NamedLog",
    "Panels",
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
