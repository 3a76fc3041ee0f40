"""HTML in which every given string stays text."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from torch_oco.cli._output import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPEN_ROWS, _MOST_ROWS = 15, 2000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem }
p, li { max-width: 46rem } img { max-width: 100%; margin-top: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.6rem .2rem 0;
  border-bottom: 1px solid #e4e4e4 }
th { font-weight: 600; overflow-wrap: normal } summary { cursor: pointer; margin: .4rem 0 }
footer { color: #666; margin-top: 2.5rem; font-size: .85rem }
"""


class Page:
    """Parts are added in the order in which they are read."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [_tag("h1", title)]

    def heading(self, text: str) -> None:
        self._parts.append(_tag("h2", text))

    def paragraph(self, text: str) -> None:
        self._parts.append(_tag("p", text))

    def items(self, texts: Iterable[str]) -> None:
        if items := "".join(_tag("li", text) for text in texts):
            self._parts.append(f"<ul>{items}</ul>")

    def facts(self, facts: Iterable[tuple[str, object]]) -> None:
        rows = (f"<tr>{_tag('th', name)}{_tag('td', value)}</tr>" for name, value in facts)
        self._parts += ["<table>", *rows, "</table>"]

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        """The first rows in view, and more behind a click."""
        self._parts.append(_table(header, rows[:_OPEN_ROWS]))
        if more := rows[_OPEN_ROWS:_MOST_ROWS]:
            cut = f", of {len(rows):,} in all" * (len(rows) > _MOST_ROWS)
            summary = _tag("summary", f"{len(more):,} more{cut}")
            self._parts.append(f"<details>{summary}{_table(header, more)}</details>")

    def figure(self, figure: "Figure") -> None:
        import matplotlib

        # The browser sets the text, so it has the letters that Matplotlib's fonts lack.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torch_oco"}):
            figure.savefig(file := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
        titles = "; ".join(axes.get_title("left") for axes in figure.axes)
        self._parts.append(f'<img alt="{_text(titles)}" src="{source}">')

    def html(self, footer: str) -> str:
        head = [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            _tag("title", self._title),
            f"<style>{_STYLE}</style>\n</head>\n<body>",
        ]
        return "\n".join([*head, *self._parts, _tag("footer", footer), "</body>\n</html>\n"])


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in header)]
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"


def _tag(name: str, text: object) -> str:
    return f"<{name}>{_text(text)}</{name}>"


def _text(text: object) -> str:
    return html.escape(printable(str(text)))
