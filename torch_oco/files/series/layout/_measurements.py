"""Which columns are measurements, and which are remarks, other times, ids or counts."""

import contextlib
from collections.abc import Sequence

import numpy as np

from torch_oco.files._source import FileError, listed
from torch_oco.files.series._table import Array, Column, Table
from torch_oco.files.series.layout import _words
from torch_oco.files.series.layout._clock import Clock
from torch_oco.files.series.layout._request import Request, matching
from torch_oco.files.series.layout._words import is_named

_BOOKKEEPING = (
    _words.COUNTER,
    _words.SERIES,
    _words.GROUP,
    _words.ORIGIN,
    _words.STEP,
    _words.WEEKDAY,
    _words.WINDOW,
)


def measurements(
    table: Table, columns: Sequence[Column], clock: Clock, request: Request
) -> list[Column]:
    """Those of `columns` that may be series. The rest are named in a note."""
    claimed = request.claimed(table)
    columns = [column for column in columns if not _is_padding(table, column, claimed)]
    times = [column for column in columns if column in clock.others]
    text = [c for c in columns if c.kind not in ("number", "empty") and c not in times + claimed]
    numeric = [column for column in columns if column not in times + text + claimed]
    targets = [
        c for c in claimed if c in matching(claimed, request.target or "") and c.kind == "number"
    ]
    counters = _counters(
        table, numeric, table.apart().numbers(targets[:1])[:, 0] if targets else None
    )
    if counters == numeric and len(claimed) == len(targets):
        # Something must be the data, so only a name can now mark a count.
        counters = [column for column in counters if is_named(column, _words.COUNTER)]
    kept = [column for column in columns if column not in times + text + counters]
    if not kept:
        # The text must then be numbers that are badly written, and reading them will say how.
        return text
    left = {"text": text, "other times": times, "ids or counts": counters}
    if parts := [f"{listed(c.label for c in own)} ({what})" for what, own in left.items() if own]:
        advice = "; --columns names the series" if counters else ""
        table.notes.append(f"Left out {' and '.join(parts)}{advice}.")
    if falling := [
        c
        for c in counters
        if clock.dates is None and len(table.lines) > 1 and (np.diff(_values(c)) < 0).all()
    ]:
        table.notes.append(
            f"{listed([falling[0].label])} counts down; if it is the time, name it with "
            "--date-column."
        )
    return kept


def _is_padding(table: Table, column: Column, claimed: list[Column]) -> bool:
    """Whether it is an index, or holds nothing. An unnamed first column numbers the rows."""
    if column.is_index or column.title or column in claimed:
        return column.is_index
    first = next(each for each in table.columns if not each.is_index)
    numbering = column is first and column.kind == "number" and any(c.title for c in table.columns)
    return numbering or column.kind == "empty"


def _counters(table: Table, columns: Sequence[Column], target: Array | None) -> list[Column]:
    """The columns of whole numbers that keep the books."""
    whole = [column for column in columns if column.integral]
    if not whole:
        return []
    if target is None:
        beside_decimals = any(column.kind == "number" and not column.whole for column in columns)
        return [column for column in whole if _counts_beside_prices(column, beside_decimals)]
    others = [column for column in columns if column.kind == "number" and not column.integral]
    with contextlib.suppress(FileError):
        # A column that cannot be read may yet be left out; if it is not, it is reported later.
        readings = table.apart().numbers(whole + others).T
        errors = [_distance(values, target) for values in readings]
        # A forecast is off by a few times the outcomes' spread or the best error, or by a little.
        level = _centre(target)
        near = max(2.5 * _distance(level, target), 5 * min(errors), 0.05 * abs(level))
        pairs = zip(whole, errors, strict=False)
        return [column for column, error in pairs if _counts_beside_forecasts(column, error > near)]
    return [column for column in whole if _counts_beside_forecasts(column, False)]


def _centre(values: Array) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else 0.0


def _counts_beside_forecasts(column: Column, far: bool) -> bool:
    """`far` says that the column is nowhere near the outcomes."""
    values = _values(column)
    if not any(is_named(column, pattern) for pattern in _BOOKKEEPING):
        few = 2 * len(np.unique(values)) <= len(values)
        return far and column.whole and len(values) >= 4 and (few or _is_orderly(values))
    # A forecaster of small counts may be called "lag" or "store", but hardly "id".
    doubtful = is_named(column, _words.HORIZON) or not is_named(column, _words.COUNTER)
    return far or not doubtful or _is_orderly(values) or is_named(column, _words.WEEKDAY)


def _counts_beside_prices(column: Column, beside_decimals: bool) -> bool:
    """With no outcomes to compare with, only a name or a long steady count gives one away."""
    values = _values(column)
    if any(is_named(column, pattern) for pattern in _BOOKKEEPING):
        ticker = column.title.isupper() and len(column.title) < 5 and column.title != "ID"
        return not ticker or _is_orderly(values)
    # Prices typed in by hand may well run 10, 11, 12, so it takes more rows to be sure of those.
    signs = beside_decimals + (values.min() in (0, 1))
    if not column.whole or len(values) < (30, 10, 4)[signs]:
        return False
    steps = np.diff(values)
    restarts = (values[1:] == values.min()) & (values[:-1] == values.max()) & (np.ptp(values) > 1)
    by_ones = np.mean(np.abs(steps) == 1) > 0.6
    return bool(by_ones and (((steps > 0) | restarts).all() or (steps < 0).all()))


def _is_orderly(values: Array) -> bool:
    """Whether the numbers stand still, climb, fall, or climb and start again."""
    steps = np.diff(values)
    restarts = (values[1:] == values.min()) & (values[:-1] == values.max())
    return bool(((steps >= 0) | restarts).all() or (steps <= 0).all())


def _values(column: Column) -> Array:
    assert column.plain is not None
    return column.plain


def _distance(values: Array | float, target: Array) -> float:
    misses = np.abs(values - target)
    return float(np.nanmean(misses)) if np.isfinite(misses).any() else np.inf
