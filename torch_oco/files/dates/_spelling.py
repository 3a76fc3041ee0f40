"""What one cell may mean as a date. Its column decides between the meanings."""

import datetime
import re
import unicodedata
from typing import NamedTuple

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
_FILLERS = {
    "st",
    "nd",
    "rd",
    "th",
    "of",
    "de",
    "at",
    "fy",
    "cy",
    "年",
    "月",
    "日",
    "년",
    "월",
    "일",
    *_WEEKDAYS,
}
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


def spell(cell: str) -> Spelled:
    if len(cell) > 70:
        return Spelled({})
    text, seconds, offset = _plain(cell), 0.0, 0.0
    if (":" in text or text.endswith("m")) and (time := _TIME.search(text)):
        text, (seconds, offset) = text[: time.start()] + text[time.end() :], _clock(time)
    days = {order: day for order, day in _days(text).items() if exists(day)}
    return Spelled(days, seconds, offset)


def is_date(cell: str) -> bool:
    """Whether a cell that is not a number spells a date with a year or a month's name."""
    days = spell(cell).days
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


def exists(day: Day) -> bool:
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
