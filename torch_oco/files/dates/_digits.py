"""Dates written as bare numbers: 202105, 22032023, 05.2021, Unix time, a spreadsheet's days."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_oco.files.dates._spelling import DAY, Day, Spelled, exists

_YEAR = r"(?P<y>1[6-9]\d\d|2[01]\d\d)"
_MONTH, _DAY, _SHORT = r"(?P<m>\d\d)", r"(?P<d>\d\d)", r"(?P<y>\d\d)"
# Each order's pattern, and the length to which a number that lost its leading zero is padded.
_FORMS = {
    "yyyymmdd": (rf"{_YEAR}{_MONTH}{_DAY}(?P<t>(?:[01]\d|2[0-4])(?:[0-5]\d){{0,2}})?", 0),
    "yyyymm": (_YEAR + _MONTH, 0),
    "yyyy": (_YEAR, 0),
    "dmy": (_DAY + _MONTH + _YEAR, 8),
    "mdy": (_MONTH + _DAY + _YEAR, 8),
    "mmyyyy": (_MONTH + _YEAR, 6),
    "mm.yyyy": (rf"(?P<m>\d\d?)[.,]{_YEAR}", 0),
    "yyyy.m": (rf"{_YEAR}[.,](?P<m>\d\d?)", 0),
    "ymd": (_SHORT + _MONTH + _DAY, 6),
    "dmy, short": (_DAY + _MONTH + _SHORT, 6),
    "mdy, short": (_MONTH + _DAY + _SHORT, 6),
}
_UNIX_UNITS = (1.0, 1e3, 1e6, 1e9)
_SPREADSHEET_EPOCH = 25_569


def bare(cell: str) -> str:
    """A number without what a spreadsheet may add to a date: separators of thousands, or .0."""
    if re.fullmatch(r"\d{3}[,\s']\d{3}|\d{1,3}([,.\s']\d{3}){2,}", cell):
        return re.sub(r"\D", "", cell)
    return cell.removesuffix("e0").removesuffix(".0")


def spell_digits(cells: Sequence[str]) -> list[Spelled] | None:
    """The cells under each order that explains them all, or None if there is none."""
    spelled = [Spelled({}) for _ in cells]
    for order in _FORMS:
        for index, (day, seconds) in enumerate(_read(cells, order) or ()):
            spelled[index] = Spelled(spelled[index].days | {order: day}, seconds)
    return spelled if spelled[0].days else None


def elapsed_seconds(values: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Seconds since 1970, if the numbers lie where Unix times or a spreadsheet's days do."""
    for unit in _UNIX_UNITS:
        if values.min() >= 1e8 * unit and values.max() < 4.2e9 * unit:
            return values / unit
    if values.min() >= 20_000 and values.max() < 60_000:
        return (values - _SPREADSHEET_EPOCH) * DAY
    return None


def full_dates(cells: Sequence[str]) -> bool:
    """Whether these numbers all spell a year, a month and a day, as 20240131 does."""
    return bool(_read(cells, "yyyymmdd"))


def possible_dates(cells: Sequence[str]) -> bool:
    """Whether these numbers can be dates, under a heading that hints so. A year proves nothing."""
    values = np.array([cell.replace(",", ".") for cell in cells], dtype=np.float64)
    if values.min() >= 1e8 and elapsed_seconds(values) is not None:
        return len(set(np.sign(np.diff(values)))) <= 1 or not (values % 60).any()
    weeks = all(re.fullmatch(rf"{_YEAR}([0-4]\d|5[0-3]|[1-4])", cell) for cell in cells)
    return weeks or any(_read(cells, order) for order in _FORMS if order != "yyyy")


def evident_dates(cells: Sequence[str]) -> bool:
    """Whether these distinct numbers run as only dates do, whatever their heading."""
    # Two long numbers are evidence enough, but short ones need a longer run.
    if len(cells) < (2 if len(cells[0]) > 5 and cells[0].isdigit() else 4):
        return False
    for order in ("yyyymm", "dmy", "mdy", "mmyyyy", "mm.yyyy", "yyyy.m", "yyyy"):
        if days := _read(cells, order):
            counts = np.array([372 * (day.year or 0) + 31 * day.month + day.day for day, _ in days])
            steps = np.diff(counts if order == "yyyy" else np.sort(counts))
            if _regular(steps) and abs(np.median(steps)) <= (372 if order == "yyyy" else 93):
                return True
    values = np.array([cell.replace(",", ".") for cell in cells], dtype=np.float64)
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if (steps <= 0).any():
        return False
    if values.min() > 1600 and values.max() < 2200:
        return (
            any(np.allclose(steps, 1 / parts, rtol=0.1) for parts in (4, 12, 52)) and len(cells) > 7
        )
    if (seconds := elapsed_seconds(values)) is None or (values % 1).any():
        return False
    steps = np.abs(np.diff(seconds))
    monthly = bool((np.abs(steps / DAY - 30.5) < 4).all())
    # Unlike any price or total, the times of trades share their first digits.
    ticks = values.min() > 1e9 and np.ptp(values) < 1e-3 * values.min()
    regular = _regular(steps) and np.median(steps) <= 7 * DAY
    if len(cells) < 4 and (values % 60).any():
        return False
    return bool(monthly or ticks or regular)


def _regular(steps: NDArray[np.float64]) -> bool:
    return bool(np.mean(steps == np.sort(steps)[len(steps) // 2]) > 0.5)


def _read(cells: Sequence[str], order: str) -> list[tuple[Day, float]] | None:
    pattern, length = re.compile(_FORMS[order][0]), _FORMS[order][1]
    # Shiller's 1871.1 is October beside 1871.09, but January beside 1871.2.
    tenths = order == "yyyy.m" and any(re.search(r"[.,]0\d$", cell) for cell in cells[:24])
    days = []
    for cell in cells:
        if len(cell) == length - 1:
            cell = "0" + cell
        elif order == "mm.yyyy" and (short := re.fullmatch(r"\d\d?[.,](\d{1,3})", cell)):
            # As a number, 10.2020 loses its last zero.
            cell += "0" * (4 - len(short[1]))
        elif tenths:
            cell = cell.ljust(7, "0")
        if not (found := pattern.fullmatch(cell)):
            return None
        parts = found.groupdict()
        day = Day(int(parts["y"]), int(parts.get("m", 1)), int(parts.get("d", 1)))
        if not exists(day):
            return None
        time = (parts.get("t") or "").ljust(6, "0")
        days.append((day, 3600.0 * int(time[:2]) + 60 * int(time[2:4]) + int(time[4:])))
    return days
