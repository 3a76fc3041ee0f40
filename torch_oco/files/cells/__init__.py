"""Any table as rows of cells, before anything is known of its meaning."""

from torch_oco.files.cells._grid import Grid, Row

__all__ = ["Grid", "Row"]
