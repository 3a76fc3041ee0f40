"""Users' series, whether read from a file or passed as an array or a data frame."""

import numpy as np
from numpy.typing import NDArray

from torch_oco._checks import ArrayLike, real_tensor
from torch_oco.files import SeriesTable, is_frame, read_frame

Array = NDArray[np.float64]


def as_series(data: "ArrayLike | SeriesTable", name: str, target: str | None = None) -> SeriesTable:
    """`data` with a row for each time. A data frame is laid out as a file would be."""
    if isinstance(data, SeriesTable):
        return data
    if is_frame(data):
        return read_frame(data, name, target)
    values = real_tensor(data, name).double().cpu().numpy().copy()
    if values.ndim != 2 or not values.size:
        raise ValueError(f"{name} has shape {values.shape}; give a row for each time, oldest first")
    lines, places = (list(range(1, size + 1)) for size in values.shape)
    table = SeriesTable(values, list(map(str, places)), list(map(str, lines)), name, lines, places)
    refuse_cells(table, np.isinf(values), "is infinite; leave a missing value as NaN")
    return table


def refuse_cells(table: SeriesTable, wrong: NDArray[np.bool_], problem: str) -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise table.error(f"{table.values[row, column]:g} {problem}", row, column)
