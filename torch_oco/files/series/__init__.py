"""Named series over time, such as prices and forecasts."""

from torch_oco.files.series._amounts import read_amounts
from torch_oco.files.series._series import SeriesTable, folded, read_series

__all__ = ["SeriesTable", "folded", "read_amounts", "read_series"]
