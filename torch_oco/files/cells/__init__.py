"""Any table as rows of cells, before anything is known of its meaning."""

from torch_oco.files.cells._grid import FAULT, SEPARATOR, Grid, Row, is_prose
from torch_oco.files.cells._parquet import frame_rows, is_parquet, parquet_frame

__all__ = [
    "FAULT",
    "SEPARATOR",
    "Grid",
    "Row",
    "frame_rows",
    "is_parquet",
    "is_prose",
    "parquet_frame",
]
