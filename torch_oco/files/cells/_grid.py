"""The one table reader: any CSV, TSV, whitespace table or workbook, as rows of cells."""

import csv
import io
import itertools
import re
import statistics
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._source import (
    MOST_CELLS,
    FileError,
    FileFormat,
    FileWarning,
    PathLike,
    decode,
    quoted,
)
from torch_oco.files.cells._workbook import workbook_rows

_SAMPLE = 60
_LONGEST_PREAMBLE = 12
_WORD = re.compile(r'"([^"]*)"|(\S+)')
# What a spreadsheet shows in place of a number, such as #DIV/0!.
_FAULT = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_PLAIN_NUMBERS = re.compile(r"[0-9eE+\-.]*")


class Row(NamedTuple):
    #: As an editor or a spreadsheet counts, from 1.
    line: int
    cells: list[str]


class Grid:
    """A file's rows without blank lines, blank margins or a title. They may still be ragged."""

    def __init__(self, path: PathLike, content: bytes, form: FileFormat) -> None:
        self.path, self._decimal = path, form.decimal
        self._delimiter = ","
        numbered: Iterable[tuple[int, list[str]]]
        if content.startswith(b"PK\x03\x04"):
            numbered = workbook_rows(path, content, form.sheet)
        elif content.startswith(b"\xd0\xcf\x11\xe0"):
            raise self.error("is an old or encrypted Excel file; save it as .xlsx or CSV")
        else:
            numbered = self._split(decode(content, path, form.encoding), form)
        self.rows: list[Row] = []
        cells = 0
        for line, row in numbered:
            if (cells := cells + len(row)) > MOST_CELLS:
                raise self.error(f"has more than the limit of {MOST_CELLS:,} cells; split it")
            stripped = [cell.strip() for cell in row]
            if line > form.skip_rows and any(stripped):
                self.rows.append(Row(line, stripped))
        if not self.rows:
            raise self.error("holds no table; give a file with rows of numbers")
        self.margin = 0
        self._drop_title()
        self._drop_margins()

    def error(self, problem: str, row: Row | None = None, column: int | None = None) -> FileError:
        place = "" if row is None else f", row {row.line}"
        place += "" if column is None else f", column {column + self.margin + 1}"
        return FileError(f"{self.path}{place}: {problem}")

    def require_width(self, rows: Sequence[Row], width: int) -> None:
        for row in rows:
            if len(row.cells) != width:
                raise self.error(
                    f"has {len(row.cells)} cells where the table has {width}; give every row the "
                    "same number, or pass --delimiter or --skip-rows if the table was misjudged",
                    row,
                    min(width, len(row.cells)),
                )

    def numbers(
        self, rows: Sequence[Row], columns: Sequence[int], *, gaps: bool
    ) -> NDArray[np.float64]:
        """These cells as numbers. With `gaps`, an empty cell is NaN instead of an error."""
        decimal = self._decimal or self._find_decimal(rows, columns)
        values = np.empty((len(rows), len(columns)))
        for index, row in enumerate(rows):
            cells = [row.cells[column] for column in columns]
            plain = _plain_numbers(cells) if decimal == "." else None
            if plain is None:
                values[index] = [self._number(row, column, decimal, gaps) for column in columns]
            else:
                values[index] = plain
        return values

    def _number(self, row: Row, column: int, decimal: str, gaps: bool) -> float:
        cell = row.cells[column]
        if (value := _numbers.parse(cell, decimal)) is not None:
            return value
        if gaps and _numbers.is_missing(cell):
            return np.nan
        if _numbers.is_number(cell):
            problem = f"does not use the decimal mark {decimal!r}; use one mark, or pass --decimal"
        else:
            problem = "is not a finite number; put one there"
        raise self.error(f"{quoted(cell) if cell else 'the empty cell'} {problem}", row, column)

    def _find_decimal(self, rows: Sequence[Row], columns: Sequence[int]) -> str:
        """The first cell that only one decimal mark can explain decides for the whole file."""
        doubtful = None
        for row, column in itertools.product(rows, columns):
            cell = row.cells[column]
            if "," in cell or "." in cell:
                point, comma = _numbers.parse(cell, "."), _numbers.parse(cell, ",")
                if (point is None) != (comma is None):
                    return "." if comma is None else ","
                if point != comma and ("," in cell or self._delimiter == ";"):
                    doubtful = doubtful or (row, column, point, comma)
        if doubtful:
            row, column, point, comma = doubtful
            readings = f"{point:g} (--decimal .) or {comma:g} (--decimal ,)"
            raise self.error(
                f"{quoted(row.cells[column])} may be {readings}; say which", row, column
            )
        return "."

    def _split(self, text: str, form: FileFormat) -> Iterator[tuple[int, list[str]]]:
        lines = io.StringIO(text, newline=None).readlines()
        lines[: form.skip_rows] = ["\n"] * min(form.skip_rows, len(lines))
        named = {"tab": "\t", "\\t": "\t", "space": " "}.get(form.delimiter or "", form.delimiter)
        if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
            named, lines[0] = named or declared[1], "\n"
        self._delimiter = named or _find_delimiter(lines)
        line = 0
        try:
            for line, row in _cells(lines, self._delimiter):
                yield line, row
        except csv.Error as error:
            raise self.error(f"{error}; look for a stray quote", Row(line + 1, [])) from None

    def _drop_title(self) -> None:
        """Drop the lines above the header. A line of numbers is never dropped."""
        width = statistics.mode(_filled(row) for row in self.rows[-_SAMPLE:][::-1])
        for _ in range(min(_LONGEST_PREAMBLE, len(self.rows) - 1)):
            if not _is_title(self.rows[0], self.rows[1:_LONGEST_PREAMBLE], width):
                return
            if _filled(self.rows[0]) == width > 1:
                if any(re.search(r"\d[.,．]\d", cell) for cell in self.rows[1].cells[1:]):
                    return
                message = (
                    f"{self.path}: row {self.rows[0].line} was left out as a title. If it is the "
                    f"header, put numbers in row {self.rows[1].line}; if not, pass --skip-rows"
                )
                warnings.warn(message, FileWarning, stacklevel=2)
            del self.rows[0]

    def _drop_margins(self) -> None:
        """Drop columns that are empty throughout, on the left and on the right."""
        self.margin = min(next(i for i, c in enumerate(row.cells) if c) for row in self.rows)
        end = max(
            len(row.cells) - next(i for i, c in enumerate(row.cells[::-1]) if c)
            for row in self.rows
        )
        self.rows = [Row(line, cells[self.margin : end]) for line, cells in self.rows]


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_title(row: Row, below: Sequence[Row], width: int) -> bool:
    """Whether `row` is prose above a table whose rows have `width` filled cells."""
    cells = [cell for cell in row.cells if cell]
    if not _numbers.is_text(cells[0]):
        return False
    wordy = not any(map(_numbers.is_number, cells))
    if any(_is_header(other, width) for other in (below if len(cells) < width else below[:1])):
        return wordy or len(cells) != width
    if cells[0] == "#" and len(cells) != width:
        return True
    return wordy and (len(cells) == 1 < width - 1 or len(row.cells) > len(below[-1].cells) + 1)


def _is_header(row: Row, width: int) -> bool:
    cells = [cell for cell in row.cells if cell]
    if any(map(_FAULT.fullmatch, cells)):
        return False
    return len(cells) >= max(width - 1, min(width, 2)) and all(map(_numbers.is_text, cells))


def _plain_numbers(cells: list[str]) -> NDArray[np.float64] | None:
    """The quick path, for a row of numbers as a program writes them."""
    if not _PLAIN_NUMBERS.fullmatch("".join(cells)):
        return None
    try:
        values = np.array(cells, dtype=np.float64)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            yield number, [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            yield reader.line_num, row


def _find_delimiter(lines: Sequence[str]) -> str:
    sample = list(itertools.islice((line for line in reversed(lines) if line.strip()), _SAMPLE))[
        ::-1
    ]
    sample = [line[:20_000].strip("\n") for line in sample[len(sample) // 2 :]]

    def merit(delimiter: str) -> float:
        """The share of numbers among the cells, or -1 if most lines are not split at all."""
        try:
            rows = [row for line in sample for _, row in _cells([line], delimiter)]
        except csv.Error:
            return -1.0
        if 2 * sum(len(row) > 1 for row in rows) < max(len(rows), 1):
            return -1.0
        cells = [cell for row in rows for cell in row[:50] if cell.strip()]
        return sum(map(_numbers.is_number, cells)) / max(len(cells), 1)

    for delimiter in ("\t", ";"):
        if merit(delimiter) > 0:
            return delimiter
    return max((",", "|", " "), key=merit)
