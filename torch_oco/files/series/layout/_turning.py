"""Tables whose time runs along the header."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from torch_oco.files._source import listed
from torch_oco.files.cells import SEPARATOR
from torch_oco.files.dates import evident_dates, full_dates, is_date, ordinal
from torch_oco.files.series._table import Column, Table
from torch_oco.files.series.layout import _words
from torch_oco.files.series.layout._request import Request
from torch_oco.files.series.layout._words import is_named

_DIGITS = re.compile(r"\d{4,14}|\d\d?\.\d{4}")
_COUNTED = re.compile(r"(day|d|week|wk|w|month|quarter|q|year|period|t)[ _.-]?\d+", re.I)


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
    dated = [column for column in columns if _DIGITS.fullmatch(column.title)]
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
