"""Any table as rows of cells: delimited text, a workbook, a Parquet file or a data frame."""

import csv
import datetime
import io
import re
import statistics
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._source import (
    MOST_BYTES,
    MOST_CELLS,
    FileError,
    FileFormat,
    PathLike,
    announce,
    decode,
    quoted,
    read_bytes,
    require_size,
)

if TYPE_CHECKING:
    import pandas as pd

#: What stands between packed cells. No text table holds it.
SEPARATOR = "\0"
#: What a spreadsheet shows in place of a number, such as #DIV/0!.
FAULT = re.compile(r"#(N/A|[A-Z/0]+[!?])")

_SAMPLE_ROWS = 60
_LONGEST_PREAMBLE = 12
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAMPLE_LINES = 40
_CHUNK = 1 << 20
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_QUOTED = re.compile(r'"[^"\n]*"')
# A pair such as (3, 7) is one cell even without quotes, so its separators hide during the split.
_PAIR = re.compile(r"[(\[] ?[-+−]?[\d./]{1,30} ?[,;] ?[-+−]?[\d./]{1,30} ?[)\]]")
_HIDE, _SHOW = (
    str.maketrans(",; ", "\ufdd0\ufdd1\ufdd2"),
    str.maketrans("\ufdd0\ufdd1\ufdd2", ",; "),
)
_PARQUET_MAGIC = b"PAR1"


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
            return _workbook_rows(self.path, content, self.form.sheet)
        if content.startswith(_OLD_EXCEL):
            raise self.error("is an old or encrypted Excel file; save it as .xlsx or CSV")
        if is_parquet(content):
            return frame_rows(parquet_frame(self.path, content))
        text = decode(content, self.path, self.form.encoding, self.notes.append)
        self.delimiter, rows = _text_rows(self.path, text, self.form)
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
        width = statistics.mode(_filled(row) for row in self.rows[-_SAMPLE_ROWS:][::-1])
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


def read_amounts(path: PathLike, form: FileFormat) -> dict[str, float]:
    """Rows of `name, amount` under an optional header, or a header of names above one row."""
    grid = Grid(path, read_bytes(path), form)
    grid.trim()
    rows, width = grid.rows, len(grid.rows[0].cells)
    grid.require_width(rows, width)
    if len(rows) == 2 and not any(map(_numbers.is_text, rows[1].cells)):
        cells = [(rows[0], column) for column in range(width)]
        amounts = grid.numbers(rows[1:], range(width))[0]
    else:
        body = rows[len(rows) > 1 and not any(map(_numbers.is_number, rows[0].cells)) :]
        numeric = [j for j in range(width) if any(_numbers.is_number(row.cell(j)) for row in body)]
        # Names may be numbers too, as Tokyo's tickers are.
        place, *more = [1] if width == 2 and numeric != [0] else numeric or [0]
        if more or place not in numeric or width < 2:
            raise grid.error(
                "must have a column of names and just one of amounts, or a header of names "
                "above one row"
            )
        label = int(place == 0)
        cells, amounts = [(row, label) for row in body], grid.numbers(body, [place])[:, 0]
    found: dict[str, float] = {}
    for (row, column), amount in zip(cells, amounts.tolist(), strict=True):
        if row.cells[column] in found:
            raise grid.error(f"repeats {quoted(row.cells[column])}; keep one", row, column)
        found[row.cells[column]] = amount
    announce(path, grid.notes)
    return found


def _text_rows(
    path: PathLike, text: str, form: FileFormat
) -> tuple[str, Iterator[tuple[int, list[str]]]]:
    """The delimiter and the numbered rows. Too large a table is refused before it is split."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if form.skip_rows:
        *skipped, text = (text + "\n").split("\n", form.skip_rows)
        text = "\n" * len(skipped) + text
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(form.delimiter or "", form.delimiter)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    pairs = 0
    if len(text) <= MOST_CELLS and ("(" in text or "[" in text):
        text, pairs = _PAIR.subn(lambda pair: pair[0].translate(_HIDE), text)
    delimiter = delimiter or _find_delimiter(
        _sample(text), text[:_CHUNK].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    )
    if len(text) > MOST_CELLS:
        require_size(path, _least_cells(text, delimiter))

    def rows() -> Iterator[tuple[int, list[str]]]:
        line = 0
        try:
            for line, row in _cells(_lines(text), delimiter):
                yield line, [cell.translate(_SHOW) for cell in row] if pairs else row
        except csv.Error as error:
            raise FileError(f"{path}, row {line + 1}: {error}; look for a stray quote") from None

    return delimiter, rows()


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            yield number, [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            yield reader.line_num, row


def _least_cells(text: str, delimiter: str) -> int:
    """Nearly the number of cells, counted without keeping any."""
    cells = start = 0
    while start < len(text) and cells <= MOST_CELLS:
        end = text.find("\n", start + _CHUNK, start + 2 * _CHUNK) + 1 or start + _CHUNK
        part = _QUOTED.sub("q", text[start:end])
        if delimiter == " ":
            cells += len(part.split()) - (not part.endswith("\n"))
        else:
            cells += part.count(delimiter) + part.count("\n") - part.count("\n\n")
        start = end
    return cells


def _sample(text: str) -> list[str]:
    """Lines from the table's body, and not from the prose above or below it."""
    if len(text) <= _CHUNK:
        lines = [line[:20_000] for line in text.split("\n") if line.strip()]
    else:
        starts = (text.find("\n", len(text) * k // _SAMPLE_LINES) + 1 for k in range(_SAMPLE_LINES))
        lines = [text[start : start + 20_000].partition("\n")[0] for start in starts]
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    for prose in (r"[a-z]+ [a-z]+ [a-z]+ ", r"[a-z]{4}"):
        plainer = [line for line in lines if not re.search(prose, line)]
        lines = plainer if 2 * len(plainer) >= len(lines) else lines
    lines = lines[(len(lines) + 1) // 3 : len(lines) - len(lines) // 4]
    return lines[:: len(lines) // _SAMPLE_LINES + 1]


def _find_delimiter(sample: list[str], top: list[str]) -> str:
    """The delimiter under which the `sample` lines are numbers, below a header among `top`."""
    merits = {delimiter: _merit(delimiter, sample, top) for delimiter in "\t;,| "}
    # A comma may be a decimal mark, and a blank part of a name; tabs and semicolons are neither.
    return next((d for d in "\t;" if merits[d] > 0), max(",| ", key=merits.__getitem__))


def _merit(delimiter: str, sample: list[str], top: list[str]) -> float:
    """The cells' share of numbers, plus 1 for a header that fits; -1 if it splits nothing."""
    words = [line for line in top if not re.search(r"\d", line)]
    try:
        rows, headers = (
            [row for line in lines for _, row in _cells([line], delimiter)]
            for lines in (sample, words)
        )
    except csv.Error:
        return -1.0
    if 2 * sum(len(row) > 1 for row in rows) < max(len(rows), 1):
        return -1.0
    cells = [cell.strip() for row in rows for cell in row[:50] if cell.strip()]
    numbers = sum(_numbers.is_number(c) or bool(_PAIR.fullmatch(c.translate(_SHOW))) for c in cells)
    if delimiter == " ":
        # Any title has blanks, and commas that are left in the cells were the true delimiter.
        return (numbers - 2 * sum(c.endswith(",") or c.count(",") > 1 for c in cells)) / len(cells)
    headed = {len(row) for row in rows} <= {len(row) for row in headers}
    return numbers / max(len(cells), 1) + headed


def _workbook_rows(
    path: PathLike, content: bytes, sheet: str | None
) -> Iterator[tuple[int, list[str]]]:
    """Numbered rows of the named sheet, or of the only one that holds anything."""
    import openpyxl

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > MOST_BYTES
        ):
            raise FileError(
                f"{path}: unpacks to more than the limit of {MOST_BYTES >> 20} MiB; save it as CSV"
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {page.title: page for page in book.worksheets}
        for page in sheets.values():
            # A sheet's claim about its own size is not to be trusted.
            page.reset_dimensions()
        used = [name for name, page in sheets.items() if any(map(any, page.values))]
        if sheet not in sheets and (sheet is not None or len(used) > 1):
            raise FileError(f"{path}: has the sheets {used}; choose one with --sheet")
        rows = sheets[sheet or [*used, *sheets][0]].values
        for line, row in enumerate(rows, 1):
            yield line, [_cell_text(value) for value in row]
    except FileError:
        raise
    except Exception as error:
        raise FileError(
            f"{path}: is not a readable workbook ({error}); save it again as .xlsx or CSV"
        ) from None


def _cell_text(value: object) -> str:
    """A typed value as a cell that reads back exactly."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float):
        value = float(value)
        # With an exponent, 1.234 cannot be taken for a thousands separator.
        return (
            f"{value!r}e0"
            if "." in repr(value) and "e" not in repr(value) and not value.is_integer()
            else f"{value:.17g}"
        )
    return "" if value is None else str(value)


def is_parquet(content: bytes) -> bool:
    return content.startswith(_PARQUET_MAGIC) and b"\0" in content[:4096]


def parquet_frame(path: PathLike, content: bytes) -> "pd.DataFrame":
    try:
        import pyarrow.parquet as parquet  # type: ignore[import-untyped, import-not-found, unused-ignore]
    except ImportError:
        raise FileError(
            f"{path}: is a Parquet file, which needs pyarrow; run pip install pyarrow, or install "
            "the extra torch-oco[parquet]"
        ) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        require_size(path, file.metadata.num_rows * file.metadata.num_columns)
        frame: pd.DataFrame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (FileError, MemoryError):
        raise
    except Exception as error:
        raise FileError(f"{path}: the Parquet data is damaged ({error}); save it again") from None
    return frame


def frame_rows(frame: "pd.DataFrame") -> Iterator[tuple[int, list[str]]]:
    """The frame as a spreadsheet would hold it: the header in row 0, and any index on the left."""
    import pandas as pd

    indexed = not isinstance(frame.index, pd.RangeIndex)
    corner = [_cell_text(name) for name in frame.index.names] if indexed else []
    for level in range(frame.columns.nlevels):
        yield 0, [*corner, *map(_cell_text, frame.columns.get_level_values(level))]
    for line, (label, *values) in enumerate(frame.itertuples(name=None), 1):
        labels = label if isinstance(label, tuple) else (label,)
        yield line, [_cell_text(value) for value in (*labels[: len(corner)], *values)]
