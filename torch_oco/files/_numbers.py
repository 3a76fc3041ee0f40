"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

# The marks of R, pandas, SQL, spreadsheets, data vendors and statistics offices.
_MISSING = re.compile(
    r"|[-–—.?:*_]{1,4}|-\.-|#?n[./]?[adv]\.?|#n/a .*|-?nan|nat|null|\(null\)|none|nil|<na>|\\n"
    r"|missing|no data|not available|k\.a\.",
    re.I,
)
_PLAIN_CELLS = re.compile(r"[0-9eE+\-.\x00]*")

_DRESSING = str.maketrans(
    {"−": "-", "–": "-", "$": None, "€": None, "£": None, "¥": None, "₹": None}
    # Digits and signs as an East Asian keyboard types them.
    | {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789+-.,%"}
)
_GROUPING = " '’\u00a0\u202f\u2009"
_FRACTION = re.compile(r"([+-]?[0-9]{1,300})/([0-9]{1,300})")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), f"[{re.escape(thousands + _GROUPING)}]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2}})*(?:{group}[0-9]{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans(dict.fromkeys("," + _GROUPING)),
    ",": str.maketrans({**dict.fromkeys("." + _GROUPING), ",": "."}),
}


def parse(cell: str, decimal: str) -> float | None:
    """The finite number in `cell` under this decimal mark, or None."""
    text, scale = cell.translate(_DRESSING).strip(), 1
    if len(text) > 700:
        return None
    if text.startswith("(") and text.endswith(")") and "-" not in text:
        text = "-" + text[1:-1].strip()
    if text.endswith("%"):
        text, scale = text[:-1].rstrip(), 100
    if _PATTERNS[decimal].fullmatch(text):
        value = float(text.translate(_PLAIN[decimal])) / scale
        return value if math.isfinite(value) else None
    fraction = _FRACTION.fullmatch(text)
    if fraction and int(fraction[2]):
        return int(fraction[1]) / (int(fraction[2]) * scale)
    return None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Whether `cell` can only be a label. An infinity is a bad number, not a label."""
    infinite = cell.lower().lstrip("+-") in ("inf", "infinity") or _PATTERNS["."].fullmatch(
        cell[:700]
    )
    return not (infinite or is_missing(cell) or is_number(cell))


def plain(cells: list[str]) -> NDArray[np.float64] | None:
    """The quick path, for numbers as a program writes them. An empty cell is NaN."""
    if not _PLAIN_CELLS.fullmatch("".join(cells)):
        return None
    try:
        values = np.array([cell or "nan" for cell in cells] if "" in cells else cells, np.float64)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def decimal_mark(cells: Iterable[str], semicolons: bool) -> tuple[str, str | None]:
    """The decimal mark, and a cell that leaves it in doubt.

    The first cell that only one mark can explain decides for all. In a file with `semicolons`
    between its cells, 1.234 is as doubtful as 1,234.
    """
    doubtful = None
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = parse(cell, "."), parse(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ",", None
            if point != comma and ("," in cell or semicolons):
                doubtful = doubtful or cell
    return ".", doubtful


def doubt(cell: str) -> str:
    """The two readings of a cell that `decimal_mark` could not decide."""
    point, comma = parse(cell, "."), parse(cell, ",")
    return f"{cell!r} may be {point:g} (--decimal .) or {comma:g} (--decimal ,); say which"


def fault(cell: str, decimal: str) -> str:
    """Why `parse` found no number in `cell`, and the mend."""
    if is_number(cell):
        return f"does not use the decimal mark {decimal!r}; use one mark, or pass --decimal"
    return "is not a finite number; put one there"
