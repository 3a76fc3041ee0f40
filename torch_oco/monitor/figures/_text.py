"""Users' labels in a figure: short, and never read as mathematics."""

import functools
from typing import Any

# Matplotlib's own font has no Chinese, Japanese or Korean. These serve where they are installed.
_FALLBACKS = (
    "Noto Sans CJK JP",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Hiragino Sans",
    "Arial Unicode MS",
    "WenQuanYi Zen Hei",
)


def short(label: object, most: int = 26) -> str:
    """`label` on one line. A long one loses its middle, since names often differ at the end."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(label)).split())
    return text if len(text) <= most else f"{text[: most - most // 3 - 1]}…{text[-(most // 3) :]}"


def literal() -> dict[str, Any]:
    """The properties of a text that shows a dollar sign or a backslash as itself."""
    return {"parse_math": False, "usetex": False, "fontfamily": ["sans-serif", *_installed()]}


@functools.cache
def _installed() -> tuple[str, ...]:
    from matplotlib.font_manager import fontManager

    names = {font.name for font in fontManager.ttflist}
    return tuple(name for name in _FALLBACKS if name in names)
