"""Series that have been read as numbers, and the two ways of setting them side by side."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_oco.files._source import FileError
from torch_oco.files.dates import DAY, Dates
from torch_oco.files.series._table import Array, Column
from torch_oco.files.series.layout._keys import groups

#: Columns are set side by side only up to this many cells, most of which may be empty.
_MOST_SPREAD = 100_000_000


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
        dates = self.dates
        if dates:
            offsets = np.broadcast_to(dates.offsets, len(self.times))[rows]
            dates = dates._replace(stamps=dates.stamps[rows], offsets=offsets)
        return dataclasses.replace(
            self,
            columns=[column.take(rows) for column in self.columns],
            keys=[column.take(rows) for column in self.keys],
            times=[self.times[row] for row in rows],
            lines=[self.lines[row] for row in rows],
            dates=dates,
        )


def spread(panel: Panel, keys: list[Column], shared: Sequence[Column] = ()) -> Panel:
    """A column for each value of `keys`. A `shared` column is the same for all, and stays one."""
    assert panel.dates is not None
    count, others = len(panel.times), [key for key in panel.keys if key not in keys]
    moments = np.c_[groups(others, count), panel.dates.stamps]
    _, firsts, rows = np.unique(moments, axis=0, return_index=True, return_inverse=True)
    rows, series = rows.ravel(), groups(keys, count)
    _require_room(panel.source, len(firsts), int(series.max()) + 1)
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
    stamps = [each.stamps for each in dates]
    days = [np.floor((each.stamps + each.offsets) / DAY) * DAY for each in dates]
    if dates[0].calendar and all(len(np.unique(each)) == len(each) for each in days):
        # Daily closes belong together, though each market has its own hour and time zone.
        stamps = days
    every, firsts = np.unique(np.concatenate(stamps), return_index=True)
    _require_room(source, len(every), sum(len(panel.columns) for panel in panels))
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


def _require_room(source: str, rows: int, columns: int) -> None:
    if rows * columns > _MOST_SPREAD:
        raise FileError(
            f"{source}: its {columns:,} series at {rows:,} different times are too many to set "
            "side "
            "by side; give them common dates"
        )
