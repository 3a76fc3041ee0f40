"""Which columns say what series a row belongs to."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._source import FileError, quoted
from torch_oco.files.cells import SEPARATOR
from torch_oco.files.dates import ordinal
from torch_oco.files.series._table import Array, Column, Table
from torch_oco.files.series.layout import _words
from torch_oco.files.series.layout._clock import Clock
from torch_oco.files.series.layout._words import is_named

_MOST_CANDIDATES = 8
_MOST_KEYS = 3
# How surely a heading names a key.
_CERTAIN, _LIKELY, _POSSIBLE, _SILENT = range(4)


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
