"""Named series over time, such as prices and forecasts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._source import FileError, quoted
from torch_oco.files.series.layout import folded


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Series in columns, with the oldest row first. An empty cell is NaN.

    Attributes:
        values: One row for each time, and one column for each name.
        names: The columns' names.
        times: Each row's date as it was written, or its number.
        source: Where the table came from, for messages.
        lines: Each row's place in the source, from 1.
        places: Each column's place in the source, from 1.
        notes: What the reader concluded, in sentences. The first sums up what was read.
        histories: Where the rows hold several series, such as one for each shop, each row's series.
            A series' rows stand together. Otherwise it is empty.
        days: Each row's date in days since 1970, where the dates name days.
        percent: Whether the cells had percent signs, so that 1.5% became 0.015.
        reshaped: Whether cells were moved, so that `lines` and `places` no longer locate them.
    """

    values: NDArray[np.float64]
    names: list[str]
    times: list[str]
    source: str
    lines: list[int]
    places: list[int]
    notes: tuple[str, ...] = ()
    histories: tuple[str, ...] = ()
    days: NDArray[np.float64] | None = None
    percent: bool = False
    reshaped: bool = False

    def error(self, problem: str, row: int | None = None, column: int | None = None) -> FileError:
        """An error about a cell, row or column, which names its place in the source."""
        if self.reshaped:
            parts = (
                None if column is None else self.names[column],
                None if row is None else self.times[row],
            )
            cell = " at ".join(quoted(part) for part in parts if part is not None)
            return FileError(f"{self.source}{cell and ', '}{cell}: {problem}")
        place = "" if row is None else f", row {self.lines[row]}"
        if column is not None:
            place += f", column {self.places[column]} ({quoted(self.names[column])})"
        return FileError(f"{self.source}{place}: {problem}")

    def column(self, name: str) -> int:
        """The index of the column called `name`, in any letter case."""
        found = [i for i, own in enumerate(self.names) if own == name]
        found = found or [i for i, own in enumerate(self.names) if folded(own) == folded(name)]
        if len(found) != 1:
            raise self.error(
                f"has no single column {quoted(name)}; choose one of {self.names[:30]}"
            )
        return found[0]
