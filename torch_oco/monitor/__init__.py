"""TensorBoard and progress bars. No other part of the package knows either."""

from torch_oco.monitor._watch import Watcher, watch

__all__ = ["Watcher", "watch"]
