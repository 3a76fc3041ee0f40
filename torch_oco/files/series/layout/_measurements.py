"""Which columns are measurements, and which are remarks, other times, ids or counts."""

import re
from collections.abc import Sequence

import numpy as np

from torch_oco.files._source import FileError, listed
from torch_oco.files.series._table import Array, Column, Table
from torch_oco.files.series.layout import _words
from torch_oco.files.series.layout._clock import Clock
from torch_oco.files.series.layout._request import Request, matching
from torch_oco.files.series.layout._words import is_named

_INTERVAL_END = re.compile(r"(.+?)[-_. ](lo|hi|lower|upper)([-_. ]?\d+%?)?", re.I)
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
    target = next(
        (c for c in claimed if c in matching(claimed, request.target or "") and c.kind == "number"),
        None,
    )
    far = _far_from(table, target, numeric) if target else []
    counters = [column for column in numeric if _is_counter(table, column, target, column in far)]
    if counters == numeric and len(claimed) == bool(target):
        # Something must be the data, so only a name can now mark a count.
        counters = [column for column in counters if is_named(column, _words.COUNTER)]
    bands = _interval_ends(numeric) if target else []
    kept = [column for column in columns if column not in times + text + counters + bands]
    if not kept:
        # The text must then be numbers that are badly written, and reading them will say how.
        return text
    left = {
        "text": text,
        "other times": times,
        "ids or counts": counters,
        "ends of intervals": bands,
    }
    if parts := [f"{listed(c.label for c in own)} ({what})" for what, own in left.items() if own]:
        advice = "; --columns names the series" if counters or bands else ""
        table.notes.append(f"Left out {' and '.join(parts)}{advice}.")
    if target and not request.columns and (odd := [c.label for c in far if c in kept]):
        table.notes.append(
            f"Kept {listed(odd)}, though nowhere near {listed([target.label])}; --columns names "
            "the forecasters."
        )
    falling = [
        c.label
        for c in counters
        if c.integral and len(table.lines) > 1 and (np.diff(_values(c)) < 0).all()
    ]
    if falling and clock.dates is None:
        table.notes.append(
            f"{listed(falling)} counts down; if it is the time, name it with --date-column."
        )
    return kept


def _is_padding(table: Table, column: Column, claimed: list[Column]) -> bool:
    """Whether it is an index, the rows' numbers under no heading, or nothing at all."""
    if column.is_index or column.title or column in claimed:
        return column.is_index
    numbering = (
        _labels_rows(table, column) and column.integral and (np.diff(_values(column)) > 0).all()
    )
    return bool(numbering) or column.kind == "empty"


def _labels_rows(table: Table, column: Column) -> bool:
    """Whether it is the first column and has no heading, though others have."""
    first = next(each for each in table.columns if not each.is_index)
    return column is first and not column.title and any(each.title for each in table.columns)


def _is_counter(table: Table, column: Column, target: Column | None, far: bool) -> bool:
    if _labels_rows(table, column) or not column.integral:
        return _labels_rows(table, column)
    if target:
        return _counts_beside_forecasts(column, far, not target.integral)
    decimals = any(map(_has_decimals, table.columns))
    return _counts_beside_prices(column, decimals)


def _has_decimals(column: Column) -> bool:
    if column.plain is None:
        return column.kind == "number" and any(
            re.search(r"\d[.,]\d", c) for c in column.distinct(20)
        )
    return bool((column.plain % 1 > 0).any())


def _interval_ends(columns: Sequence[Column]) -> list[Column]:
    """Columns such as ETS-lo-90 and yhat_upper, beside the forecast that they surround."""
    titles = {column.title for column in columns}
    ends = ((column, _INTERVAL_END.fullmatch(column.title)) for column in columns)
    return [column for column, end in ends if end and end[1] in titles]


def _far_from(table: Table, target: Column, columns: Sequence[Column]) -> list[Column]:
    """The columns that are nowhere near the outcomes."""
    columns = [column for column in columns if column.kind == "number"]
    try:
        outcomes, *others = table.apart().numbers([target, *columns]).T
    except FileError:
        # A column that cannot be read may yet be left out; if it is not, it is reported later.
        return []
    errors, level = [_distance(values, outcomes) for values in others], _centre(outcomes)
    # A forecast is off by a few times the outcomes' spread or the best error, or by a little.
    near = max(2.5 * _distance(level, outcomes), 5 * min(errors, default=0.0), 0.05 * abs(level))
    return [column for column, error in zip(columns, errors, strict=True) if near < error < np.inf]


def _centre(values: Array) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else 0.0


def _counts_beside_forecasts(column: Column, far: bool, decimals: bool) -> bool:
    """`far` says that it is nowhere near the outcomes, and `decimals` that those are not whole."""
    values = _values(column)
    if not any(is_named(column, pattern) for pattern in _BOOKKEEPING):
        few = 2 * len(np.unique(values)) <= len(values)
        by_ones = (
            decimals
            and np.abs(np.diff(values)).tolist() == [1] * (len(values) - 1)
            and _is_orderly(values)
        )
        return (
            column.whole
            and len(values) >= 4
            and (by_ones or (far and (few or _is_orderly(values))))
        )
    # A forecaster of small counts may be called "lag" or "store", but hardly "id".
    doubtful = is_named(column, _words.HORIZON) or not is_named(column, _words.COUNTER)
    return far or not doubtful or _is_orderly(values) or is_named(column, _words.WEEKDAY)


def _counts_beside_prices(column: Column, beside_decimals: bool) -> bool:
    """With no outcomes to compare with, only a name or a long steady count gives one away."""
    values = _values(column)
    title = column.title
    if any(is_named(column, pattern) for pattern in _BOOKKEEPING):
        ticker = title.isalpha() and (len(title) == 1 or (title.isupper() and len(title) < 5))
        if not ticker or title == "ID":
            return True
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
