"""A figure made of panels that stay legible however many names there are."""

import functools
import io
import itertools
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._checks import ArrayLike
from torch_oco._pickles import Versioned
from torch_oco.proofs import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Array = NDArray[np.float64]

_PANEL = (5.4, 3.5)
_MOST_BARS, _MOST_MIXES, _MOST_LINES, _MOST_POINTS = 12, 10, 6, 800
# A share below this is shown as none.
_LEAST_SHARE = 5e-5
# Matplotlib's own font has no Chinese, Japanese or Korean. These serve where they are installed.
_FALLBACKS = (
    "Noto Sans CJK JP",
    "Microsoft YaHei",
    "Malgun Gothic",
    "Hiragino Sans",
    "Arial Unicode MS",
    "WenQuanYi Zen Hei",
)


def as_array(values: ArrayLike) -> Array:
    if isinstance(values, Tensor):
        values = values.detach().cpu().double()
    return np.asarray(values, dtype=np.float64)


def ink() -> Any:
    """The colour of text in the present Matplotlib style, which stands out from its background."""
    import matplotlib

    return matplotlib.rcParams["text.color"]


class Panels(Versioned):
    """Builds a Matplotlib figure, two panels to a row. Every `plot()` is made with it.

    Labels are shown as typed, and only the leading ones of many. No window is opened, and pyplot
    is not used. Each method adds a panel and returns its axes.

    Args:
        title: The line above the panels.

    >>> panels = Panels("My portfolio")
    >>> _ = panels.bars("Weights", {"today": [0.7, 0.3]}, ["stocks", "bonds"], shares=True)
    >>> len(panels.figure().axes)
    1
    """

    def __init__(self, title: str = "") -> None:
        from matplotlib.figure import Figure

        self._figure = Figure(layout="constrained")
        self._panels: list[Axes] = []
        self._colours: dict[object, str] = {}
        if title:
            self._figure.suptitle(short(title, 110), fontsize=13, **_literal())

    def axes(self, title: str) -> "Axes":
        """An empty panel, for your own drawing."""
        axes = self._figure.add_subplot()
        axes.set_title(short(title, 60), fontsize=11, loc="left", **_literal())
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        axes.set_axisbelow(True)
        axes.grid(color=ink(), alpha=0.1)
        self._panels.append(axes)
        return axes

    def bars(
        self,
        title: str,
        series: Mapping[str, ArrayLike],
        labels: Sequence[object] | None = None,
        *,
        shares: bool = False,
        rank: ArrayLike | None = None,
    ) -> "Axes":
        """Bars for the dozen leading entries of each of `series`, side by side.

        Args:
            title: The panel's heading.
            series: Vectors of one length, by name.
            labels: A name for each entry. By default its index.
            shares: The entries are parts of a whole: show percentages, and say what the rest hold.
            rank: The entries with the highest rank lead. By default the largest in size do.
        """
        table = np.array([as_array(values).ravel() for values in series.values()])
        labels = _labels(labels, table.shape[1])
        sizes = np.nan_to_num(np.abs(table)).max(0)
        order = np.argsort(-(sizes if rank is None else as_array(rank)), kind="stable")
        if shares and len(order) > _MOST_BARS:
            order = order[: max(int((sizes >= _LEAST_SHARE).sum()), 1)]
        order = order[:_MOST_BARS]
        axes, height = self.axes(title), 0.8 / len(table)
        for index, row in enumerate(table[:, order]):
            places = np.arange(len(order)) + (index + 0.5) * height - 0.4
            bars = axes.barh(places, np.where(np.isfinite(row), row, 0), height, color=f"C{index}")
            texts = [_percent(value) if shares else _number(value) for value in row]
            axes.bar_label(bars, texts, padding=2, fontsize=8 if len(table) == 1 else 7)
        axes.set_yticks(range(len(order)), _told_apart([labels[i] for i in order]), **_literal())
        axes.set_ylim(max(len(order), 4) - 0.4, -0.6)
        axes.margins(x=0.2)
        axes.locator_params(axis="x", nbins=5)
        axes.grid(False, axis="y")
        if shares:
            axes.xaxis.set_major_formatter(_percent_ticks())
        if rest := len(labels) - len(order):
            held = " and ".join(f"{abs(part):.1%}" for part in np.delete(table, order, 1).sum(1))
            axes.set_xlabel(f"{rest:,} more: " + (f"{held} in all" if shares else "not shown"))
        if len(table) > 1:
            _legend(axes, axes.containers, list(series), loc="best")
        return axes

    def mixes(self, title: str, mixes: Mapping[Any, Mapping[Any, float]]) -> "Axes":
        """For each of the first ten `mixes`, one bar divided among its named shares."""
        shown, axes = dict(itertools.islice(mixes.items(), _MOST_MIXES)), self.axes(title)
        for place, mix in enumerate(shown.values()):
            left = 0.0
            for name, share in mix.items():
                colour = self._colours.setdefault(name, f"C{len(self._colours) % 10}")
                if share >= _LEAST_SHARE:
                    axes.barh(
                        place,
                        share,
                        0.8,
                        left,
                        color=(colour, 0.45),
                        edgecolor=axes.get_facecolor(),
                    )
                # About this many letters fit in the bar.
                if (letters := int(40 * share) - 4) >= 0:
                    text = f"{short(name, letters)} " * (letters >= min(len(str(name)), 7))
                    style = {"ha": "center", "va": "center", "fontsize": 8, **_literal()}
                    axes.text(left + share / 2, place, f"{text}{share:.0%}", **style)
                left += share
        labels = [textwrap.fill(label, 30) for label in _told_apart(list(shown), 56)]
        axes.set_yticks(range(len(shown)), labels, fontsize=7.5, **_literal())
        axes.set(xlim=(0, 1), ylim=(max(len(shown), 4) - 0.4, -0.6), xticks=[])
        axes.grid(False)
        if rest := len(mixes) - len(shown):
            axes.set_xlabel(f"{rest:,} more: not shown")
        return axes

    def lines(
        self,
        title: str,
        series: Mapping[str, ArrayLike],
        times: Sequence[object] | None = None,
        *,
        log: bool = False,
    ) -> "Axes":
        """A line for each of `series`, which have a value for each of `times`."""
        axes = self.axes(title)
        for index, values in enumerate(map(as_array, series.values())):
            rows = _thinned(len(values))
            width, marker = 1.1 if index else 2.4, "." if len(rows) < 30 else ""
            axes.plot(rows + 1, values[rows], marker=marker, linewidth=width)
        if log:
            axes.set_yscale("log")
        _mark_times(axes, times)
        _legend(axes, axes.lines, list(series), loc="best")
        return axes

    def weights(
        self,
        title: str,
        weights: ArrayLike,
        labels: Sequence[object] | None = None,
        times: Sequence[object] | None = None,
    ) -> "Axes":
        """The leading columns of `weights`, a row for each time, over the range of the rest."""
        table = as_array(weights)
        labels, rows = _labels(labels, table.shape[1]), _thinned(len(table))
        table = table[rows]
        order = np.argsort(-np.nan_to_num(table.mean(0) + table[-1]), kind="stable")
        leading, rest = order[:_MOST_LINES], order[_MOST_LINES:]
        axes = self.axes(title)
        marker = "." if len(rows) < 30 else ""
        shown: list[Any] = axes.plot(rows + 1, table[:, leading], linewidth=1.3, marker=marker)
        names: list[object] = [*_told_apart([labels[index] for index in leading], 20)]
        if len(rest):
            ends = table[:, rest].min(1), table[:, rest].max(1)
            shown.append(axes.fill_between(rows + 1, *ends, color=ink(), alpha=0.2, linewidth=0.8))
            names.append(f"each of {len(rest):,} more" if len(rest) > 1 else labels[rest[0]])
        axes.yaxis.set_major_formatter(_percent_ticks())
        _mark_times(axes, times)
        _legend(axes, shown, names, loc="upper center", bbox_to_anchor=(0.47, -0.15), ncols=3)
        return axes

    def convergence(self, result: Result, name: str = "The value") -> list["Axes"]:
        """Panels for the value inside its interval and for its width, if these ever changed."""
        rows, added = _history_of(result), []
        if (~np.isnan(rows[:, 2:])).any(1).sum() > 1:
            added.append(self.axes(f"{name}, inside its interval"))
            _draw_interval(added[0], result, rows)
        if (rows[:, 3] > rows[:, 2]).sum() > 1:
            added.append(self.axes("The interval's width"))
            _draw_gap(added[1], rows)
        return added

    def figure(self) -> "Figure":
        """The figure, with the panels in the order in which they were added."""
        count, figure = len(self._panels), self._figure
        rows = max(math.ceil(count / 2), 1)
        grid = figure.add_gridspec(rows, 2 if count > 1 else 1)
        for index, axes in enumerate(self._panels):
            cell = grid[-1, :] if index == count - 1 and count % 2 else grid[index]
            # In a grid of its own, a panel's long labels do not narrow its neighbours.
            axes.set_subplotspec(cell.subgridspec(1, 1)[0])
        figure.set_size_inches(
            _PANEL[0] * (2 if count > 1 else 1.4), _PANEL[1] * rows + 0.3 if count else 0.6
        )
        # A notebook shows a figure by itself only once pyplot has been used.
        vars(figure)["_repr_png_"] = self._repr_png_
        return figure

    def _repr_png_(self) -> bytes:
        self._figure.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()


def _percent(share: float) -> str:
    return f"{share:.3%}" if _LEAST_SHARE <= abs(share) < 0.01 else f"{round(share, 3) + 0.0:.1%}"


def _percent_ticks() -> Any:
    from matplotlib.ticker import PercentFormatter

    return PercentFormatter(1.0)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"


def _labels(labels: Sequence[object] | None, count: int) -> Sequence[object]:
    if labels is not None and len(labels) != count:
        raise ValueError(f"there are {count} entries but {len(labels)} names; give one for each")
    return range(count) if labels is None else list(labels)


def _thinned(count: int) -> Any:
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)


def _mark_times(axes: "Axes", times: Sequence[object] | None) -> None:
    if times is not None:
        times = list(times)
        marks = np.unique(np.linspace(0, len(times) - 1, 4).round().astype(int))
        moments = [re.sub(r"[ T]00:00(:00)?$", "", str(times[mark])) for mark in marks]
        texts = ["\n".join(short(part, 14) for part in text.rsplit(" ", 1)) for text in moments]
        axes.set_xticks(marks + 1, texts, **_literal())


def _legend(axes: "Axes", handles: Sequence[Any], names: Sequence[object], **place: Any) -> None:
    # Matplotlib would drop a name that begins with an underscore, so the names go in afterwards.
    place |= {"fontsize": 8.5, "edgecolor": "none", "columnspacing": 1.0, "handlelength": 1.4}
    legend = axes.legend(list(handles), ["-"] * len(names), **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=short(name, 20 if "ncols" in place else 36), **_literal())


def _history_of(result: Result) -> Array:
    """Rows of (round, value, lower, upper) that end at the result, with NaN for what is unknown."""
    last = (result.rounds, result.value, result.lower, result.upper)
    rows = np.array([*result.history, *[last] * (result.history[-1:] != (last,))], dtype=float)
    rows[~np.isfinite(rows)] = math.nan
    # Between two checks the interval stands still, which would draw as stairs.
    same = np.isclose(rows[1:, 1:], rows[:-1, 1:], 0, 0, equal_nan=True).all(1)
    kept = ~np.r_[False, same]
    kept[-1] |= kept.sum() > 1
    return rows.compress(kept & ~np.isnan(rows[:, 1:]).all(1), axis=0)


def _draw_interval(axes: "Axes", result: Result, rows: Array) -> None:
    """The value between its two ends. An end that is not proved is dashed."""
    across, (value, lower, upper) = _along(axes, rows), rows[:, 1:].T
    axes.fill_between(across, lower, upper, color="C0", alpha=0.15, linewidth=0)
    for name, ends, colour in (("upper", upper, "C1"), ("lower", lower, "C0")):
        if not np.isnan(ends).all():
            proved = name in result.proved
            label = f"{name} bound" if proved else f"{name} end (not proved)"
            axes.plot(across, ends, "-" if proved else "--", color=colour, label=label)
    axes.plot(across, value, "o-", color=ink(), markevery=[-1], linewidth=1, label="value")
    # A wild first few points run off the chart, and do not flatten it.
    later = rows[len(rows) // 8 :, 1:]
    low, high = float(np.nanmin(later)), float(np.nanmax(later))
    margin = max((high - low) / 8, 1e-4 * max(abs(low), abs(high))) or 1.0
    if math.isfinite(margin):
        axes.set_ylim(low - margin, high + margin)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(fontsize=9, framealpha=0.8, edgecolor="none")


def _draw_gap(axes: "Axes", rows: Array) -> None:
    gaps = rows[:, 3] - rows[:, 2]
    axes.plot(_along(axes, rows), np.where(gaps > 0, gaps, math.nan), ".-", markersize=4)
    axes.set_yscale("log")
    axes.set_ylabel("upper − lower")


def _along(axes: "Axes", rows: Array) -> Array:
    """Each row's place on the horizontal axis, which this labels."""
    rounds = rows[:, 0]
    if len(np.unique(rounds)) < 3:
        # A solver did the work, and no rounds were played meanwhile.
        axes.set_xlabel("check")
        axes.locator_params(axis="x", integer=True)
        return np.arange(1.0, len(rows) + 1)
    axes.set_xlabel("round")
    if rounds[-1] >= 100 * max(rounds[0], 1):
        axes.set_xscale("log")
        return rounds.clip(min=1)
    axes.locator_params(axis="x", integer=True, nbins=6)
    return rounds


def short(label: object, most: int = 26) -> str:
    """`label` on one line. A long one loses its middle, since names often differ at the end."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(label)).split())
    return text if len(text) <= most else f"{text[: most - most // 3 - 1]}…{text[-(most // 3) :]}"


def _told_apart(labels: Sequence[object], most: int = 26) -> list[str]:
    """The labels, short. If they are too long, the words that all of them share go first."""
    texts = [short(label, 1000) for label in labels]
    if len(set(texts)) > 1 and max(map(len, texts)) > most:
        words = [re.findall(r"\[[^\]]*\]|[^\s\[]+|\[", text) for text in texts]
        shared = set(words[0]).intersection(*words)
        kept = [" ".join(word for word in own if word not in shared) for own in words]
        texts = kept if shared and all(kept) and len(set(kept)) == len(set(texts)) else texts
    return [short(text, most) for text in texts]


def _literal() -> dict[str, Any]:
    """The properties of a text that shows a dollar sign or a backslash as itself."""
    return {"parse_math": False, "usetex": False, "fontfamily": ["sans-serif", *_installed()]}


@functools.cache
def _installed() -> tuple[str, ...]:
    from matplotlib.font_manager import fontManager

    names = {font.name for font in fontManager.ttflist}
    return tuple(name for name in _FALLBACKS if name in names)
