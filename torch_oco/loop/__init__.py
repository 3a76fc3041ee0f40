"""The one run loop: limits, Ctrl-C, checkpoints and process groups."""

from torch_oco.loop._ranks import Ranks, SplitRows, require_none_failed
from torch_oco.loop._run import Limits, RunOptions, Saving, Search, run
from torch_oco.loop._saving import CheckpointPath, Saver

__all__ = [
    "CheckpointPath",
    "Limits",
    "Ranks",
    "RunOptions",
    "Saver",
    "Saving",
    "Search",
    "SplitRows",
    "require_none_failed",
    "run",
]
