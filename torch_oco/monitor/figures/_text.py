"""Users' labels in a figure: short, and never read as mathematics."""

import functools
import re
from collections.abc import Sequence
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


def told_apart(labels: Sequence[object], most: int = 26) -> list[str]:
    """The labels, short. If they are too long, the words that all of them share go first."""
    texts = [short(label, 1000) for label in labels]
    if len(set(texts)) > 1 and max(map(len, texts)) > most:
        words = [re.findall(r"\[[^\]]*\]|[^\s\[]+|\[", text) for text in texts]
        shared = set(words[0]).intersection(*words)
        kept = [" ".join(word for word in own if word not in shared) for own in words]
        texts = kept if shared and all(kept) and len(set(kept)) == len(set(texts)) else texts
    return [short(text, most) for text in texts]


def literal() -> dict[str, Any]:
    """The properties of a text that shows a dollar sign or a backslash as itself."""
    return {"parse_math": False, "usetex": False, "fontfamily": ["sans-serif", *_installed()]}


@functools.cache
def _installed() -> tuple[str, ...]:
    from matplotlib.font_manager import fontManager

    names = {font.name for font in fontManager.ttflist}
    return tuple(name for name in _FALLBACKS if name in names)
