"""Matplotlib figures. Importing this gives every result its `plot()`, and loads no Matplotlib."""

from torch_oco.monitor.figures import _results  # noqa: F401
from torch_oco.monitor.figures._panels import Panels

__all__ = ["Panels"]
