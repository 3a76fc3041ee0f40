"""Dates in their common spellings, as numbers that sort."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._source import quoted
from torch_oco.files.cells import Grid, Row

_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](?:\d{4}|\d\d)(?!\d)")


def parse_dates(
    grid: Grid, rows: Sequence[Row], column: int, order: str | None
) -> NDArray[np.float64]:
    """Only the dates' order is used, so 01/02 is refused only where that order is in doubt."""
    cells = [row.cells[column] for row in rows]
    if all(re.fullmatch(r"\d+(\.\d+)?(e0)?", cell) for cell in cells):
        return np.array(cells, dtype=np.float64)
    pairs = [
        (i, int(m[1]), int(m[2])) for i, c in enumerate(cells) if (m := _DAY_AND_MONTH.match(c))
    ]
    day_first = next((i for i, first, _ in pairs if first > 12), None)
    month_first = next((i for i, _, second in pairs if second > 12), None)
    against = {"dmy": month_first, "mdy": day_first}
    orders = [name for name in against if order in (None, name) and against[name] is None]
    if not orders:
        index = against[order] if order else max(day_first or 0, month_first or 0)
        problem = "has day and month in another order than the rest; write all dates alike"
        raise grid.error(f"{quoted(cells[index or 0])} {problem}", rows[index or 0], column)

    readings = [_seconds(cells, name) for name in (orders if pairs else orders[:1])]
    if np.isnan(readings[0]).any():
        index = int(np.isnan(readings[0]).argmax())
        raise grid.error(
            f"{quoted(cells[index])} is not a date; write it as 2024-01-31", rows[index], column
        )
    # Of two readings, one that finds the file in order is the one that was meant.
    readings = [r for r in readings if len(set(np.sign(np.diff(r)))) <= 1] or readings
    if not np.array_equal(np.argsort(readings[0]), np.argsort(readings[-1])):
        index = next(i for i, first, second in pairs if first != second)
        problem = "may have the day or the month first; pass --date-order dmy or --date-order mdy"
        raise grid.error(f"{quoted(cells[index])} {problem}", rows[index], column)
    return readings[0]


def _seconds(cells: list[str], order: str) -> NDArray[np.float64]:
    import pandas as pd

    def parsed(texts: list[str], layout: str, day_first: bool) -> NDArray[np.float64]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(
                texts, format=layout, dayfirst=day_first, errors="coerce", utc=True
            )
        return np.array((dates - pd.Timestamp(0, tz="UTC")).total_seconds(), dtype=np.float64)

    cells = [cell if len(cell) < 60 and re.search(r"\d", cell) else "" for cell in cells]
    seconds = parsed(cells, "ISO8601", False)
    for year_first in (False, True):
        # A date that starts with its year has the month next, whatever the others do.
        rest = [
            i for i in np.flatnonzero(np.isnan(seconds)) if cells[i][:4].isdigit() == year_first
        ]
        if rest:
            seconds[rest] = parsed(
                [cells[i] for i in rest], "mixed", order == "dmy" and not year_first
            )
    return seconds
