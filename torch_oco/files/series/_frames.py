"""A data frame as a table, so that it is laid out as a file is."""

import dataclasses
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_oco.files._source import FileError, FileFormat
from torch_oco.files.cells import SEPARATOR, Grid, frame_rows
from torch_oco.files.series._header import find_table
from torch_oco.files.series._table import Column, Table, kind_of

if TYPE_CHECKING:
    import pandas as pd

# What pandas calls a column that had no name.
_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?")


def is_frame(data: object) -> bool:
    return hasattr(data, "columns") and (hasattr(data, "index") or hasattr(data, "to_pandas"))


def frame_table(frame: Any, source: str, form: FileFormat) -> Table:
    """`frame` is one of pandas, or one that converts to it, as those of Polars and Arrow do."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        try:
            frame = frame.to_pandas()
        except ImportError:
            frame = pd.DataFrame(frame.to_dict(as_series=False))
    if frame.empty:
        raise FileError(f"{source} has shape {frame.shape}; give a row for each time")
    columns = [
        _column(frame.index.get_level_values(level), (_name(name),), 0)
        for level, name in enumerate(frame.index.names)
    ]
    columns = [dataclasses.replace(column, is_index=True) for column in columns]
    for place, (name, values) in enumerate(frame.items(), 1):
        heading = name if isinstance(frame.columns, pd.MultiIndex) else (name,)
        columns.append(_column(values, tuple(map(_name, heading)), place))
    written = [
        c for c in columns if isinstance(c.content, str) and c.kind == "number" and not c.is_index
    ]
    if written and all(kind_of(column.cells[0]) == "text" for column in written):
        return find_table(Grid(source, _as_rows(frame), form))
    return Table(source, columns, list(range(1, len(frame) + 1)), form, [])


def _as_rows(frame: "pd.DataFrame") -> Iterator[tuple[int, list[str]]]:
    """A frame whose first rows are the rest of its header, as the file that it was read from."""
    for line, cells in frame_rows(frame):
        if line == 0:
            # pandas tells repeated names apart as Close, Close.1, Close.2.
            stems = [re.sub(r"\.\d+$", "", cell) for cell in cells]
            cells = [
                _name(stem if stem in cells else cell)
                for stem, cell in zip(stems, cells, strict=True)
            ]
        yield line, cells


def _name(label: object) -> str:
    text = "" if label is None else str(label)
    return "" if _UNNAMED.fullmatch(text) else text


def _column(
    values: "pd.Series[Any] | pd.Index[Any]", heading: tuple[str, ...], place: int
) -> Column:
    missing = np.asarray(values.isna())
    if values.dtype.kind == "O":
        values = values.infer_objects()
    if values.dtype.kind in "fiub":
        whole = values.dtype.kind in "iu" and not missing.any()
        numbers = values.to_numpy(np.int64) if whole else values.to_numpy(float, na_value=np.nan)
        return Column(heading, place, numbers)
    if values.dtype.kind == "c":
        raise FileError(f"the column {heading[0]!r} is complex; give real numbers")
    if values.dtype.kind == "m":
        return Column(heading, place, values.to_numpy() / np.timedelta64(1, "s"))
    cells = (
        "" if gap else str(value).replace(SEPARATOR, "").strip()
        for value, gap in zip(values, missing, strict=True)
    )
    return Column(heading, place, SEPARATOR.join(cells))
