"""Named series over time, such as prices and forecasts.

`_header` turns a file or a data frame into a `Table` of cells. `_layout` makes that a `Panel` of
numbers, with `_reshaping`, `_index` and `_columns`. `_reading` returns it as a `SeriesTable`.
"""

from torch_oco.files.series._header import is_frame
from torch_oco.files.series._reading import SeriesTable, read_frame, read_series
from torch_oco.files.series._words import folded

__all__ = ["SeriesTable", "folded", "is_frame", "read_frame", "read_series"]
