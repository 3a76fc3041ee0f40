"""A column of dates: one reading for all its cells."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco.files.dates._digits import bare, elapsed_seconds, spell_digits
from torch_oco.files.dates._spelling import DAY, Spelled, spell

Array = NDArray[np.float64]

_NUMBER = re.compile(r"-?\d+([.,]\d+)?(e[-+]?\d+)?")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_ASK = "pass --date-order dmy or --date-order mdy"
_MEANINGS = {
    "dmy": "day, month, year",
    "mdy": "month, day, year",
    "ymd": "year, month, day",
    "my": "month and year",
    "dm": "day and month",
    "md": "month and day",
    "no year": "days with no year",
    "ym": "year and month",
    "yn": "a year and a number",
}


class DateError(ValueError):
    """`cell` cannot be read as a date, or not in one way only."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(problem)
        self.cell = cell


class Dates(NamedTuple):
    """Numbers that sort as the dates do.

    Attributes:
        stamps: Seconds since 1970 if `calendar`, else the numbers as they were written.
        calendar: Whether the dates name days, so that those of two tables can be matched.
        meaning: How they were read, for a note. It is empty for 2024-01-31.
        doubtful: Whether day and month could be swapped, though not so as to change the order.
        offsets: How many seconds local time is ahead of `stamps`.
    """

    stamps: Array
    calendar: bool
    meaning: str = ""
    doubtful: bool = False
    offsets: Array | float = 0.0


def read_dates(cells: Sequence[str], order: str | None) -> Dates:
    """Only the dates' order matters, so 01/02 is refused only where that order is in doubt."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    dates = _distinct_dates(list(places), order)
    index = [places[cell] for cell in cells]
    offsets = np.broadcast_to(dates.offsets, len(places))[index]
    return dates._replace(stamps=dates.stamps[index], offsets=offsets)


def in_one_direction(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _distinct_dates(cells: list[str], order: str | None) -> Dates:
    numbers = [bare(cell) for cell in cells]
    if not all(map(_NUMBER.fullmatch, numbers)):
        spelled = [spell(cell) for cell in cells]
        if not all(each.days for each in spelled):
            odd = [cell for cell, each in zip(cells, spelled, strict=True) if not each.days]
            raise DateError(
                next((cell for cell in odd if not _NUMBER.fullmatch(bare(cell))), odd[0]),
                "is not a date; write it as 2024-01-31, or pass --date-column none to take the "
                "rows in the order given",
            )
        return _chosen(cells, spelled, order)
    if digits := spell_digits(numbers):
        return _chosen(cells, digits, order)
    values = np.array([cell.replace(",", ".") for cell in numbers], dtype=np.float64)
    if (seconds := elapsed_seconds(values)) is not None:
        return Dates(seconds, True, "Unix time" if values.min() >= 1e8 else "a spreadsheet's days")
    return Dates(values, False)


def _chosen(cells: list[str], spelled: list[Spelled], order: str | None) -> Dates:
    open_cells = [
        (c, each.days) for c, each in zip(cells, spelled, strict=True) if "" not in each.days
    ]
    orders = [
        name
        for name in (open_cells[0][1] if open_cells else [""])
        if not (order and name[:2] in ("dm", "md") and name[:2] != order[:2])
    ]
    if order and any(name[:2] == order[:2] for name in orders):
        orders = [name for name in orders if name[:2] == order[:2]]
    for cell, days in open_cells:
        if not (orders := [name for name in orders if name in days]):
            against = f"--date-order {order}" if order else "the rest"
            raise DateError(
                cell, f"has day and month in another order than {against}; write all dates alike"
            )
    if "ym" in orders:
        orders = ["ym"]
    local = np.array([each.seconds for each in spelled])
    offsets = np.array([each.offset for each in spelled])
    # Days that all start at local midnight are the same days in every time zone.
    offsets *= bool(local.any())
    readings = {name: _midnights(spelled, name) + local - offsets for name in orders}
    # Of several readings, one that finds the file in order is the one that was meant.
    likely = [name for name in orders if in_one_direction(readings[name])] or orders
    # And a reading that scatters the rows over the years is not.
    best = min(likely, key=lambda name: (_unevenness(readings[name]), np.ptp(readings[name])))
    rivals = [name for name in likely if {name[:2], best[:2]} == {"dm", "md"}]
    if any(not np.array_equal(np.argsort(readings[n]), np.argsort(readings[best])) for n in rivals):
        cell = next(cell for cell, days in open_cells if days[best] != days[rivals[0]])
        raise DateError(cell, f"may have the day or the month first; {_ASK}")
    meaning = _MEANINGS.get(best.partition(",")[0], best)
    if not best and not re.match(r"\d{4}-\d\d-\d\d", cells[0]):
        meaning = f"such as {cells[0]}"
    doubtful = any((readings[name] != readings[best]).any() for name in rivals)
    return Dates(
        readings[best], best not in ("dm", "md", "no year", "yn"), meaning, doubtful, offsets
    )


def _unevenness(stamps: Array) -> int:
    """The longest step over the usual one, in powers of ten."""
    steps = np.diff(np.unique(stamps))
    return int(np.log10(steps.max() / np.median(steps))) if len(steps) else 0


def _midnights(spelled: list[Spelled], order: str) -> Array:
    days = [each.days.get("") or each.days[order] for each in spelled]
    first = _first_short_year({day.year for day in days if day.year is not None and day.year < 100})

    def ordinal(year: int | None, month: int, day: int) -> int:
        year = 2000 if year is None else year if year > 99 else first + (year - first) % 100
        return datetime.date(year, month, 1).toordinal() + day - 1 - _EPOCH

    numbers = np.array([ordinal(*day) for day in days], dtype=np.float64)
    if days[0].year is None and in_one_direction(unwrapped := np.unwrap(numbers, period=366)):
        numbers = unwrapped
    return numbers * DAY


def _first_short_year(years: set[int]) -> int:
    """The earliest of some years of two digits: the one after the longest run of unused ones."""
    used = sorted(years) or [0]
    first = max(
        zip(used, used[-1:] + used[:-1], strict=True), key=lambda pair: (pair[0] - pair[1]) % 100
    )[0]
    return first + (1900 if first >= 69 or first != used[0] or used[-1] >= 69 else 2000)
