"""A table's header, which may take several rows, and its columns."""

import itertools
import re
import statistics
from collections.abc import Sequence

from torch_oco.files._source import quoted
from torch_oco.files.cells import SEPARATOR, Grid, Row, is_prose
from torch_oco.files.series._body import aligned, find_body, names_columns
from torch_oco.files.series._table import Column, Kind, Table, kind_of, kind_of_all

_SAMPLE = 12
_ROWS_AT_ONCE = 256
_DEEPEST_HEADER = 20
_RULE = re.compile(r"[-–—=\x00]+")
_DECIMAL = re.compile(r"\d[.,]\d")
_YEAR_ONWARD = re.compile(r"(19|20)\d\d(\d\d){0,2}")
# Rows of a header whose cells may well be numbers.
_NAMING_ROW = re.compile(r"tickers?|symbols?|.*\b(code|id|multiplier|decimals|number)s?", re.I)
_TIME_CORNER = re.compile(r"date|time|period|datetime|month|year", re.I)


def find_table(grid: Grid) -> Table:
    """The file's first table."""
    above, body = find_body(grid)
    if grid.delimiter == " ":
        # Between blanks, a comment has as many cells as it has words.
        above = [row for row in above if row.cell(0) != "#"]
    sample = body[len(body) > 1 :: len(body) // _SAMPLE + 1]
    width = statistics.mode(row.width for row in sample)
    cells = [row.cells for row in sample if row.width == width]
    kinds = [kind_of_all(column) for column in zip(*cells, strict=True)]
    headed = bool(above) and names_columns(above[-1], kinds)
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
    levels = _levels([aligned(row, width)[:width] for row in rows], kinds)
    headings = list(zip(*levels, strict=True)) or [("",)] * width
    parts = zip(headings, itertools.count(1), _by_column(body, width))
    columns = [Column(*part) for part in parts if any(part[0]) or part[2].strip(SEPARATOR)]
    lines = [row.line for row in body]
    return Table(str(grid.path), columns, lines, grid.form, grid.notes, grid.delimiter == ";")


def _is_heading(row: Row, kinds: Sequence[Kind], headed: bool) -> bool:
    """Whether a row at the top of the data names columns, though it may hold numbers."""
    cells = aligned(row, len(kinds))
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
