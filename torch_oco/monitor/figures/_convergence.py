"""How a result's interval narrowed."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torch_oco.proofs import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[np.float64]


def history_of(result: Result) -> Array:
    """Rows of (round, value, lower, upper) that end at the result, with NaN for what is unknown."""
    last = (result.rounds, result.value, result.lower, result.upper)
    rows = np.array([*result.history, *[last] * (result.history[-1:] != (last,))], dtype=float)
    rows[~np.isfinite(rows)] = math.nan
    # Between two checks the interval stands still, which would draw as stairs.
    same = np.isclose(rows[1:, 1:], rows[:-1, 1:], 0, 0, equal_nan=True).all(1)
    kept = ~np.r_[False, same]
    kept[-1] |= kept.sum() > 1
    return rows.compress(kept & ~np.isnan(rows[:, 1:]).all(1), axis=0)


def draw_interval(axes: "Axes", result: Result, rows: Array) -> None:
    """The value between its two ends. An end that is not proved is dashed."""
    across, (value, lower, upper) = _along(axes, rows), rows[:, 1:].T
    axes.fill_between(across, lower, upper, color="C0", alpha=0.15, linewidth=0)
    for name, ends, colour in (("upper", upper, "C1"), ("lower", lower, "C0")):
        if not np.isnan(ends).all():
            proved = name in result.proved
            label = f"{name} bound" if proved else f"{name} end (not proved)"
            axes.plot(across, ends, "-" if proved else "--", color=colour, label=label)
    axes.plot(across, value, "o-", color="0.15", markevery=[-1], linewidth=1, label="value")
    # A wild first few points run off the chart, and do not flatten it.
    later = rows[len(rows) // 8 :, 1:]
    low, high = float(np.nanmin(later)), float(np.nanmax(later))
    margin = max((high - low) / 8, 1e-4 * max(abs(low), abs(high))) or 1.0
    if math.isfinite(margin):
        axes.set_ylim(low - margin, high + margin)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(fontsize=9, framealpha=0.8, edgecolor="none")


def draw_gap(axes: "Axes", rows: Array) -> None:
    gaps = rows[:, 3] - rows[:, 2]
    axes.plot(_along(axes, rows), np.where(gaps > 0, gaps, math.nan), ".-", markersize=4)
    axes.set_yscale("log")
    axes.set_ylabel("upper − lower")


def _along(axes: "Axes", rows: Array) -> Array:
    """Each row's place on the horizontal axis, which this labels."""
    rounds = rows[:, 0]
    if len(np.unique(rounds)) < 3:
        # A finish did the work, and no rounds were played meanwhile.
        axes.set_xlabel("check")
        axes.locator_params(axis="x", integer=True)
        return np.arange(1.0, len(rows) + 1)
    axes.set_xlabel("round")
    if rounds[-1] >= 100 * max(rounds[0], 1):
        axes.set_xscale("log")
        return rounds.clip(min=1)
    axes.locator_params(axis="x", integer=True, nbins=6)
    return rounds
