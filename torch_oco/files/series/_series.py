"""Tables of named series over time, such as prices and forecasts."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._source import FileError, FileFormat, FileWarning, PathLike, quoted, read_bytes
from torch_oco.files.cells import Grid, Row
from torch_oco.files.series._dates import parse_dates

_TIME = re.compile(
    r"dates?|datum|fecha|days?|time(stamp)?|date ?time|weeks?|months?|years?|period", re.I
)
_INDEX = re.compile(r"|index|id|row|unnamed: \d+", re.I)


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
    """

    values: NDArray[np.float64]
    names: list[str]
    times: list[str]
    source: str
    lines: list[int]
    places: list[int]

    def error(self, problem: str, row: int | None = None, column: int | None = None) -> FileError:
        """An error about a cell, row or column, which names its place in the source."""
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


def folded(name: str) -> str:
    """A name without what two programs may write differently: case, and the form of accents."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def read_series(path: PathLike, *, file_format: FileFormat | None = None) -> SeriesTable:
    """Read a table with a column for each series, an optional header, and an optional date column.

    Dated rows are put in order, oldest first. Without dates, the file's own order is kept.

    Raises:
        FileError: If the file is damaged, ambiguous or too large, or repeats a date.
    """
    form = file_format or FileFormat()
    grid = Grid(path, read_bytes(path), form)
    header, body = _split_header(grid)
    clock = next((i for i, name in enumerate(header) if _TIME.fullmatch(name)), None)
    if clock is None and _holds_dates([row.cells[0] for row in body]):
        clock = 0
    skipped = {clock, 0} if _INDEX.fullmatch(header[0]) else {clock}
    columns = [i for i in range(len(header)) if i not in skipped]
    notes = [i for i in columns if _holds_words([row.cells[i] for row in body])]
    if notes and len(notes) < len(columns):
        message = f"{path}: left out the columns of text {[header[i] for i in notes]}"
        warnings.warn(message, FileWarning, stacklevel=2)
        columns = [i for i in columns if i not in notes]
    if not columns:
        raise grid.error("has no column of numbers; pass --delimiter if its columns were misjudged")
    names = [header[i] or str(i + 1) for i in columns]
    seen: set[str] = set()
    for name, column in zip(names, columns, strict=True):
        if name in seen:
            raise grid.error(f"repeats the name {quoted(name)}; rename one", grid.rows[0], column)
        seen.add(name)
    if clock is not None:
        body = _in_order(grid, body, clock, form.date_order)
    times = [str(i + 1) if clock is None else row.cells[clock] for i, row in enumerate(body)]
    values = grid.numbers(body, columns, gaps=True)
    places = [grid.margin + column + 1 for column in columns]
    return SeriesTable(values, names, times, str(path), [row.line for row in body], places)


def _split_header(grid: Grid) -> tuple[list[str], list[Row]]:
    top = grid.rows[0].cells
    rest = top[1:] or top
    headed = any(map(_numbers.is_text, rest)) or (
        _numbers.is_text(top[0]) and not _holds_dates(top[:1])
    )
    counting = len(top) > 1 and [c for c in top if c] in (
        [str(i + a) for i in range(sum(map(bool, top)))] for a in (0, 1)
    )
    if headed and _holds_dates(top[:1]) and any(map(_numbers.is_number, rest)):
        headed = False
    body = grid.rows[headed or counting :]
    if not body:
        raise grid.error("has a header but no rows; add the data")
    if headed and len(top) == len(body[0].cells) - 1:
        top = ["", *top]
    grid.require_width(body, len(top))
    if headed and any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in top):
        column = next(i for i, cell in enumerate(top) if _numbers.is_text(cell))
        problem = "is not a number, though the row holds numbers; mend it, or add a header"
        raise grid.error(f"{quoted(top[column])} {problem}", grid.rows[0], column)
    return top if headed or counting else [str(i + 1) for i in range(len(top))], body


def _holds_words(cells: Sequence[str]) -> bool:
    """Whether a column is remarks. One with any digit may be numbers that are badly written."""
    return not any(re.search(r"\d", cell) for cell in cells) and any(map(_numbers.is_text, cells))


def _holds_dates(cells: Sequence[str]) -> bool:
    def dated(cell: str) -> bool:
        if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", cell):
            return True
        return _numbers.is_text(cell) and bool(re.search(r"\d{4}|\d\d?[-/. ]\w+[-/. ]\d\d", cell))

    return 2 * sum(map(dated, cells[:50])) > len(cells[:50])


def _in_order(grid: Grid, body: list[Row], column: int, date_order: str | None) -> list[Row]:
    keys = parse_dates(grid, body, column, date_order)
    order = np.argsort(keys, kind="stable")
    if (repeats := np.flatnonzero(np.diff(keys[order]) == 0)).size:
        first, second = (body[order[repeats[0] + k]] for k in (0, 1))
        problem = f"{quoted(second.cells[column])} is also in row {first.line}; keep one row a date"
        raise grid.error(problem, second, column)
    if len(set(np.sign(np.diff(keys)))) > 1:
        warnings.warn(f"{grid.path}: the rows were sorted by date", FileWarning, stacklevel=2)
    return [body[index] for index in order]
