"""Dates and periods in the ways that people write them, as numbers that sort.

`_spell` lists what one cell may mean, and `_spell_digits` does so for bare numbers such as 202105.
`read_dates` then chooses the one reading that fits the whole column. pandas' parser does not serve,
since it guesses cell by cell and knows few periods.
"""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
DAY = 86_400.0

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
}
_WEEKDAYS = {
    name[:length]: day
    for day, name in enumerate(
        ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"], 1
    )
    for length in (3, 4, 5, len(name))
}
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "at", "fy", "cy", *"年月日년월일", *_WEEKDAYS}
# The months in a period of each name, or 0 for a week.
_PERIODS = (
    dict.fromkeys(("q", "qtr", "quarter", "t", "k"), 3)
    | dict.fromkeys(("h", "s"), 6)
    | dict.fromkeys(("m", "p", "month"), 1)
    | dict.fromkeys(("w", "wk", "week", "kw", "cw"), 0)
)
_TIME = re.compile(
    r"(?:^|(?<=\d)t|[ ,_]+|(?<=\d{4}):)(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:([ap])\.?m\.?)? ?(?:z|[a-z]{1,3}t|utc)? ?(?:([-+])(\d\d?):?(\d\d)?)?(?: ?\(.*\))?"
    r"(?: ?- ?[\d./ ]*\d:\d\d)?(?= \d{4}$|$)"
)
_ISO_DAY = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:/\d{4}-\d\d-\d\d)?")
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

    def take(self, rows: "list[int] | NDArray[np.bool_]") -> "Dates":
        offsets = np.broadcast_to(self.offsets, len(self.stamps))
        return self._replace(stamps=self.stamps[rows], offsets=offsets[rows])


class Day(NamedTuple):
    """`year` has two digits if it was written so, and is None if it was not written."""

    year: int | None
    month: int
    day: int


class Spelled(NamedTuple):
    """A cell's day under each order that could explain it; "" is the only one possible."""

    days: dict[str, Day]
    seconds: float = 0.0
    offset: float = 0.0


def read_dates(cells: Sequence[str], order: str | None) -> Dates:
    """Only the dates' order matters, so 01/02 is refused only where that order is in doubt."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    return _distinct_dates(list(places), order).take([places[cell] for cell in cells])


def in_one_direction(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _distinct_dates(cells: list[str], order: str | None) -> Dates:
    numbers = [bare(cell) for cell in cells]
    if not all(map(_NUMBER.fullmatch, numbers)):
        spelled = [_spell(cell) for cell in cells]
        if not all(each.days for each in spelled):
            odd = [cell for cell, each in zip(cells, spelled, strict=True) if not each.days]
            raise DateError(
                next((cell for cell in odd if not _NUMBER.fullmatch(bare(cell))), odd[0]),
                "is not a date; write it as 2024-01-31, or pass --date-column none to take the "
                "rows in the order given",
            )
        return _chosen(cells, spelled, order)
    if digits := _spell_digits(numbers):
        return _chosen(cells, digits, order)
    values = np.array([cell.replace(",", ".") for cell in numbers], dtype=np.float64)
    if (seconds := _elapsed_seconds(values)) is not None:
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


def _spell(cell: str) -> Spelled:
    if len(cell) > 70:
        return Spelled({})
    text, seconds, offset = _plain(cell), 0.0, 0.0
    if (":" in text or text.endswith("m")) and (time := _TIME.search(text)):
        text, (seconds, offset) = text[: time.start()] + text[time.end() :], _clock(time)
    days = {order: day for order, day in _days(text).items() if _exists(day)}
    return Spelled(days, seconds, offset)


def is_date(cell: str) -> bool:
    """Whether a cell that is not a number spells a date with a year or a month's name."""
    days = _spell(cell).days
    return (
        bool(days)
        and ("my" not in days or any(map(str.isalpha, cell)))
        and not {"dm", "md"} >= set(days)
    )


def time_of_day(cell: str) -> float | None:
    """The seconds since midnight, in a cell such as 18:30 or 6 pm."""
    time = _TIME.fullmatch(_plain(cell[:70]))
    return _clock(time)[0] if time else None


def ordinal(cell: str) -> float | None:
    """The number in a cell such as 3, Q3, Week 3, March or Wednesday."""
    text = _plain(cell[:70]).rstrip(".")
    if counted := re.fullmatch(r"[^\W\d]*[ ._-]?(\d{1,18})(?:\.0|st|nd|rd|th|q)?", text):
        return float(counted[1])
    return _MONTHS.get(text) or _WEEKDAYS.get(text)


def _exists(day: Day) -> bool:
    try:
        # A year that is short or absent may be a leap year.
        datetime.date(day.year if day.year and day.year > 99 else 2000, day.month, day.day)
    except (ValueError, OverflowError):
        return False
    return True


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = "".join(
            c for c in unicodedata.normalize("NFKD", cell) if not unicodedata.combining(c)
        )
        cell = unicodedata.normalize("NFC", cell)
    return cell.lower()


def _clock(time: re.Match[str]) -> tuple[float, float]:
    hour, minute, second, half, sign, hours_ahead, minutes_ahead = time.groups("")
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    offset = 3600 * int(hours_ahead or 0) + 60 * int(minutes_ahead or 0)
    seconds = 3600 * hours + 60 * int(minute or 0) + float(second.replace(",", ".") or 0)
    return seconds, -offset if sign == "-" else offset


def _days(text: str) -> dict[str, Day]:
    if iso := _ISO_DAY.fullmatch(text):
        return {"": Day(*map(int, iso.groups()))}
    if compact := re.fullmatch(r"x?(\d{4})(\d\d)(\d\d)", text):
        return {"": Day(*map(int, compact.groups()))}
    # R puts an X before a column name that starts with a digit.
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"^x(?=\d{4})", "", text))
    words = [token for token in tokens if token.isalpha() and token not in _FILLERS]
    digits = [token for token in tokens if not token.isalpha()]
    if len(words) > 1 or not 0 < len(digits) <= 3 or any(len(d) not in (1, 2, 4) for d in digits):
        return {}
    years = [int(d) for d in digits if len(d) == 4]
    rest = [int(d) for d in digits if len(d) < 4]
    if len(years) > 1 or (years and not 1000 <= years[0] < 3000):
        return {}
    if not words:
        return _numeric(
            years, rest, len(digits[0]) == 4, "fy" in tokens or "cy" in tokens or "年" in tokens
        )
    if words[0] in _MONTHS:
        return _named_month(_MONTHS[words[0]], years, rest)
    if words[0] not in _PERIODS:
        return {}
    if not years and len(rest) == 2:
        # Q2-16 and 2Q16 have the year last, and 16Q2 has it first.
        first = len(digits[0]) == 2 and tokens[0] != words[0]
        years, rest = [rest[not first]], [rest[first]]
    return _period(_PERIODS[words[0]], years[0], rest) if years and rest else {}


def _numeric(years: list[int], rest: list[int], year_first: bool, marked: bool) -> dict[str, Day]:
    match years, rest:
        case [year], [a, b]:
            return (
                {"": Day(year, a, b)}
                if year_first
                else {"dmy": Day(year, b, a), "mdy": Day(year, a, b)}
            )
        case [year], [a]:
            # In 2024-31 or 2019/20 the number is no month, but it still sorts within the year.
            return {"ym": Day(year, a, 1), "yn": Day(year, 1 + a // 9, 1 + a % 9)}
        case [], [a, b, c]:
            return {"dmy": Day(c, b, a), "mdy": Day(c, a, b), "ymd": Day(a, b, c)}
        case [], [a, b]:
            return {"my": Day(b, a, 1), "dm": Day(None, b, a), "md": Day(None, a, b)}
    return {"": Day((years or rest)[0], 1, 1)} if marked else {}


def _named_month(month: int, years: list[int], rest: list[int]) -> dict[str, Day]:
    match years, rest:
        case [year], []:
            return {"": Day(year, month, 1)}
        case ([year], [day]) | ([], [day, year]):
            return {"": Day(year, month, day)}
        case [], [number]:
            return {"my": Day(number, month, 1), "no year": Day(None, month, number)}
    return {}


def _period(months: int, year: int, rest: list[int]) -> dict[str, Day]:
    if months:
        return {
            "": Day(year, months * (rest[0] - 1) + 1, rest[1] if months == 1 and rest[1:] else 1)
        }
    if not 0 <= rest[0] <= 53:
        return {}
    if rest[1:] and year > 99 and 1 <= rest[1] <= 7:
        date = datetime.date.fromisocalendar(year, 1, rest[1]) + datetime.timedelta(7 * rest[0] - 7)
        return {"": Day(date.year, date.month, date.day)}
    # Counting from New Year keeps weeks 0 and 53 in order under every convention.
    date = datetime.date(2001, 1, 1) + datetime.timedelta(min(max(7 * rest[0] - 6, 0), 364))
    return {"": Day(year, date.month, date.day)}


def bare(cell: str) -> str:
    """A number without what a spreadsheet may add to a date: separators of thousands, or .0."""
    if re.fullmatch(r"\d{3}[,\s']\d{3}|\d{1,3}([,.\s']\d{3}){2,}", cell):
        return re.sub(r"\D", "", cell)
    return cell.removesuffix("e0").removesuffix(".0")


def _spell_digits(cells: Sequence[str]) -> list[Spelled] | None:
    """The cells under each order that explains them all, or None if there is none."""
    spelled = [Spelled({}) for _ in cells]
    for order in _FORMS:
        for index, (day, seconds) in enumerate(_read_digits(cells, order) or ()):
            spelled[index] = Spelled(spelled[index].days | {order: day}, seconds)
    return spelled if spelled[0].days else None


def _elapsed_seconds(values: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Seconds since 1970, if the numbers lie where Unix times or a spreadsheet's days do."""
    for unit in _UNIX_UNITS:
        if values.min() >= 1e8 * unit and values.max() < 4.2e9 * unit:
            return values / unit
    if values.min() >= 20_000 and values.max() < 60_000:
        return (values - _SPREADSHEET_EPOCH) * DAY
    return None


def full_dates(cells: Sequence[str]) -> bool:
    """Whether these numbers all spell a year, a month and a day, as 20240131 does."""
    return bool(_read_digits(cells, "yyyymmdd"))


def possible_dates(cells: Sequence[str]) -> bool:
    """Whether these numbers can be dates, under a heading that hints so. A year proves nothing."""
    values = np.array([cell.replace(",", ".") for cell in cells], dtype=np.float64)
    if values.min() >= 1e8 and _elapsed_seconds(values) is not None:
        return len(set(np.sign(np.diff(values)))) <= 1 or not (values % 60).any()
    weeks = all(re.fullmatch(rf"{_YEAR}([0-4]\d|5[0-3]|[1-4])", cell) for cell in cells)
    return weeks or any(_read_digits(cells, order) for order in _FORMS if order != "yyyy")


def evident_dates(cells: Sequence[str]) -> bool:
    """Whether these distinct numbers run as only dates do, whatever their heading."""
    # Two long numbers are evidence enough, but short ones need a longer run.
    if len(cells) < (2 if len(cells[0]) > 5 and cells[0].isdigit() else 4):
        return False
    for order in ("yyyymm", "dmy", "mdy", "mmyyyy", "mm.yyyy", "yyyy.m", "yyyy"):
        if days := _read_digits(cells, order):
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
    if (seconds := _elapsed_seconds(values)) is None or (values % 1).any():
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


def _read_digits(cells: Sequence[str], order: str) -> list[tuple[Day, float]] | None:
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
        if not _exists(day):
            return None
        time = (parts.get("t") or "").ljust(6, "0")
        days.append((day, 3600.0 * int(time[:2]) + 60 * int(time[2:4]) + int(time[4:])))
    return days
