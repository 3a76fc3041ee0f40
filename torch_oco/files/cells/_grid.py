"""The one reader of cells: any CSV, TSV, whitespace table, workbook or Parquet file."""

import re
import statistics
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._source import FileError, FileFormat, PathLike, decode, quoted, require_size
from torch_oco.files.cells._parquet import frame_rows, is_parquet, parquet_frame
from torch_oco.files.cells._text import text_rows
from torch_oco.files.cells._workbook import lone_member, workbook_rows

#: What stands between packed cells. No text table holds it.
SEPARATOR = "\0"
#: What a spreadsheet shows in place of a number, such as #DIV/0!.
FAULT = re.compile(r"#(N/A|[A-Z/0]+[!?])")

_SAMPLE = 60
_LONGEST_PREAMBLE = 12
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    """A row, whose cells are packed in one string: apart, they take ten times the memory."""

    #: As an editor or a spreadsheet counts, from 1.
    line: int
    packed: str

    @classmethod
    def of(cls, line: int, cells: Iterable[str]) -> "Row":
        return cls(line, SEPARATOR.join(cells))

    @property
    def cells(self) -> list[str]:
        return self.packed.split(SEPARATOR)

    @property
    def width(self) -> int:
        return self.packed.count(SEPARATOR) + 1

    @property
    def extent(self) -> int:
        """The width without the empty cells at the end."""
        return self.packed.rstrip(SEPARATOR).count(SEPARATOR) + 1

    def cell(self, column: int) -> str:
        return self.packed.split(SEPARATOR, column + 1)[column]


class Grid:
    """A file's rows, without blank lines. They may be ragged.

    Args:
        path: The file, for messages.
        content: Its bytes, or numbered rows of cells.
        form: How it is written.
    """

    def __init__(
        self, path: PathLike, content: bytes | Iterable[tuple[int, list[str]]], form: FileFormat
    ) -> None:
        self.path, self.form = path, form
        #: What was concluded on the way, in sentences.
        self.notes: list[str] = []
        #: Empty where the cells did not come from text.
        self.delimiter = ""
        self.rows: list[Row] = []
        self.margin = cells = 0
        for line, row in self._numbered(content) if isinstance(content, bytes) else content:
            require_size(path, cells := cells + len(row))
            packed = SEPARATOR.join(map(str.strip, row))
            if not 0 < line <= form.skip_rows and packed.strip(SEPARATOR):
                self.rows.append(Row(line, packed))
        if not self.rows:
            raise self.error("holds no table; give a file with rows of numbers")
        if not self.delimiter:
            # A workbook does not store the empty cells at the end of a row.
            width = max(row.width for row in self.rows)
            require_size(path, width * len(self.rows))
            self.rows = [Row(r.line, r.packed + SEPARATOR * (width - r.width)) for r in self.rows]

    def error(self, problem: str, row: Row | None = None, column: int | None = None) -> FileError:
        place = "" if row is None else f", row {row.line}"
        place += "" if column is None else f", column {column + self.margin + 1}"
        return FileError(f"{self.path}{place}: {problem}")

    def require_width(self, rows: Iterable[Row], width: int) -> None:
        for row in rows:
            if row.width != width and not row.extent <= width <= row.width:
                raise self.error(
                    f"has {row.width} cells where the table has {width}; give every row the "
                    "same number, or pass --delimiter or --skip-rows if the table was misjudged",
                    row,
                    min(width, row.width),
                )

    def numbers(
        self, rows: Sequence[Row], columns: Sequence[int], gaps: Collection[tuple[int, int]] = ()
    ) -> NDArray[np.float64]:
        """These cells as numbers. Those at the positions `gaps` in the result are NaN."""
        decimal = self.form.decimal or self._find_decimal(rows, columns)
        values = np.empty((len(rows), len(columns)))
        for index, row in enumerate(rows):
            every = row.cells
            cells = [every[column] for column in columns]
            plain = _numbers.plain(cells) if decimal == "." else None
            values[index] = np.nan if plain is None else plain
            for place in np.flatnonzero(np.isnan(values[index])).tolist():
                if (value := _numbers.parse(cell := cells[place], decimal)) is not None:
                    values[index, place] = value
                elif (index, place) not in gaps:
                    what = quoted(cell) if cell else "the empty cell"
                    raise self.error(f"{what} {_numbers.fault(cell, decimal)}", row, columns[place])
        return values

    def trim(self) -> None:
        """Drop the prose above and below the table, and the empty columns on either side."""
        self._drop_footer()
        self._drop_title()
        self.margin = min(len(r.packed) - len(r.packed.lstrip(SEPARATOR)) for r in self.rows)
        end = max(row.extent for row in self.rows)
        if self.margin or any(row.width > end for row in self.rows):
            self.rows = [Row.of(row.line, row.cells[self.margin : end]) for row in self.rows]

    def _numbered(self, content: bytes) -> Iterable[tuple[int, list[str]]]:
        if content.startswith(_ZIP):
            content = lone_member(self.path, content)
        if content.startswith(_ZIP):
            return workbook_rows(self.path, content, self.form.sheet)
        if content.startswith(_OLD_EXCEL):
            raise self.error("is an old or encrypted Excel file; save it as .xlsx or CSV")
        if is_parquet(content):
            return frame_rows(parquet_frame(self.path, content))
        text = decode(content, self.path, self.form.encoding, self.notes.append)
        self.delimiter, rows = text_rows(self.path, text, self.form)
        return rows

    def _find_decimal(self, rows: Sequence[Row], columns: Sequence[int]) -> str:
        semicolons = self.delimiter == ";"
        if not semicolons and not any("," in row.packed for row in rows):
            return "."
        cells = (every[column] for every in (row.cells for row in rows) for column in columns)
        mark, doubtful = _numbers.decimal_mark(cells, semicolons)
        if doubtful:
            row = next(row for row in rows if doubtful in row.cells)
            raise self.error(_numbers.doubt(doubtful), row, row.cells.index(doubtful))
        return mark

    def _drop_footer(self) -> None:
        end = len(self.rows)
        while end > 2 and (is_prose(self.rows[end - 1]) or self.rows[end - 1].packed == "```"):
            end -= 1
        if end < len(self.rows) and any(map(_numbers.is_number, self.rows[end - 1].cells)):
            self.notes.append(f"Left out the text below the table, from row {self.rows[end].line}.")
            del self.rows[end:]

    def _drop_title(self) -> None:
        """Drop the lines above the header. A line of numbers is never dropped."""
        width = statistics.mode(_filled(row) for row in self.rows[-_SAMPLE:][::-1])
        for _ in range(min(_LONGEST_PREAMBLE, len(self.rows) - 1)):
            if not _is_title(self.rows[0], self.rows[1:_LONGEST_PREAMBLE], width):
                return
            if _filled(self.rows[0]) == width > 1:
                if any(re.search(r"\d[.,．]\d", cell) for cell in self.rows[1].cells[1:]):
                    return
                self.notes.append(
                    f"As a title, row {self.rows[0].line} was left out. If it is the header, put "
                    f"numbers in row {self.rows[1].line}; if not, pass --skip-rows."
                )
            del self.rows[0]


def is_prose(row: Row) -> bool:
    """Whether the row reads as a remark, such as "Source: our own records, 2024"."""
    first, *rest = (cell for cell in row.cells if cell)
    numbers = [cell for cell in rest if _numbers.is_number(cell)]
    if not _numbers.is_text(first) or FAULT.fullmatch(first):
        return False
    if re.match(r"[#*©]|\(c\)|[^\W\d][^\d:]*:( |$)", first, re.I):
        return all(re.fullmatch(r"(19|20)\d\d\.?", cell) for cell in numbers)
    return not numbers and len(re.findall(r"[^\W\d]{2,}", first)) >= 3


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
    return wordy and (len(cells) == 1 < width - 1 or row.width > below[-1].width + 1)


def _is_header(row: Row, width: int) -> bool:
    cells = [cell for cell in row.cells if cell]
    if any(map(FAULT.fullmatch, cells)):
        return False
    return len(cells) >= max(width - 1, min(width, 2)) and all(map(_numbers.is_text, cells))
