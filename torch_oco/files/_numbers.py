"""Numbers as people and spreadsheets write them."""

import math
import re

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "--", "?"})

_DRESSING = str.maketrans({"−": "-", "–": "-", "$": None, "€": None, "£": None, "¥": None})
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
    return cell.lower() in MISSING


def is_text(cell: str) -> bool:
    """Whether `cell` can only be a label. An infinity is a bad number, not a label."""
    infinite = cell.lower().lstrip("+-") in ("inf", "infinity") or _PATTERNS["."].fullmatch(
        cell[:700]
    )
    return not (infinite or is_missing(cell) or is_number(cell))
