"""A table as columns under headings, whether it came from text or from a data frame."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._cells import FAULT, SEPARATOR
from torch_oco.files._dates import is_date, time_of_day
from torch_oco.files._source import FileError, FileFormat, listed, quoted

Array = NDArray[np.float64]
Kind = Literal["number", "date", "time", "text", "empty"]

_SAMPLE = 40
# These would also do as fractions.
_SLASHED_DATE = re.compile(r"(19|20)\d\d/\d\d?|\d\d?/(19|20)\d\d|0[1-9]/\d\d")
_WHOLE = re.compile(r"[-0-9\x00]*")
# A number with a unit or a footnote stuck to it, such as 1.2M: an error to mend, not a remark.
_SPOILT = re.compile(r"(?:\W|[^\W\d]+ )?\d+[.,]\d+\D*|\d+ ?\D{1,4}")


def kind_of(cell: str) -> Kind:
    if _numbers.is_missing(cell):
        return "empty"
    if _SLASHED_DATE.fullmatch(cell):
        return "date"
    if not _numbers.is_text(cell):
        return "number"
    return "time" if time_of_day(cell) is not None else "date" if is_date(cell) else "text"


def kind_of_all(cells: Sequence[str]) -> Kind:
    """What a column holds, from some of its cells. A few that differ are faults to report."""
    kinds = {cell: kind_of(cell) for cell in set(cells)}
    found = [kinds[cell] for cell in cells if kinds[cell] != "empty"]
    words = [cell for cell, kind in kinds.items() if kind == "text"]
    if not found:
        return "empty"
    decimals = any(kind == "number" and not cell.isdigit() for cell, kind in kinds.items())
    if (
        decimals
        or ("number" in found and len(words) == 1)
        or (words and all(map(_SPOILT.fullmatch, words)))
    ):
        found = ["number" if kind == "text" else kind for kind in found]
    order: tuple[Kind, ...] = ("date", "time", "number", "text")
    return max(order, key=found.count)


@dataclass(frozen=True, eq=False)
class Column:
    """One column, before anything is known of its meaning.

    Attributes:
        heading: Its cell in each row of the header.
        place: Its place in the source, from 1.
        content: Its cells packed in one string, or its numbers.
        is_index: Whether it is a data frame's index, which never holds a series.
    """

    heading: tuple[str, ...]
    place: int
    content: "str | NDArray[Any]"
    is_index: bool = False

    @cached_property
    def title(self) -> str:
        return " ".join(dict.fromkeys(filter(None, self.heading)))

    @property
    def label(self) -> str:
        return self.title or ("the index" if self.is_index else f"column {self.place}")

    @property
    def cells(self) -> list[str]:
        if isinstance(self.content, str):
            return self.content.split(SEPARATOR)
        return _spelled(self.content)

    @cached_property
    def plain(self) -> Array | None:
        """Its numbers, if they are written as a program writes them."""
        if isinstance(self.content, str):
            return _numbers.plain(self.cells)
        return np.asarray(self.content, dtype=np.float64)

    @cached_property
    def kind(self) -> Kind:
        if self.plain is not None:
            return "empty" if np.isnan(self.plain).all() else "number"
        cells = [cell for cell in self.cells if cell]
        kind = kind_of_all(cells[:: len(cells) // _SAMPLE + 1])
        return kind_of_all(self.distinct(_SAMPLE)) if kind == "empty" else kind

    @cached_property
    def whole(self) -> bool:
        """Whether every cell is a whole number, written with no decimal mark."""
        if isinstance(self.content, str):
            return bool(_WHOLE.fullmatch(self.content)) and self.integral
        return self.content.dtype.kind in "iu"

    @cached_property
    def integral(self) -> bool:
        """Whether every cell has a whole value, as 3.0 does."""
        return self.plain is not None and bool((np.round(self.plain) == self.plain).all())

    def distinct(self, most: int | None = None) -> list[str]:
        """The first cells that differ and are not empty."""
        if isinstance(self.content, str):
            return [cell for cell in dict.fromkeys(self.cells) if cell][:most]
        firsts = np.sort(np.unique(self.content, return_index=True)[1])[:most]
        return [cell for cell in _spelled(self.content[firsts]) if cell]

    def take(self, rows: Sequence[int]) -> "Column":
        if not isinstance(self.content, str):
            return dataclasses.replace(self, content=self.content[rows])
        cells = self.cells
        return dataclasses.replace(self, content=SEPARATOR.join([cells[row] for row in rows]))


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of data, without the header.

    Attributes:
        source: Where it came from, for messages.
        columns: All of them, whatever they hold.
        lines: Each row's place in the source, from 1.
        form: How it is written.
        notes: What was concluded so far, in sentences. Tables made from this one share the list.
        semicolons: Whether its cells stood between semicolons, as with decimal commas.
        turned: Whether its rows were the source's columns.
    """

    source: str
    columns: list[Column]
    lines: list[int]
    form: FileFormat
    notes: list[str]
    semicolons: bool = False
    turned: bool = False

    def error(
        self, problem: str, row: int | None = None, column: Column | None = None
    ) -> FileError:
        places = (None if row is None else self.lines[row], column.place if column else None)
        down, across = places[::-1] if self.turned else places
        place = (f", row {down}" if down else "") + (f", column {across}" if across else "")
        return FileError(f"{self.source}{place}: {problem}")

    def take(self, rows: Sequence[int]) -> "Table":
        columns = [column.take(rows) for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def apart(self) -> "Table":
        """The same table for a trial, whose notes are not kept."""
        return dataclasses.replace(self, notes=[])

    def numbers(self, columns: Sequence[Column]) -> Array:
        """The columns side by side, with NaN where a value is missing."""
        decimal, marks = self.form.decimal or self._find_decimal(columns), set[str]()
        # Columns that were spread by their keys no longer have a cell for each line.
        spread = bool(columns) and not isinstance(columns[0].content, str)
        values = np.empty((len(columns[0].content if spread else self.lines), len(columns)))
        for index, column in enumerate(columns):
            typed = not isinstance(column.content, str)
            if column.plain is not None and (decimal == "." or typed):
                values[:, index] = column.plain
            else:
                values[:, index] = self._parsed(column, decimal, marks)
        if self.form.missing and (number := _numbers.parse(self.form.missing, decimal)) is not None:
            values[values == number] = np.nan
        if np.isinf(values).any():
            row, index = np.argwhere(np.isinf(values))[0]
            problem = f"{values[row, index]} is infinite; leave a missing value as NaN"
            raise self.error(problem, row, columns[index])
        if marks := {mark for mark in marks if mark.lower() not in ("", "na", "nan")}:
            self.notes.append(f"Read {listed(sorted(marks))} as missing.")
        return values

    def _parsed(self, column: Column, decimal: str, marks: set[str]) -> list[float]:
        cells, values = column.cells, {}
        for cell in dict.fromkeys(cells):
            value = _numbers.parse(cell, decimal)
            if value is None and not (_numbers.is_missing(cell) or cell == self.form.missing):
                problem = f"{quoted(cell)} {_numbers.fault(cell, decimal)}"
                if FAULT.fullmatch(cell) or not any(map(str.isdigit, cell)):
                    problem += f", or pass --missing {quoted(cell)} if it marks a missing value"
                raise self.error(problem, cells.index(cell), column)
            if value is None:
                marks.add(cell)
            values[cell] = np.nan if value is None else value
        return [values[cell] for cell in cells]

    def _find_decimal(self, columns: Sequence[Column]) -> str:
        written = [column for column in columns if isinstance(column.content, str)]
        if not self.semicolons and not any("," in column.content for column in written):
            return "."
        cells = (cell for column in written for cell in column.cells)
        mark, doubtful = _numbers.decimal_mark(cells, self.semicolons)
        if doubtful:
            column = next(column for column in written if doubtful in column.cells)
            raise self.error(_numbers.doubt(doubtful), column.cells.index(doubtful), column)
        return mark


def _spelled(values: NDArray[Any]) -> list[str]:
    return ["" if value != value else str(value).removesuffix(".0") for value in values.tolist()]
