"""What identifies a row: the columns that give its time, and the keys that name its series."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._cells import SEPARATOR
from torch_oco.files._dates import (
    DAY,
    DateError,
    Dates,
    bare,
    evident_dates,
    full_dates,
    in_one_direction,
    ordinal,
    possible_dates,
    read_dates,
    time_of_day,
)
from torch_oco.files._source import FileError, listed, quoted
from torch_oco.files.series import _words
from torch_oco.files.series._table import Array, Column, Table
from torch_oco.files.series._words import Request, is_named, named_column

_SAMPLE = 200
_DIGITS = re.compile(r"\d+([.,]\d+)?")
_WITHIN_A_DAY = ("hour", "time", "minute", "second", "period")
_MOST_CANDIDATES = 8
_MOST_KEYS = 3
# How surely a heading names a key.
_CERTAIN, _LIKELY, _POSSIBLE, _SILENT = range(4)


@dataclass(frozen=True)
class Clock:
    """The time of a table's rows.

    Attributes:
        columns: Those that together give each row's time. There may be none.
        dates: The rows' times as numbers, or None if the rows are taken in the order given.
        others: Further columns of dates or their parts, which are no series either.
        guessed: Whether it is a mere count, which may be something other than time.
        note: How the time was read, unless that is plain.
    """

    columns: list[Column]
    dates: Dates | None
    others: list[Column]
    guessed: bool = False
    note: str = ""

    def times(self) -> list[str]:
        return [" ".join(cells) for cells in zip(*(c.cells for c in self.columns), strict=True)]


def find_clock(table: Table, request: Request) -> Clock:
    claimed = request.claimed(table)
    free = [column for column in table.columns if column not in claimed]
    parts = {unit: column for column in free[::-1] if (unit := _unit(column))}
    dated = _dated([column for column in free if column not in parts.values()])
    timely = [*dated, *(c for c in free if c in parts.values() or c.kind == "time")]
    if list(request.date_column) == ["none"]:
        return Clock([], None, timely + [c for c in free if is_named(c, _words.TIME)])
    if request.date_column:
        columns = [named_column(table, name, "--date-column") for name in request.date_column]
    else:
        columns = _chosen(table, free, dated, parts)
    if not columns:
        columns = [column for column in free if _counts_time(column)][:1]
    others = [column for column in timely if column not in columns]
    if not columns:
        return Clock([], None, others)
    dates = _read(table, columns)
    certain = (
        request.date_column or dates.calendar or any(is_named(c, _words.TIME) for c in columns)
    )
    return Clock(columns, dates, others, not certain, _note(columns, dates))


def _unit(column: Column) -> str | None:
    """The part of a time that the column holds, such as the month."""
    if column.kind == "time":
        return "time"
    for unit, (pattern, greatest, _) in _words.UNITS.items():
        if is_named(column, pattern) and not is_named(column, _words.WEEKDAY):
            values = [ordinal(cell) for cell in column.distinct(_SAMPLE)]
            if values and all(value is not None and value <= greatest for value in values):
                return unit
    return None


def _dated(columns: Sequence[Column]) -> list[Column]:
    """The columns of dates, the likeliest to be the rows' own time first."""
    found = [column for column in columns if column.kind == "date"]
    spelled_out = bool(found)
    for column in columns:
        cells = column.distinct(_SAMPLE) if column.kind == "number" else []
        cells = [bare(cell) for cell in cells if not _numbers.is_missing(cell)]
        if not cells or not all(map(_DIGITS.fullmatch, cells)):
            continue
        timely = is_named(column, _words.TIMELY) or is_named(column, _words.ORIGIN)
        if (
            full_dates(cells)
            or (timely and possible_dates(cells))
            or (not spelled_out and evident_dates(cells))
        ):
            found.append(column)

    return sorted(found, key=_doubt) if len(found) > 1 else found


def _doubt(column: Column) -> tuple[bool, bool, int, bool]:
    """Why a column of dates may not be the rows' own time, the weightiest reason first."""
    dates = set(column.cells)
    return (
        len(dates) == 1 or "" in dates,
        is_named(column, _words.ORIGIN) or is_named(column, _words.ASIDE),
        -len(dates),
        not (column.is_index or is_named(column, _words.TIME)),
    )


def _chosen(
    table: Table, free: list[Column], dated: list[Column], parts: dict[str, Column]
) -> list[Column]:
    """A column of dates with any time of day, or else the parts of a date, the largest first."""
    finer = [parts[unit] for unit in _WITHIN_A_DAY if unit in parts]
    named = [c for c in free if _claims_time(c) and c not in (*parts.values(), *dated)]
    if dated and not (named and is_named(dated[0], _words.ORIGIN)):
        if not all(re.fullmatch(r"\d{4}", cell) for cell in dated[0].distinct(_SAMPLE)):
            return [dated[0], *finer] if len(dated[0].distinct()) < len(table.lines) else dated[:1]
        parts = {"year": dated[0], **parts}
    if named and "year" not in parts:
        return [named[0], *finer]
    if "week" in parts:
        # Weeks straddle months, so only one of the two can order the rows.
        spare = ("week",) if {"month", "day"} <= set(parts) else ("month", "quarter")
        parts = {unit: column for unit, column in parts.items() if unit not in spare}
    return [parts[unit] for unit in _words.UNITS if unit in parts]


def _claims_time(column: Column) -> bool:
    """Whether it is headed as the time. A ticker may be called DAY, and a forecaster "week"."""
    if not is_named(column, _words.TIME) or not any(map(str.isdigit, "".join(column.distinct(5)))):
        return False
    if column.kind != "number":
        return True
    values = column.plain
    return values is not None and (column.integral or in_one_direction(values))


def _counts_time(column: Column) -> bool:
    """Whether it is evenly spaced numbers, under a heading that hints at time."""
    if (values := column.plain) is None or np.isnan(values).any():
        return False
    # In capitals, T may be a ticker, so it must show more.
    stepped = column.whole and is_named(column, _words.STEP)
    sure = stepped and (
        not column.title.isupper() or (values[0] in (0, 1) and values[0] == values.min())
    )
    if not sure and not ((stepped or is_named(column, _words.TIMELY)) and in_one_direction(values)):
        return False
    steps = np.diff(np.unique(values))
    least = 2 if sure else 10 if stepped else 4
    return len(steps) >= least and bool(np.isclose(steps, steps.min()).mean() > 0.6)


def _read(table: Table, columns: list[Column]) -> Dates:
    first, *finer = columns
    unit = _unit(first)
    counted = unit not in (None, "year") or (first.kind == "text" and _counts(first))
    if counted and first.kind != "date":
        dates = Dates(_ordinals(table, first), False)
    else:
        cells = first.cells
        try:
            dates = read_dates(cells, table.form.date_order)
        except DateError as error:
            what = quoted(error.cell) if error.cell else "the empty cell"
            raise table.error(f"{what} {error}", cells.index(error.cell), first) from None
    stamps, size = dates.stamps, DAY if dates.calendar else 1.0
    for column in finer:
        values = _ordinals(table, column)
        # Each part takes the next decimal places. A time of day keeps its seconds.
        size /= DAY if column.kind == "time" else 10.0 ** max(2, len(str(int(values.max()))))
        stamps = stamps + size * values
    if unit and not dates.calendar:
        stamps = _unwrapped(table, stamps, DAY if first.kind == "time" else _words.UNITS[unit][2])
    exact = dates.calendar and all(column.kind == "time" for column in finer)
    return dates._replace(stamps=stamps, calendar=exact)


def _note(columns: list[Column], dates: Dates) -> str:
    first = columns[0]
    if len(columns) > 1:
        return f"Read {listed(column.label for column in columns)} together as the time."
    if dates.meaning and not re.match(r"\d+[-/.]\d+[-/.]\d+", first.distinct(1)[0]):
        return f"Read {quoted(first.label)} as the time ({dates.meaning})."
    plain = first.kind != "number" or is_named(first, _words.TIME)
    return "" if plain else f"Read {quoted(first.label)} as the time."


def _counts(column: Column) -> bool:
    """Whether the cells are such as Week 1, Week 2."""
    return all(ordinal(cell) is not None for cell in column.distinct())


def _ordinals(table: Table, column: Column) -> Array:
    cells, read = column.cells, time_of_day if column.kind == "time" else ordinal
    values = {cell: read(cell) for cell in dict.fromkeys(cells)}
    for cell, value in values.items():
        if value is None:
            problem = (
                f"{quoted(cell)} is not a time like the others; mend it, or pass --date-column"
            )
            raise table.error(problem, cells.index(cell), column)
    return np.array([values[cell] for cell in cells], dtype=np.float64)


def _unwrapped(table: Table, stamps: Array, cycle: float) -> Array:
    """Months with no year, or hours with no day, go on past the end of their cycle."""
    several = any(
        (is_named(c, _words.SERIES) or is_named(c, _words.GROUP))
        and 1 < len(c.distinct()) <= len(stamps) / 2
        for c in table.columns
    )
    if not cycle or several or np.ptp(stamps) >= cycle:
        return stamps
    unwrapped = np.unwrap(stamps, period=cycle)
    return unwrapped if in_one_direction(unwrapped) else stamps


def groups(columns: Sequence[Column], rows: int) -> NDArray[np.intp]:
    """For each row, the number of its combination of cells, in order of first appearance."""
    numbers: dict[tuple[str, ...], int] = {}
    cells = zip(*(column.cells for column in columns), strict=True) if columns else [()] * rows
    return np.array([numbers.setdefault(key, len(numbers)) for key in cells], dtype=np.intp)


def repeat(stamps: Array, keys: Sequence[Column]) -> tuple[int, int] | None:
    """Two rows that have the same time in the same series."""
    series = groups(keys, len(stamps))
    order = np.lexsort((stamps, series))
    same = np.flatnonzero((np.diff(stamps[order]) == 0) & (np.diff(series[order]) == 0))
    return (order[same[0]], order[same[0] + 1]) if len(same) else None


def repeat_error(
    table: Table, clock: Clock, keys: Sequence[Column], rows: tuple[int, int]
) -> FileError:
    first, second = rows
    whose = "".join(f" for {quoted(key.cells[second])}" for key in keys)
    side = "column" if table.turned else "row"
    problem = (
        f"{quoted(clock.times()[second])} is also in {side} {table.lines[first]}{whose}; keep one "
        f"{side} a date, or name what tells them apart with --date-column or --series-column"
    )
    return table.error(problem, second, clock.columns[0])


def find_keys(table: Table, clock: Clock, free: Sequence[Column], forecasts: bool) -> list[Column]:
    """The fewest columns that tell apart the rows of one time; none if there is one series."""
    rows = len(table.lines)
    origins = [c for c in (*clock.others, *free) if is_named(c, _words.ORIGIN) and c.kind != "text"]
    counts = {column: _labels(column) for column in free if column not in origins}
    candidates = [column for column, count in counts.items() if 1 < count < rows]
    candidates.sort(key=lambda column: (_telling(column), column.kind != "text"))
    if clock.dates is None:
        return [
            column
            for column in candidates
            if 2 * counts[column] <= rows
            and (_telling(column) <= _LIKELY or (forecasts and _in_equal_blocks(column)))
        ][:1]
    stamps = clock.dates.stamps
    certain = [column for column in candidates if _telling(column) == _CERTAIN][:1]
    if not repeat(stamps, certain):
        return certain

    # A remark that happens to differ on a repeated date is no key: a key's values recur in step.
    sharing = np.unique(stamps, return_counts=True)[1]
    most = min(rows / 2, 4 * sharing.max()) if 3 * sharing[sharing > 1].sum() >= rows else 0
    candidates = [
        column
        for column in candidates
        if _telling(column) < _SILENT
        or (counts[column] <= most and (column.kind == "text" or not clock.guessed))
    ]
    further = [column for column in candidates if column not in certain][:_MOST_CANDIDATES]
    for origin, size in itertools.product([None, *origins[:1]], range(_MOST_KEYS + 1)):
        for more in itertools.combinations(further, size):
            keys = [*certain, *more]
            if origin and not repeat(stamps, [*keys, origin]):
                keys.append(_horizon(stamps, groups([*keys, origin], rows)))
            if not repeat(stamps, keys):
                return keys
    return [column for column in candidates if _telling(column) < _SILENT][:1]


def spelled_alike(table: Table, key: Column, others: Sequence[Column], stamps: Array) -> Column:
    """The key with labels such as OAK and oak made one, unless that would repeat a time."""
    firsts: dict[str, str] = {}
    spellings = {
        label: firsts.setdefault(_words.folded(label).rstrip("."), label)
        for label in key.distinct()
    }
    if len(firsts) == len(spellings):
        return key
    merged = dataclasses.replace(
        key, content=SEPARATOR.join(spellings.get(cell, cell) for cell in key.cells)
    )
    if repeat(stamps, [*others, merged]):
        return key
    odd = next(label for label, first in spellings.items() if label != first)
    table.notes.append(f"Took labels such as {quoted(odd)} and {quoted(spellings[odd])} as one.")
    return merged


def _labels(column: Column) -> int:
    """How many labels the column holds, or 0 if it is not one label for each row."""
    labelling = (
        column.kind == "text" or column.whole or (column.integral and _telling(column) < _SILENT)
    )
    if not labelling or is_named(column, _words.WINDOW) or "" in (labels := set(column.cells)):
        return 0
    return len(labels)


def _telling(column: Column) -> int:
    patterns = {_CERTAIN: _words.SERIES, _LIKELY: _words.GROUP, _POSSIBLE: _words.VARIABLE}
    return next((rank for rank, pattern in patterns.items() if is_named(column, pattern)), _SILENT)


def _in_equal_blocks(column: Column) -> bool:
    """Whether each label has one long run of rows, and all runs are equally long."""
    lengths = [len(list(run)) for _, run in itertools.groupby(column.cells)]
    dated = any(ordinal(label) is not None and label.isalpha() for label in column.distinct())
    return (
        column.kind == "text"
        and not dated
        and len(lengths) == len(column.distinct())
        and min(lengths) == max(lengths) > 4
    )


def _horizon(stamps: Array, windows: NDArray[np.intp]) -> Column:
    """How many steps ahead each forecast is. Overlapping windows hold an outcome once a horizon."""
    order = np.lexsort((stamps, windows))
    steps = np.empty(len(order), dtype=int)
    steps[order] = np.arange(len(order)) - np.searchsorted(windows[order], windows[order]) + 1
    return Column(("steps ahead",), 0, SEPARATOR.join(f"{step} ahead" for step in steps))
