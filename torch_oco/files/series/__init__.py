"""Named series over time, such as prices and forecasts."""

from torch_oco.files.series._frames import is_frame
from torch_oco.files.series._reading import read_frame, read_series
from torch_oco.files.series._series import SeriesTable
from torch_oco.files.series.layout import folded

__all__ = ["SeriesTable", "folded", "is_frame", "read_frame", "read_series"]
