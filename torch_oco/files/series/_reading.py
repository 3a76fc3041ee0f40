"""`read_series`: series from one file, several files or a data frame."""

import dataclasses
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._cells import Grid, is_parquet, parquet_frame
from torch_oco.files._dates import DAY
from torch_oco.files._source import (
    FileError,
    FileFormat,
    PathLike,
    announce,
    listed,
    quoted,
    read_bytes,
)
from torch_oco.files.series._columns import distinct_names
from torch_oco.files.series._header import find_table, frame_table, is_frame
from torch_oco.files.series._layout import Panel, joined, lay_out
from torch_oco.files.series._table import Table
from torch_oco.files.series._words import Request, folded, is_field, matching

Names = str | Sequence[str] | None

_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|xlsx|parquet|pq|gz|bz2|xz|zip))+$", re.I)
_ARGUMENT = re.compile(r"--(columns|date-column|series-column)|--(date-order|decimal|missing)")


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


def read_series(
    path: "PathLike | Sequence[PathLike] | Any",
    *,
    file_format: FileFormat | None = None,
    columns: Names = None,
    date_column: Names = None,
    series_column: Names = None,
    target: str | None = None,
) -> SeriesTable:
    """Read prices, returns or forecasts, however they are laid out.

    The reader works out which columns are time, names, series or something else. Dated rows are
    put oldest first; without dates, the order given is kept. What it concluded is in the table's
    `notes`, and anything beyond a plain table is also told in a `FileWarning`.

    Args:
        path: A file, several files whose dates are to be matched, or a data frame.
        file_format: How the file is written, where that cannot be found from it.
        columns: The series to keep, or the field to take as the price, such as "Open".
        date_column: The column of dates, several that together give the time, or "none".
        series_column: The column, or columns, that say which series a row belongs to.
        target: In a table of forecasts, the column of outcomes.

    Raises:
        FileError: If the table is damaged, ambiguous or too large, or repeats a date.

    >>> import pandas as pd
    >>> table = read_series(pd.DataFrame({"date": ["2024-01-02", "2024-01-03"], "oak": [9.5, 9.7]}))
    >>> table.names, table.times
    (['oak'], ['2024-01-02', '2024-01-03'])
    """
    form = file_format or FileFormat()
    request = Request(_names(columns), _names(date_column), _names(series_column), target)
    if is_frame(path):
        return _from_frame(path, "the data frame", request, form)
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise TypeError(f"read_series needs a path, a list of paths or a data frame, not {path!r}")
    tables = (_file_table(each, form) for each in paths)
    panels, notes = zip(*((lay_out(table, request), table.notes) for table in tables), strict=True)
    if len(paths) == 1:
        return _series_table(panels[0], request, notes[0])
    panel = joined(_named_by_file(panels, paths), f"{paths[0]} and {len(paths) - 1} more")
    request.offered.extend(column.title for column in panel.columns)
    # Only now do the series have the names of their files, by which they may have been asked for.
    asked = {name: found for name in request.columns if (found := matching(panel.columns, name))}
    if asked:
        request.found.update(asked)
        kept = [c for c in panel.columns if any(c in found for found in asked.values())]
        panel = dataclasses.replace(panel, columns=kept)
    return _series_table(
        panel, request, [f"Matched the dates of {len(paths)} files.", *_merged(notes, paths)]
    )


def _merged(notes: Sequence[list[str]], paths: Sequence[PathLike]) -> list[str]:
    """Each note once, with its files unless it holds for all."""
    files: dict[str, list[str]] = {}
    for own, path in zip(notes, paths, strict=True):
        for note in own:
            files.setdefault(note, []).append(str(path))
    return [
        note if len(own) == len(paths) else f"In {listed(own, 3)}: {note}"
        for note, own in files.items()
    ]


def read_frame(frame: Any, source: str, target: str | None = None) -> SeriesTable:
    """A data frame that a function was given as its argument `source`."""
    return _from_frame(frame, source, Request(target=target), FileFormat())


def _from_frame(frame: Any, source: str, request: Request, form: FileFormat) -> SeriesTable:
    """A data frame's series. Advice that names a flag also says how to follow it in Python."""
    try:
        table = frame_table(frame, source, form)
        return _series_table(
            lay_out(table, request), request, [_for_python(note) for note in table.notes]
        )
    except FileError as error:
        raise FileError(_for_python(str(error))) from None


def _for_python(message: str) -> str:
    if not (flag := _ARGUMENT.search(message)):
        return message
    name = f"{flag[0][2:].replace('-', '_')}=..."
    argument = name if flag[1] else f"file_format=oco.FileFormat({name})"
    stop = "." * message.endswith(".")
    return f"{message.removesuffix('.')} (in Python, oco.read_series(frame, {argument})){stop}"


def _names(given: Names) -> list[str]:
    names = [given] if isinstance(given, str | int) else () if given is None else given
    return list(map(str, names))


def _file_table(path: PathLike, form: FileFormat) -> Table:
    content = read_bytes(path)
    if is_parquet(content):
        return frame_table(parquet_frame(path, content), str(path), form)
    return find_table(Grid(path, content, form))


def _named_by_file(panels: Sequence[Panel], paths: Sequence[PathLike]) -> list[Panel]:
    """A file's one series is named by its ticker, by its heading, or else by the file."""
    own = [distinct_names(panel.columns) for panel in panels]
    stems = [_SUFFIXES.sub("", Path(path).name) for path in paths]
    named = []
    for panel, names, stem, path in zip(panels, own, stems, paths, strict=True):
        if len(names) == 1:
            telling = panel.columns[0].title and not is_field(names[0]) and own.count(names) == 1
            names = [
                panel.subject
                or (names[0] if telling else stem if stems.count(stem) == 1 else str(path))
            ]
        elif own.count(names) > 1 and all(map(is_field, names)):
            names = [f"{stem} {name}" for name in names]
        columns = [
            dataclasses.replace(c, heading=(n,)) for c, n in zip(panel.columns, names, strict=True)
        ]
        named.append(dataclasses.replace(panel, columns=columns))
    return named


def _series_table(panel: Panel, request: Request, notes: list[str]) -> SeriesTable:
    names = distinct_names(panel.columns)
    if unknown := [name for name in request.columns if name not in request.found]:
        raise FileError(
            f"{panel.source}: has no column {quoted(unknown[0])}; give --columns some of "
            f"{listed(request.offered, 30)}"
        )
    seen: set[str] = set()
    for name, column in zip(names, panel.columns, strict=True):
        if name in seen:
            place = "" if panel.reshaped else f", column {column.place}"
            raise FileError(
                f"{panel.source}{place}: repeats the name {quoted(name)}; rename one, or leave it "
                "out"
            )
        seen.add(name)
    when = "in the order given"
    if panel.dates:
        stamps = panel.dates.stamps
        first, last = panel.times[stamps.argmin()], panel.times[stamps.argmax()]
        when = f"from {first} to {last} by {listed(panel.clock)}"
    rows = f"{len(panel.times):,} rows" if len(panel.times) > 1 else "1 row"
    summary = f"Read {rows}, {when}, of {len(names):,} series: {listed(names)}."
    notes = list(dict.fromkeys(notes))
    announce(panel.source, notes and [*notes, summary])
    return SeriesTable(
        panel.values,
        names,
        panel.times,
        panel.source,
        panel.lines,
        [column.place for column in panel.columns],
        (summary, *notes),
        tuple(map(", ".join, zip(*(key.cells for key in panel.keys), strict=True))),
        panel.dates.stamps / DAY if panel.dates and panel.dates.calendar else None,
        panel.percent,
        panel.reshaped,
    )
