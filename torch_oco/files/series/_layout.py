"""From a `Table` of cells to a `Panel` of numbers, with a column for each series, oldest first."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_oco.files._dates import DAY, Dates
from torch_oco.files._source import FileError, listed, quoted
from torch_oco.files.series import _words
from torch_oco.files.series._columns import choose, measurements
from torch_oco.files.series._index import (
    Clock,
    find_clock,
    find_keys,
    groups,
    repeat,
    repeat_error,
    spelled_alike,
)
from torch_oco.files.series._reshaping import (
    side_by_side,
    with_merged_cells_filled,
    with_time_down,
    without_summaries,
)
from torch_oco.files.series._table import Array, Column, Table
from torch_oco.files.series._words import Request, matching, named_column

#: Columns are set side by side only up to this many cells, most of which may be empty.
_MOST_SPREAD = 100_000_000
# What data sets write for a missing value, where no true value comes near.
_SENTINELS = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_REVERSED = "The newest row came first, so the order was reversed."


@dataclass(frozen=True)
class Panel:
    """Series over common rows.

    Attributes:
        source: Where it came from, for messages.
        columns: The series, as numbers.
        times: Each row's time as it was written, or its number.
        lines: Each row's place in the source.
        dates: The rows' times as numbers, if they are known.
        keys: The columns that say which history a row belongs to, if there are several.
        clock: What the columns of time are called.
        subject: What the whole table is about, if it says: its one ticker.
        reshaped: Whether a cell no longer stands at its row's line and its column's place.
        percent: Whether the cells were written with a percent sign.
    """

    source: str
    columns: list[Column]
    times: list[str]
    lines: list[int]
    dates: Dates | None
    keys: list[Column]
    clock: list[str]
    subject: str = ""
    reshaped: bool = False
    percent: bool = False

    @property
    def values(self) -> Array:
        return np.column_stack([column.content for column in self.columns])

    def take(self, rows: list[int]) -> "Panel":
        return dataclasses.replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            keys=[column.take(rows) for column in self.keys],
            times=[self.times[row] for row in rows],
            lines=[self.lines[row] for row in rows],
            dates=self.dates and self.dates.take(rows),
        )


def _spread(panel: Panel, keys: list[Column], shared: Sequence[Column] = ()) -> Panel:
    """A column for each value of `keys`. A `shared` column is the same for all, and stays one."""
    assert panel.dates is not None
    count, others = len(panel.times), [key for key in panel.keys if key not in keys]
    moments = np.c_[groups(others, count), panel.dates.stamps]
    _, firsts, rows = np.unique(moments, axis=0, return_index=True, return_inverse=True)
    rows, series = rows.ravel(), groups(keys, count)
    _require_fits(panel.source, len(firsts), int(series.max()) + 1)
    cells = [key.cells for key in keys]
    headings = [tuple(own[row] for own in cells) for row in np.unique(series, return_index=True)[1]]
    result = dataclasses.replace(panel, keys=others).take(firsts.tolist())
    columns = []
    for column, narrowed in zip(panel.columns, result.columns, strict=True):
        if column in shared:
            columns.append(narrowed)
            continue
        wide = np.full((len(headings), len(firsts)), np.nan)
        wide[series, rows] = column.content
        columns += [Column(h, column.place, v) for h, v in zip(headings, wide, strict=True)]
    return dataclasses.replace(result, columns=columns, reshaped=True)


def joined(panels: Sequence[Panel], source: str) -> Panel:
    """The panels' series side by side, with a row for each time that any of them has."""
    dates = [_dates_to_match(panel, panels) for panel in panels]
    stamps = _by_day(dates) or [each.stamps for each in dates]
    every, firsts = np.unique(np.concatenate(stamps), return_index=True)
    _require_fits(source, len(every), sum(len(panel.columns) for panel in panels))
    columns: list[Column] = []
    for panel, own in zip(panels, stamps, strict=True):
        wide = np.full((len(panel.columns), len(every)), np.nan)
        wide[:, np.searchsorted(every, own)] = panel.values.T
        columns += [
            dataclasses.replace(c, content=v) for c, v in zip(panel.columns, wide, strict=True)
        ]
    times = [time for panel in panels for time in panel.times]
    return Panel(
        source,
        columns,
        [times[first] for first in firsts],
        list(range(1, len(every) + 1)),
        Dates(every, dates[0].calendar),
        [],
        panels[0].clock,
        reshaped=True,
        percent=panels[0].percent,
    )


def _by_day(dates: Sequence[Dates]) -> list[Array] | None:
    """Each series' days, if none has two values on a day.

    Daily prices belong together, though each market has its own hour and time zone. Days are cut at
    midnight, or at noon if that leaves fewer: in UTC, an eastern midnight falls on the day before.
    """
    daily = all((np.diff(each.stamps) > 0.9 * DAY).all() for each in dates)
    options = [
        [np.floor((each.stamps + each.offsets + shift) / DAY) * DAY for each in dates]
        for shift in (0, DAY / 2)[: 1 + daily]
        if dates[0].calendar
    ]
    options = [days for days in options if all(len(np.unique(own)) == len(own) for own in days)]
    return min(options, key=lambda days: len(np.unique(np.concatenate(days))), default=None)


def _one_row_a_day(table: Table, panel: Panel) -> Panel:
    """The panel with the rows of a day joined, if they only differ in which series they fill."""
    known = ~np.isnan(panel.values)
    if panel.keys or panel.dates is None or not known.any(0).all() or known.all(0).any():
        return panel
    days = _by_day([panel.dates.take(own) for own in known.T])
    if days is None or len(np.unique(np.concatenate(days))) == known.any(1).sum():
        return panel
    table.notes.append("Joined the rows of the same day, which differ in their hour or time zone.")
    singles = (dataclasses.replace(panel, columns=[column]) for column in panel.columns)
    rows = (np.flatnonzero(own).tolist() for own in known.T)
    return joined(
        [single.take(own) for single, own in zip(singles, rows, strict=True)], panel.source
    )


def _dates_to_match(panel: Panel, panels: Sequence[Panel]) -> Dates:
    if panel.dates is None:
        problem = "has no dates to match with the others'; name their column with --date-column"
    elif panel.keys:
        problem = "holds several columns for each series; name the price with --columns"
    elif panel.dates.doubtful and not all(p.dates and p.dates.doubtful for p in panels):
        problem = "may have the day or the month first; pass --date-order dmy or --date-order mdy"
    elif not panel.dates.calendar and any(p.dates and p.dates.calendar for p in panels):
        problem = (
            "has times that cannot be matched with the others' dates; write them as 2024-01-31"
        )
    elif panel.percent and not all(p.percent for p in panels):
        problem = "has percent signs where the others have none; write them all alike"
    else:
        return panel.dates
    raise FileError(f"{panel.source}: {problem}")


def _require_fits(source: str, rows: int, columns: int) -> None:
    if rows * columns > _MOST_SPREAD:
        raise FileError(
            f"{source}: its {columns:,} series at {rows:,} different times are too many to set "
            "side by side; give them common dates"
        )


def lay_out(table: Table, request: Request) -> Panel:
    """The table's series, oldest first. What is concluded on the way is added to its notes."""
    parts = [table] if request.date_column else side_by_side(with_time_down(table, request))
    if len(parts) == 1:
        return _panel(with_merged_cells_filled(without_summaries(parts[0])), request)
    panels = [_panel(without_summaries(part), request) for part in parts]
    panel = joined(panels, table.source)
    return dataclasses.replace(panel, columns=choose(table, panel.columns, request))


def _panel(table: Table, request: Request) -> Panel:
    request = _with_outcomes(table, request)
    clock, keys = _clock_and_keys(table, request)
    rest = [column for column in table.columns if column not in (*clock.columns, *keys)]
    if clock.dates:
        stamps = clock.dates.stamps
        keys = [
            spelled_alike(table, key, [k for k in keys if k is not key], stamps) for key in keys
        ]
    columns = choose(table, measurements(table, rest, clock, request), request, bool(keys))
    if not columns:
        raise table.error(
            "has no column of numbers; pass --delimiter if its columns were misjudged"
        )
    values = _without_sentinels(table, table.numbers(columns))
    index = next((column.cells for column in table.columns if column.is_index), None)
    tickers = [
        c.distinct(2) for c in rest if c.kind == "text" and _words.is_named(c, _words.SERIES)
    ]
    panel = Panel(
        table.source,
        [Column(c.heading, c.place, own) for c, own in zip(columns, values.T, strict=True)],
        clock.times() or index or [str(row + 1) for row in range(len(values))],
        table.lines,
        clock.dates,
        keys,
        [column.label for column in clock.columns],
        subject=tickers[0][0] if tickers and len(tickers[0]) == 1 else "",
        reshaped=table.turned,
        percent=any(isinstance(c.content, str) and "%" in c.content for c in columns),
    )
    panel = _one_row_a_day(table, _widened(table, _in_order(table, panel), request))
    if panel.dates and not clock.guessed and (rows := repeat(panel.dates.stamps, panel.keys)):
        raise repeat_error(table, clock, keys, repeat(stamps, keys) or rows)
    if panel.keys:
        count = groups(panel.keys, len(panel.times)).max() + 1
        table.notes.append(
            f"Kept apart the {count} histories in {listed(k.label for k in panel.keys)}."
        )
    return panel


def _with_outcomes(table: Table, request: Request) -> Request:
    """A table with a column such as "actual" beside other amounts holds forecasts, not quotes."""
    if request.target or request.columns:
        return request
    outcomes = [
        c for c in table.columns if _words.OUTCOME.fullmatch(c.title) and c.kind == "number"
    ]
    amounts = [c for c in table.columns if c.kind == "number" and not c.whole and c not in outcomes]
    if not outcomes or not amounts or any(_words.price_rank(c.title) in (0, 1) for c in amounts):
        return request
    return dataclasses.replace(request, target=outcomes[0].title)


def _clock_and_keys(table: Table, request: Request) -> tuple[Clock, list[Column]]:
    given = [named_column(table, name, "--series-column") for name in request.series_column]
    others = [column for column in table.columns if column not in given]
    clock = find_clock(dataclasses.replace(table, columns=others), request)
    taken = (*clock.columns, *clock.others, *request.claimed(table))
    free, forecasts = [column for column in others if column not in taken], bool(request.target)
    keys = given or find_keys(table, clock, free, forecasts)
    if clock.dates and (rows := repeat(clock.dates.stamps, keys)):
        if clock.guessed:
            clock = Clock([], None, clock.others + clock.columns)
            keys = given or find_keys(table, clock, free, forecasts)
        elif keys or not any("" in (column.cells[row] for row in rows) for column in free):
            # Only rows that fill each other's blanks may yet be joined.
            raise repeat_error(table, clock, keys, rows)
    table.notes.extend(filter(None, [clock.note]))
    return clock, keys


def _without_sentinels(table: Table, values: Array) -> Array:
    marked = np.isin(values, _SENTINELS)
    if marked.any() and not (values[~marked] < 0.9 * values[marked].max()).any():
        marks = " and ".join(f"{mark:g}" for mark in np.unique(values[marked]))
        table.notes.append(f"Read {marks} as missing.")
        values[marked] = np.nan
    return values


def _in_order(table: Table, panel: Panel) -> Panel:
    """Each history in one piece, oldest first."""
    series = groups(panel.keys, len(panel.times))
    order = np.argsort(series, kind="stable")
    if panel.dates:
        steps = np.diff(panel.dates.stamps[order])[np.diff(series[order]) == 0]
        if (steps < 0).any():
            table.notes.append("The rows were sorted by date." if (steps > 0).any() else _REVERSED)
            order = np.lexsort((panel.dates.stamps, series))
    return panel if (np.diff(order) > 0).all() else panel.take(order.tolist())


def _widened(table: Table, panel: Panel, request: Request) -> Panel:
    """The panel with a column for each asset or forecaster that had rows of its own."""
    shared = matching(panel.columns, request.target) if request.target else []
    own = [column for column in panel.columns if column not in shared]
    if panel.dates is None or len(own) != 1:
        return panel
    if shared:
        keys = [key for key in panel.keys if _shares_outcomes(panel, key, shared[0])][:1]
    elif request.target:
        target = _words.folded(request.target)
        keys = [key for key in panel.keys if target in map(_words.folded, key.distinct())][:1]
    else:
        keys = panel.keys
    if not keys:
        return panel
    each = " and ".join(quoted(key.label) for key in keys)
    table.notes.append(f"Made a series of {quoted(own[0].label)} for each {each}.")
    panel = _spread(panel, keys, shared)
    # The keys' cells are now headings, among which there may be fields, or names asked for.
    return dataclasses.replace(panel, columns=choose(table, panel.columns, request))


def _shares_outcomes(panel: Panel, key: Column, target: Column) -> bool:
    """Whether `key` names forecasters: the rows that differ only in it have the same outcome."""
    assert panel.dates is not None
    if _words.is_named(key, _words.HORIZON):
        return False
    series = groups([other for other in panel.keys if other is not key], len(panel.times))
    order = np.lexsort((panel.dates.stamps, series))
    same = (np.diff(panel.dates.stamps[order]) == 0) & (np.diff(series[order]) == 0)
    steps = np.diff(np.asarray(target.content)[order])[same]
    return bool((steps == 0).any() and not (np.abs(steps) > 0).any())
