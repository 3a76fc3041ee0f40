"""Bringing a table to one row for each observation: turning it, parting it, dropping its totals."""

import dataclasses
import itertools
import re

import numpy as np

from torch_oco.files import _numbers
from torch_oco.files._source import listed
from torch_oco.files.cells import SEPARATOR
from torch_oco.files.dates import evident_dates, full_dates, is_date
from torch_oco.files.series._table import Column, Table, kind_of
from torch_oco.files.series.layout import _words

# A total printed with fewer digits than its terms is still this close to their sum.
_ROUNDED_TOTAL = 2e-3


def with_time_down(table: Table) -> Table:
    """The table turned, if its dates run along the header."""
    numeric = [c for c in table.columns if c.kind in ("number", "empty") and not c.is_index]
    dated = [column for column in numeric if is_date(column.title)]
    if len(dated) < 2:
        dated = [
            column for column in numeric if re.fullmatch(r"\d{4,14}|\d\d?\.\d{4}", column.title)
        ]
        titles = [column.title for column in dated]
        if len(dated) < 2 or not (full_dates(titles) or evident_dates(titles)):
            return table
    others = [column for column in table.columns if column not in dated]
    if 2 * len(dated) < len(numeric) or any(
        _is_clock(column, len(table.lines)) for column in others
    ):
        return table
    labels = [c for c in others if c.kind == "text"] or [c for c in others if c.integral]
    labels.sort(key=lambda column: not _words.is_named(column, _words.SERIES))
    names = list(zip(*(column.cells for column in labels), strict=True)) or [("",)] * len(
        table.lines
    )
    columns = [Column(("date",), 0, SEPARATOR.join(column.title for column in dated))]
    if any(isinstance(column.content, str) for column in dated):
        rows = [SEPARATOR.join(cells) for cells in zip(*(c.cells for c in dated), strict=True)]
    else:
        rows = list(np.array([column.plain for column in dated]).T)
    columns += [Column(*parts) for parts in zip(names, table.lines, rows, strict=True)]
    table.notes.append("The dates run along the header, so each row was read as a series.")
    if unused := [c.label for c in others if c not in labels and not c.is_index]:
        table.notes.append(f"Left out {listed(unused)}, as no date.")
    return dataclasses.replace(table, columns=columns, lines=[c.place for c in dated], turned=True)


def _is_clock(column: Column, rows: int) -> bool:
    timely = _words.is_named(column, _words.TIME) and column.kind != "text"
    return (
        timely or (column.kind == "date" and not _words.is_named(column, _words.ASIDE))
    ) and len(column.distinct()) == rows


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
