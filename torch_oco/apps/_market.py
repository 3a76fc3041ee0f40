"""Prices, relatives or returns, as what each asset made in each period."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_oco._checks import ArrayLike
from torch_oco.apps._common import Array, as_series, refuse_cells
from torch_oco.files import FileWarning, SeriesTable

# A blank no longer than this is a holiday, whose end is known beforehand. Nobody knows when a
# longer suspension will end, so holding an asset through it would use the future.
_HOLIDAY_ROWS = 4
_HOLIDAY_DAYS = 31
# A move is doubted if it is by this factor or more. So is a smaller one, if it is near a whole
# number, as a split's is, and this many times the asset's ordinary moves at their largest.
_HUGE_MOVE, _OUT_OF_LINE = 8.0, 4.0
_MISSING_RETURNS = (-99.99, -999.0)
_FLAGS = {
    "relatives": "--relatives (relatives=True)",
    "returns": "--returns (returns=True)",
    "percent": "--percent-returns (percent_returns=True)",
    "log": "--log-returns (log_returns=True)",
}


@dataclass(frozen=True, eq=False)
class Market:
    """What each asset made in each period.

    Attributes:
        table: What was given.
        relatives: Each period's price over the one before; NaN where either is missing.
        times: The time at which each period ends.
        tradable: Which assets have a price at the start of each period, and of the one to come.
    """

    table: SeriesTable
    relatives: Array
    times: list[str]
    tradable: NDArray[np.bool_]


def market(
    data: "ArrayLike | SeriesTable",
    relatives: bool,
    returns: bool,
    percent_returns: bool,
    log_returns: bool,
) -> Market:
    """The market that `data` records. A table that is plainly of another kind is refused."""
    kinds = [
        kind
        for kind, given in zip(
            _FLAGS, (relatives, returns, percent_returns, log_returns), strict=True
        )
        if given
    ]
    if len(kinds) > 1:
        raise ValueError("give only one of relatives, returns, percent_returns and log_returns")
    table = as_series(data, "prices")
    if table.histories and len(table.names) == 1:
        raise table.error(
            "lists several assets with no dates to match; name them with --date-column"
        )
    if table.histories:
        raise table.error(
            f"has the columns {table.names[:8]} for each of its assets, such as "
            f"{table.histories[0]!r}; "
            "name the one to use with --columns"
        )
    notes: list[str] = []
    values = table.values
    if kinds and not relatives:
        values = np.where(np.isin(values, _MISSING_RETURNS), np.nan, values)
    if np.isnan(values).all(0).any():
        problem = "holds no numbers; remove the column, or name the others with --columns"
        raise table.error(problem, column=int(np.isnan(values).all(0).argmax()))
    if kinds and not relatives:
        values = _from_returns(table, values, kinds[0], notes)
    else:
        _require_kind(table, relatives)

    rows = np.flatnonzero(~np.isnan(values).all(1))
    if len(rows) < len(values):
        blank = np.flatnonzero(np.isnan(values).all(1))
        notes.append(
            f"Passed over the rows with no numbers ({len(blank)}, the first at "
            f"{table.times[blank[0]]})."
        )
    values = _over_holidays(table, rows, values[rows], bool(kinds), notes)
    times, known = [table.times[row] for row in rows], ~np.isnan(values)
    if kinds:
        # A relative shows that there was a price at its period's end, and the first at its start.
        found = Market(table, values, times, np.concatenate([known[:1], known]))
    elif len(values) < 2:
        raise table.error("has one row; a return needs two prices")
    else:
        found = Market(table, values[1:] / values[:-1], times[1:], known)
    if notes := notes + _jumps(found):
        warnings.warn(f"{table.source}: {' '.join(notes)}", FileWarning, stacklevel=4)
    return found


def _jumps(given: Market) -> list[str]:
    """A note on the moves that no market makes, whatever their cause."""
    sizes = np.nan_to_num(np.abs(np.log(given.relatives)))
    whole = np.log(np.exp(sizes).round().clip(min=2))
    ordinary = np.where(sizes < np.log(2) - 0.1, sizes, 0)
    out_of_line = (sizes > _OUT_OF_LINE * ordinary.max(0)) & ((ordinary > 0).sum(0) >= 5)
    jumps = (out_of_line & (np.abs(sizes - whole) < 0.1)) | (sizes >= np.log(_HUGE_MOVE))
    if not jumps.any():
        return []
    row, column = np.argwhere(jumps)[0]
    ratio, more = given.relatives[row, column], int(jumps.sum()) - 1
    return [
        f"{given.table.names[column]!r} jumps {'up' if ratio > 1 else 'down'} by a factor of "
        f"{max(ratio, 1 / ratio):.3g} at {given.times[row]}"
        + f", and there {'are' if more > 1 else 'is'} {more} more like it"
        * (more > 0)
        + ". Markets hardly move so, but the answer takes it as real. If the unit changed (as from "
        "pence to pounds) or the shares were split, adjust the prices; if the column is no "
        "price, leave it out with --columns."
    ]


def _over_holidays(
    table: SeriesTable, rows: NDArray[np.intp], values: Array, relatives: bool, notes: list[str]
) -> Array:
    """`values` with each asset's last price carried over its short blanks."""
    known, count = ~np.isnan(values), len(values)
    if known.all():
        return values
    index = np.arange(count)[:, None]
    before = np.maximum.accumulate(np.where(known, index, -1))
    after = np.minimum.accumulate(np.where(known, index, count)[::-1])[::-1]
    inside = ~known & (before >= 0) & (after < count)
    short = after - before <= _HOLIDAY_ROWS + 1
    if table.days is not None:
        days = table.days[rows]
        short |= days[after.clip(max=count - 1)] - days[before] <= _HOLIDAY_DAYS
    for cells, note in (
        (
            inside & short,
            "Carried the last price over the blanks inside a series ({}, the first for {} at {}).",
        ),
        (
            inside & ~short,
            "Some blanks last too long for a holiday ({}, the first for {} at {}), so the move "
            "across them is left out; fill them in to keep it.",
        ),
    ):
        if cells.any():
            row, column = np.argwhere(cells)[0]
            notes.append(
                note.format(cells.sum(), repr(table.names[column]), table.times[rows[row]])
            )
    carried = 1.0 if relatives else np.take_along_axis(values, before.clip(min=0), 0)
    return np.where(inside & short, carried, values)


def _from_returns(table: SeriesTable, values: Array, kind: str, notes: list[str]) -> Array:
    """The relatives, from returns of the `kind` that is a key of `_FLAGS`."""
    given, flag, percent = values[~np.isnan(values)], _FLAGS[kind], kind == "percent"
    if (given > 0).all() and len(given) > 5:
        if np.abs(np.log(given)).mean() < 0.15 and not _persistence(values) > 0.8:
            raise table.error(
                f"looks like price relatives near 1; pass {_FLAGS['relatives']} in place of {flag}"
            )
        if np.median(given) > (5 if percent else 0.5) and not table.percent:
            raise table.error(
                f"looks like prices, not returns; drop {flag}, or name the returns with --columns"
            )
    size = float(np.median(np.abs(given[given != 0]))) if given.any() else 0.0
    if table.percent:
        notes += ["The percent signs were read once: 1.5% is 0.015."] * percent
    elif percent:
        if len(given) > 5 and 0 < size < 0.05 and np.abs(given).max() < 0.5:
            notes.append(
                f"The usual return is only {size:.2g}%; if 0.01 means 1%, pass {_FLAGS['returns']}."
            )
        values = values / 100
    elif (kind != "log" and (given < -1).any()) or (len(given) > 5 and size > 0.3):
        mend = f"pass {_FLAGS['percent']} in place of {flag}"
        raise table.error(
            f"looks like returns in percent; {'divide them by 100' if kind == 'log' else mend}"
        )
    if kind == "log":
        refuse_cells(table, np.abs(values) > 100, "is too large for a log return; mend it")
        return np.exp(values)
    if logs := [
        name for name in table.names if re.search(r"(?<![a-z])(log|ln)[ _.]?r", name, re.I)
    ]:
        notes.append(
            f"{logs[0]!r} was read as simple returns; for logarithms pass {_FLAGS['log']}."
        )
    refuse_cells(
        table,
        values <= -1,
        "is a loss of everything or more; leave the cell empty if there is no return",
    )
    return 1 + values


def _require_kind(table: SeriesTable, relatives: bool) -> None:
    values = table.values
    given = values[~np.isnan(values)]
    if ((given < 0).mean() > 0.1 and np.median(np.abs(given)) < 30) or (
        table.percent and not relatives and (given <= 0).any()
    ):
        raise table.error(
            f"looks like returns; pass {_FLAGS['returns']} if 0.01 means 1%, "
            f"{_FLAGS['percent']} if 1 does, or {_FLAGS['log']} for logarithms"
        )
    refuse_cells(
        table,
        values <= 0,
        "is not a price above 0; leave the cell empty if there is none, or name its mark with "
        "--missing",
    )
    if relatives:
        if np.abs(np.log(np.nanmedian(values, 0))).mean() > 0.4 or (_persistence(values) > 0.8):
            raise table.error("looks like prices, not price relatives near 1; drop --relatives")
    elif len(values) > 1 and _look_like_relatives(values):
        raise table.error(
            f"looks like price relatives near 1, not prices; pass {_FLAGS['relatives']}"
        )


def _look_like_relatives(values: Array) -> bool:
    """Prices wander, while relatives scatter around 1 with no memory."""
    around_one = np.abs(np.log(np.nanmedian(values, 0))).max() < 0.1
    straddling = (np.nanmin(values, 0) < 1) & (np.nanmax(values, 0) > 1)
    rebased = (values[0] == 1).all()
    return bool(
        around_one and straddling.mean() > 0.5 and not rebased and not _persistence(values) > 0.4
    )


def _persistence(values: Array) -> float:
    """The correlation of each row with the next, or 0 where there is too little to tell."""
    centred = np.nan_to_num(np.log(values) - np.nanmean(np.log(values), 0))
    spread = (centred**2).sum(0)
    moving = spread > 1e-24
    return (
        float(np.median((centred[1:] * centred[:-1]).sum(0)[moving] / spread[moving]))
        if moving.any()
        else 0.0
    )
