"""Which of a file's rows are its table's data, among titles, footers and further tables."""

import re
from collections.abc import Sequence

from torch_oco.files.cells import FAULT, Grid, Row, is_prose
from torch_oco.files.series._table import Kind, kind_of

# A cell that starts as a number or a date does, and has no word in it.
_VALUE = re.compile(r"(?:^|\x00)[-+−($€£¥ ]{0,3}\.?\d(?:[^\x00A-Za-z]|[eTZ](?![a-z]))*(?:\x00|$)")
_LONGEST_PREAMBLE = 20
_MANY = 1000


def find_body(grid: Grid) -> tuple[list[Row], list[Row]]:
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


def aligned(row: Row, width: int) -> list[str]:
    """A header's cells. It may leave out the corner above the row labels."""
    return [""] * (row.width == width - 1) + row.cells


def names_columns(row: Row, kinds: Sequence[Kind]) -> bool:
    """Whether the row has names above most of the numbers."""
    cells = aligned(row, len(kinds))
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
    if not names_columns(row, [kind_of(cell) for cell in after.cells]):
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
