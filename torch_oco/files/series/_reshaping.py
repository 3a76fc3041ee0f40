"""Bringing a table to one row for each observation: transposing it, splitting it into its parts,
filling merged cells and dropping totals.
"""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from torch_oco.files import _numbers
from torch_oco.files._cells import SEPARATOR
from torch_oco.files._dates import evident_dates, full_dates, is_date, ordinal
from torch_oco.files._source import listed
from torch_oco.files.series import _words
from torch_oco.files.series._table import Column, Table, kind_of
from torch_oco.files.series._words import Request, is_named

_DATE_DIGITS = re.compile(r"\d{4,14}|\d\d?\.\d{4}")
_COUNTED = re.compile(r"(day|d|week|wk|w|month|quarter|q|year|period|t)[ _.-]?\d+", re.I)
# A total printed with fewer digits than its terms is still this close to their sum.
_ROUNDED_TOTAL = 2e-3


def with_time_down(table: Table, request: Request) -> Table:
    """The table with a row for each time, if it had a column for each."""
    numeric = [c for c in table.columns if c.kind in ("number", "empty") and not c.is_index]
    unit, timed = _timed(numeric)
    others = [column for column in table.columns if column not in timed]
    if len(timed) < 2 or 2 * len(timed) < len(numeric) or {*request.claimed(table)} & {*numeric}:
        return table
    if unit == "month" and any(is_named(column, _words.UNITS["year"][0]) for column in others):
        return _month_by_month(table, timed, [c for c in others if c.kind == "text" or c.integral])
    labels = [c for c in others if c.kind == "text"] or [c for c in others if c.integral]
    clocked = any(_is_clock(column, len(table.lines), unit) for column in others)
    if clocked or (unit != "date" and not any(column.kind == "text" for column in labels)):
        return table

    labels.sort(key=lambda column: not is_named(column, _words.SERIES))
    names = list(zip(*(column.cells for column in labels), strict=True)) or [("",)] * len(
        table.lines
    )
    if any(isinstance(column.content, str) for column in timed):
        rows = [SEPARATOR.join(cells) for cells in zip(*(c.cells for c in timed), strict=True)]
    else:
        rows = list(np.array([column.plain for column in timed]).T)
    columns = [Column((unit,), 0, SEPARATOR.join(column.title for column in timed))]
    columns += [Column(*parts) for parts in zip(names, table.lines, rows, strict=True)]
    table.notes.append("The time runs along the header, so each row was read as a series.")
    if unused := [
        column.label for column in others if column not in labels and not column.is_index
    ]:
        table.notes.append(f"Left out {listed(unused)} (no time).")
    return dataclasses.replace(table, columns=columns, lines=[c.place for c in timed], turned=True)


def _timed(columns: Sequence[Column]) -> tuple[str, list[Column]]:
    """What kind of time heads these columns, and those that it heads."""
    if len(dated := [column for column in columns if is_date(column.title)]) > 1:
        return "date", dated
    dated = [column for column in columns if _DATE_DIGITS.fullmatch(column.title)]
    titles = [column.title for column in dated]
    if len(dated) > 1 and (full_dates(titles) or evident_dates(titles)):
        return "date", dated
    months = [column for column in columns if column.title.isalpha() and ordinal(column.title)]
    counted = [column for column in columns if _COUNTED.fullmatch(column.title)]
    for unit, own in (("month", months), ("period", counted)):
        steps = np.diff([ordinal(column.title) or 0 for column in own]) % 12
        if len(own) > 3 and ((steps == 1).all() or (steps == 11).all()):
            return unit, own
    return "", []


def _is_clock(column: Column, rows: int, unit: str) -> bool:
    # The corner of a header of dates may say "Date", above the series' names.
    timely = is_named(column, _words.TIME) and (column.kind != "text" or unit != "date")
    dated = column.kind == "date" and not is_named(column, _words.ASIDE)
    return (timely or dated) and len(column.distinct()) == rows


def _month_by_month(table: Table, months: list[Column], labels: list[Column]) -> Table:
    """A row for each year and a column for each month, as a row for each month."""
    years = range(len(table.lines))
    rows = np.repeat(years, len(months)).tolist()
    values = (cell for cells in zip(*(c.cells for c in months), strict=True) for cell in cells)
    labels = [c for c in labels if c.kind == "text" or is_named(c, _words.UNITS["year"][0])]
    columns = [
        *(column.take(rows) for column in labels),
        Column(("month",), 0, SEPARATOR.join(c.title for _ in years for c in months)),
        Column(("value",), 0, SEPARATOR.join(values)),
    ]
    table.notes.append("The months run along the header, so they were read in turn, year by year.")
    return dataclasses.replace(table, columns=columns, lines=[table.lines[row] for row in rows])


def with_merged_cells_filled(table: Table) -> Table:
    """A label that a spreadsheet shows once for several rows, in each of those rows."""
    columns = list(table.columns)
    for place, (outer, inner) in enumerate(itertools.pairwise(table.columns)):
        if not (outer.is_index or _is_label(outer)):
            break
        cells = outer.cells
        if (
            cells[0]
            and 3 * cells.count("") >= len(cells)
            and (_is_label(inner) or inner.whole)
            and inner.cells[1]
        ):
            for row in range(1, len(cells)):
                cells[row] = cells[row] or cells[row - 1]
            columns[place] = dataclasses.replace(outer, content=SEPARATOR.join(cells))
            table.notes.append(f"Read a blank in {listed([outer.label])} as the cell above it.")
    return dataclasses.replace(table, columns=columns)


def _is_label(column: Column) -> bool:
    return column.kind in ("text", "date", "time") or _words.is_named(
        column, _words.UNITS["year"][0]
    )


def side_by_side(table: Table) -> list[Table]:
    """The table's parts, if each series has its own column of dates, as terminals export them."""
    columns = [
        column for column in table.columns if not (column.is_index and column.kind != "date")
    ]
    starts = [i for i, column in enumerate(columns) if column.kind == "date"]
    blocks = [columns[a:b] for a, b in itertools.pairwise([*starts, len(columns)])]
    if (
        len(blocks) < 2
        or starts[0]
        or len({len(block) for block in blocks}) > 1
        or len(blocks[0]) < 2
    ):
        return [table]
    if not all(_words.is_named(b[0], _words.TIMELY) or not b[0].title for b in blocks) or any(
        _words.is_named(b[0], _words.ORIGIN) or any(c.kind == "text" for c in b) for b in blocks
    ):
        return [table]
    table.notes.append(f"Matched the {len(blocks)} columns of dates with each other.")
    return [dataclasses.replace(table, columns=block) for block in blocks]


def without_summaries(table: Table) -> Table:
    """The table without its rows of totals and averages, and without rows that hold nothing."""
    count = len(table.lines)
    written = {c: c.cells for c in table.columns if c.plain is None}
    dates = next((cells for column, cells in written.items() if column.kind == "date"), None)
    found: dict[int, str] = {}
    for column, cells in written.items():
        summaries = {cell for cell in set(cells) if cell[:1].isalpha() or cell[-1:].isalpha()}
        if not (summaries := {c for c in summaries if _words.SUMMARY.fullmatch(_words.words(c))}):
            continue
        rows = [row for row, cell in enumerate(cells) if cell in summaries]
        if column.kind == "text":
            # A series may be called Total, but then its rows have dates, or there are many.
            last = range(count - len(summaries), count)
            rows = [
                row for row in rows if (kind_of(dates[row]) != "date" if dates else row in last)
            ]
        found |= {row: cells[row] for row in rows}
    if count - len(found) < 2:
        found = {}
    if not found and not (dates and kind_of(dates[-1]) == "date") and _ends_in_sums(table):
        found[count - 1] = "the sums of the others"
    if found:
        where = ", ".join(str(table.lines[row]) for row in sorted(found)[:8])
        side = "column" if table.turned else "row"
        table.notes.append(f"Left out {side} {where} ({listed(found.values(), 3)}), as a summary.")
    kept = [row for row in range(count) if row not in found]
    kept = _before_blank_end(table, kept, written)
    return table if len(kept) == count else table.take(kept)


def _before_blank_end(table: Table, rows: list[int], written: dict[Column, list[str]]) -> list[int]:
    """Without rows that have neither a number nor a date: padding, or a frame's footer."""
    empty = np.ones(len(table.lines), dtype=bool)
    for column in table.columns:
        if column.plain is not None and not column.is_index:
            empty &= np.isnan(column.plain)
    dated = [cells for column, cells in written.items() if column.kind == "date"]
    if not dated:
        return rows
    blank = {
        row
        for row in np.flatnonzero(empty).tolist()
        if all(kind_of(cells[row]) in ("empty", "text") for cells in written.values())
    }
    if words := [row for row in sorted(blank) if any(kind_of(c[row]) == "text" for c in dated)]:
        table.notes.append(
            f"Left out the text in row {table.lines[words[0]]}, which has no numbers."
        )
    return [row for row in rows if row not in blank] or rows


def _ends_in_sums(table: Table) -> bool:
    """Whether the last row adds up the others, in every column that is not a count."""
    agreeing = 0
    for column in table.columns:
        if column.kind != "number" or column.is_index or len(table.lines) < 5:
            continue
        values = column.plain
        if values is None:
            mark = table.form.decimal or _numbers.decimal_mark(column.cells, False)[0]
            values = np.array([_numbers.parse(cell, mark) for cell in column.cells], dtype=float)
        total = np.nansum(values[:-1])
        if total and abs(values[-1] - total) <= _ROUNDED_TOTAL * abs(total):
            agreeing += 1
        elif not (np.isnan(values[-1]) or column.whole):
            return False
    return agreeing >= 2
