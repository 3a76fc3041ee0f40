"""From a file's rows or a data frame to a `Table`: finding its data, and the header above it."""

import dataclasses
import itertools
import re
import statistics
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_oco.files._cells import FAULT, SEPARATOR, Grid, Row, frame_rows, is_prose
from torch_oco.files._source import FileError, FileFormat, quoted
from torch_oco.files.series._table import Column, Kind, Table, kind_of, kind_of_all

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE = 12
_ROWS_AT_ONCE = 256
_DEEPEST_HEADER = 20
_RULE = re.compile(r"[-–—=\x00]+")
_DECIMAL = re.compile(r"\d[.,]\d")
_YEAR_ONWARD = re.compile(r"(19|20)\d\d(\d\d){0,2}")
# Rows of a header whose cells may well be numbers.
_NAMING_ROW = re.compile(r"tickers?|symbols?|.*\b(code|id|multiplier|decimals|number)s?", re.I)
_TIME_CORNER = re.compile(r"date|time|period|datetime|month|year", re.I)
# A cell that starts as a number or a date does, and has no word in it.
_VALUE = re.compile(r"(?:^|\x00)[-+−($€£¥ ]{0,3}\.?\d(?:[^\x00A-Za-z]|[eTZ](?![a-z]))*(?:\x00|$)")
_LONGEST_PREAMBLE = 20
_MANY = 1000
# What pandas calls a column that had no name.
_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?")


def find_table(grid: Grid) -> Table:
    """The file's first table."""
    above, body = _find_body(grid)
    if grid.delimiter == " ":
        # Between blanks, a comment has as many cells as it has words.
        above = [row for row in above if row.cell(0) != "#"]
    sample = body[len(body) > 1 :: len(body) // _SAMPLE + 1]
    width = statistics.mode(row.width for row in sample)
    cells = [row.cells for row in sample if row.width == width]
    kinds = [kind_of_all(column) for column in zip(*cells, strict=True)]
    headed = bool(above) and _names_columns(above[-1], kinds)
    for _ in range(_DEEPEST_HEADER):
        if body and _is_heading(body[0], kinds, headed):
            above.append(body.pop(0))
            headed = True
    while len(body) > 1 and _RULE.fullmatch(body[0].packed):
        # A row of dashes only rules the header off.
        del body[0]
    if not body or not (above or len(body) > 1 or "number" in kinds):
        raise grid.error("has a header but no rows; add the data")

    rows = _header_rows(grid, above, kinds)
    if rows and (rows[0].extent > width or rows[0].width < width > max(r.extent for r in sample)):
        width = rows[0].width
    grid.require_width(body, width)
    levels = _levels([_aligned(row, width)[:width] for row in rows], kinds)
    headings = list(zip(*levels, strict=True)) or [("",)] * width
    parts = zip(headings, itertools.count(1), _by_column(body, width))
    columns = [Column(*part) for part in parts if any(part[0]) or part[2].strip(SEPARATOR)]
    lines = [row.line for row in body]
    return Table(str(grid.path), columns, lines, grid.form, grid.notes, grid.delimiter == ";")


def _is_heading(row: Row, kinds: Sequence[Kind], headed: bool) -> bool:
    """Whether a row at the top of the data names columns, though it may hold numbers."""
    cells = _aligned(row, len(kinds))
    own = [kind_of(cell) for cell in cells]
    pairs = list(zip(own, kinds, strict=False))
    if ("date", "date") in pairs or ("time", "time") in pairs:
        return False
    numbers = [cell for cell, kind in zip(cells, own, strict=True) if kind == "number"]
    names = [
        cells[i] for i, (a, b) in enumerate(pairs) if a in ("text", "date") and b not in (a, "text")
    ]
    if headed:
        return bool(names) and (not numbers or bool(_NAMING_ROW.fullmatch(cells[0])))
    if any(map(_DECIMAL.search, numbers)):
        return ("text", "date") in pairs and not any(map(str.isdigit, names[0]))
    return bool(names) or _numbers_are_names(list(filter(None, cells)), numbers, pairs[0])


def _numbers_are_names(cells: list[str], numbers: list[str], corner: tuple[Kind, Kind]) -> bool:
    """Whether whole numbers count the columns, stand beside an empty corner, or are years."""
    counts = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    if (len(cells) > 1 or corner[0] == "empty") and cells in counts:
        return True
    if corner in (("empty", "date"), ("empty", "text")):
        return True
    years = len(numbers) > 2 and all(map(_YEAR_ONWARD.fullmatch, numbers))
    return years and corner[0] == "text" and sorted(numbers) in (numbers, numbers[::-1])


def _header_rows(grid: Grid, above: list[Row], kinds: Sequence[Kind]) -> list[Row]:
    """The rows of names that stand right above the data."""
    if not above:
        return []
    width, last = len(kinds), above[-1]
    filled = sum(map(bool, last.cells))
    if (is_prose(last) and filled < max(width - 1, 2) and width > 1) or (
        last.packed.startswith("#") and last.width != width
    ):
        return []
    if last.width < width - 1:
        if filled == 1:
            return []
        raise grid.error(
            f"{quoted(last.cell(0))} starts a header of {last.width} cells above rows of {width}; "
            f"mend it, or pass --skip-rows {last.line} if it is a title",
            last,
        )
    rows = [last]
    for row in above[-2:-_DEEPEST_HEADER:-1]:
        if not _stands_over(row, rows[0], grid.delimiter):
            break
        rows.insert(0, row)
    if len(rows) > 1:
        grid.notes.append(f"Read rows {rows[0].line} to {last.line} as one header.")
    elif last.extent == 1 and kinds.count("number") > 1:
        return []
    return rows


def _stands_over(row: Row, lower: Row, delimiter: str) -> bool:
    """Whether `row` is a further row of the header, and not a title."""
    own, names = (list(filter(None, each.cells)) for each in (row, lower))
    if row.width != lower.width or row.extent == 1:
        return False
    # Names that repeat need a row above them, and so does pandas' row with the index's name alone.
    if len(set(names)) < len(names) or len(names) == 1:
        return True
    # Between blanks, any title may happen to have a word for each column.
    return delimiter != " " and len(own) >= max(len(names) - 1, 2) and row.line >= lower.line - 1


def _levels(rows: list[list[str]], kinds: Sequence[Kind]) -> list[list[str]]:
    """The header's rows with a name over every column, the most telling row first."""
    if len(rows) < 2:
        return rows
    if not any(cell for cell, kind in zip(rows[-1], kinds, strict=False) if kind == "number"):
        # The last row names the index. The cells above those names label the header's own rows.
        for place, name in enumerate(rows.pop()):
            for depth, row in enumerate(rows if name else ()):
                row[place] = "" if depth else name
    lowest = list(filter(None, rows[-1]))
    if len(set(lowest)) < len(lowest):
        # A merged cell has its text in the first of its columns only.
        for row in rows[:-1]:
            # The corner labels the row, unless the first column's name recurs as well.
            left = row[0] if rows[-1].count(rows[-1][0]) > 1 and rows[-1][0] else ""
            for place in range(1, len(row)):
                left = row[place] or left
                row[place] = left if rows[-1][place] else row[place]
    return sorted(rows, key=lambda row: not _TIME_CORNER.fullmatch(row[0]))


def _by_column(rows: Sequence[Row], width: int) -> list[str]:
    """Each column's cells, packed. Only a few rows are unpacked at a time."""
    parts: list[list[str]] = [[] for _ in range(width)]
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        columns = zip(*(row.cells for row in rows[start : start + _ROWS_AT_ONCE]), strict=False)
        for part, cells in zip(parts, columns, strict=False):
            part.append(SEPARATOR.join(cells))
    return [SEPARATOR.join(part) for part in parts]


def _find_body(grid: Grid) -> tuple[list[Row], list[Row]]:
    """The rows above the first table's data, and that data. Names may still lead the data."""
    above, body = _first_table(grid)
    usual, start, end = _usual(body), 0, len(body)
    while body[start] is not usual and _is_remark(body[start], usual):
        start += 1
    while body[end - 1] is not usual and _is_remark(body[end - 1], usual):
        end -= 1
    if end < len(body):
        grid.notes.append(f"Left out the text below the table, from row {body[end].line}.")
    return above + body[:start], body[start:end]


def _aligned(row: Row, width: int) -> list[str]:
    """A header's cells. It may leave out the corner above the row labels."""
    return [""] * (row.width == width - 1) + row.cells


def _names_columns(row: Row, kinds: Sequence[Kind]) -> bool:
    """Whether the row has names above most of the numbers."""
    cells = _aligned(row, len(kinds))
    if len(cells) < len(kinds) or any(cells[len(kinds) :]):
        return False
    over = [cell for cell, kind in zip(cells, kinds, strict=False) if kind == "number"]
    if 2 * sum(map(bool, over)) < len(over) or not {"text", "date"} & set(map(kind_of, over)):
        return False
    # A single cell is a title, unless there is only one column to name.
    return sum(map(bool, cells)) > 1 or sum(kind != "empty" for kind in kinds) <= 1 + (not cells[0])


def _has_values(row: Row) -> bool:
    return _VALUE.search(row.packed) is not None


def _usual(rows: Sequence[Row]) -> Row:
    """A row from the middle of the data."""
    data = [row for row in rows[:: len(rows) // _MANY + 1] if _has_values(row)] or rows
    return data[len(data) // 2]


def _first_table(grid: Grid) -> tuple[list[Row], list[Row]]:
    """The rows before the first sizeable run of data, and that run with what trails it."""
    rows = grid.rows
    starts = [0, *(i + 1 for i in range(len(rows) - 1) if _starts_table(rows, i))]
    ends = [*(start - 1 for start in starts[1:]), len(rows)]
    runs = [rows[start:end] for start, end in zip(starts, ends, strict=True)]
    sizes = [_size(run) for run in runs]
    first = next(i for i, size in enumerate(sizes) if runs[i] and 2 * size >= max(sizes))
    above, body = rows[: starts[first]], runs[first]
    if any(size > 2 for size in sizes[:first]):
        grid.notes.append(f"Left out what stands above the header in row {above[-1].line}.")
    for start, run in zip(starts[first + 1 :], runs[first + 1 :], strict=True):
        header = rows[start - 1]
        repeated = bool(above) and header.packed == above[-1].packed
        if not (repeated and _has_values(body[-1]) and _shape(run[0]) == _shape(body[-1])):
            grid.notes.append(
                f"Left out another table, from row {header.line}; --skip-rows {header.line - 1} "
                "reads that one."
            )
            break
        grid.notes.append(f"Left out the header repeated in row {header.line}.")
        body += run
    return above, body


def _starts_table(rows: Sequence[Row], index: int) -> bool:
    """Whether this row is a header, and not data, a fault in the data, or a row of blanks."""
    row, after = rows[index : index + 2]
    if _has_values(row) or not _has_values(after) or any(map(FAULT.fullmatch, row.cells)):
        return False
    if not _names_columns(row, [kind_of(cell) for cell in after.cells]):
        return False
    if kind_of(row.cell(0)) == "date":
        return False
    if index == 0 or not _has_values(before := rows[index - 1]) or before.line < row.line - 1:
        return True
    earlier = rows[: min(index, _LONGEST_PREAMBLE)]
    return _shape(before) != _shape(after) or any(row.packed == each.packed for each in earlier)


def _size(run: Sequence[Row]) -> int:
    """About how many values a run of rows holds."""
    if not run or is_prose(usual := _usual(run)):
        return 0
    rows = len(run) if len(run) > _MANY else sum(map(_has_values, run))
    return rows * sum(kind_of(cell) != "text" for cell in usual.cells if cell)


def _shape(row: Row) -> tuple[int, str]:
    """Enough of a row to tell 202105 in one table from 2021 in the next."""
    first = row.cell(0)
    return row.width, str(len(first)) if first.isdigit() and len(first) > 3 else kind_of(first)


def _is_remark(row: Row, usual: Row) -> bool:
    """Whether a row at either end is words about the data, judged beside a row of it."""
    own, wanted = ([kind_of(cell) for cell in each.cells] for each in (row, usual))
    place = next(i for i, cell in enumerate(row.cells) if cell)
    if own[place] != "text" or FAULT.fullmatch(row.cell(place)):
        return False
    if row.width == usual.width and ("date", "date") in zip(own, wanted, strict=True):
        return False
    sparse = own.count("empty") - len(own) > wanted.count("empty") - len(wanted)
    out_of_place = row.width != usual.width or wanted[place] != "text"
    title = row.line < usual.line and row.extent == 1
    if title or is_prose(row):
        return sparse or out_of_place
    # A full row of words above the data is its header, which is read later.
    wordy = 2 * own.count("number") < wanted.count("number") and len(wanted) > 1
    return wordy and out_of_place and (sparse or row.line > usual.line)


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
