"""Tables of results between rivals: their empty diagonal, and the summaries beside them."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._source import listed, quoted
from torch_oco.files.cells import Grid

Array = NDArray[np.float64]

#: Names that no strategy is likely to have.
TOTAL = re.compile(r"(grand )?totals?|sum|mean|average|all", re.I)
_MARGIN = re.compile(rf"{TOTAL.pattern}|overall|avg\.?", re.I)
_SUMMARY = re.compile(
    r"(.*\b)?(totals?|sum|mean|average|avg|overall|all|median|min(imum)?|max(imum)?|worst|best|field"
    r"|win ?(rate|%|pct|ratio)|wr|wins|losses|draws|games|matches|played|n|count|score|points|pts"
    r"|rank(ing)?|place|elo|rating|tier|share|popularity|usage"
    r"|(pick|play) ?rate|gesamt|summe)(\W.*)?",
    re.I,
)
# Results of a pair that were counted from separate games miss their sum by about this share.
_SAMPLING = 0.05


def mirrors(rows: Sequence[str], columns: Sequence[str]) -> dict[int, int]:
    """For each row that is also a column, that column's place."""
    places = {name.casefold().removeprefix("vs").lstrip(". "): j for j, name in enumerate(columns)}
    found = {
        i: places.get(name.casefold().removeprefix("vs").lstrip(". "))
        for i, name in enumerate(rows)
    }
    return {i: j for i, j in found.items() if j is not None}


def fill_diagonal(grid: Grid, payoffs: Array, mirror: Sequence[int], names: Sequence[str]) -> None:
    """Against itself a strategy gets half of what any two results of a pair add up to."""
    square = payoffs[:, mirror]
    constant = _constant_sum(square)
    if constant is None:
        sums = np.where(np.eye(len(square), dtype=bool), np.nan, square + square.T)
        low, high = (
            np.unravel_index(pick(sums), sums.shape) for pick in (np.nanargmin, np.nanargmax)
        )
        told = [
            f"{sums[at]:g} for {quoted(names[at[0]])} and {quoted(names[at[1]])}"
            for at in (low, high)
        ]
        raise grid.error(
            f"the diagonal is empty, and a pair's two results add up to {told[0]} but {told[1]}, "
            "so "
            "nothing tells what a strategy gets against itself; fill the diagonal in"
        )
    payoffs[np.isnan(payoffs)] = constant / 2
    grid.notes.append(
        f"Filled the empty diagonal with {constant / 2:g}, since a pair's two results add up to "
        f"{constant:g}."
    )


def summaries(
    grid: Grid, payoffs: Array, rows: Sequence[str], columns: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The rows and the columns that sum up the others, and are no strategies."""
    mirror = {i: j for i, j in mirrors(rows, columns).items() if not _MARGIN.fullmatch(rows[i])}
    extra_rows = [i for i in range(len(rows)) if i not in mirror]
    extra_columns = [j for j in range(len(columns)) if j not in mirror.values()]
    if len(mirror) < 2 or 2 * len(mirror) < min(len(rows), len(columns)):
        # With no rivals to go by, a name must be borne out by the arithmetic.
        named = [
            [k for k, name in enumerate(own) if _SUMMARY.fullmatch(_spaced(name))]
            for own in (rows, columns)
        ]
        inner = [
            [k for k in range(n) if k not in own]
            for n, own in zip(payoffs.shape, named, strict=True)
        ]
        core = payoffs[np.ix_(*inner)]
        found = (
            [i for i in named[0] if len(core) > 2 and _sums_up(payoffs[i, inner[1]], core.T)],
            [
                j
                for j in named[1]
                if _sums_up(payoffs[inner[0], j], core)
                or re.search("overall|win ?rate|avg", columns[j], re.I)
            ],
        )
    else:
        down, across = list(mirror), list(mirror.values())
        square = payoffs[np.ix_(down, across)]
        found = (
            [i for i in extra_rows if _is_summary(rows[i], payoffs[i, across], square.T)],
            [j for j in extra_columns if _is_summary(columns[j], payoffs[down, j], square)],
        )
        doubtful = [rows[i] for i in extra_rows if i not in found[0]] + [
            columns[j] for j in extra_columns if j not in found[1]
        ]
        if doubtful and len(square) > 2 and _constant_sum(square) is not None:
            grid.notes.append(
                f"Kept {listed(doubtful)}, which only one player has; remove any that is no "
                "strategy."
            )
    for side, names, own in (("row", rows, found[0]), ("column", columns, found[1])):
        if own:
            grid.notes.append(
                f"Left out the {side} {listed(names[k] for k in own)}, as a summary and no "
                "strategy; --labels both keeps it."
            )
    return found


def _spaced(name: str) -> str:
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name)


def _is_summary(name: str, values: Array, square: Array) -> bool:
    """Whether a line that only one player has is something other than results against a rival."""
    if _SUMMARY.fullmatch(_spaced(name)) and (
        len(name) > 3 or name.lower() in ("sum", "avg", "all", "wr", "elo", "pts")
    ):
        return True
    if len(square) < 3 or (constant := _constant_sum(square)) is None:
        return False
    if _sums_up(values, square) and np.ptp(values) > 0:
        return True
    # A table of shares won lists every rival on both sides, and no payoff dwarfs all the others.
    return (constant > 0 and (constant in (1, 100))) or bool(
        np.nanmin(np.abs(values)) > 3 * np.nanmax(np.abs(square))
    )


def _sums_up(values: Array, table: Array) -> bool:
    """Whether `values` are the rows' sums, means or extremes, to the digits shown."""
    if min(table.shape) < 2 or np.isnan(values).any() or np.isnan(table).all(1).any():
        return False
    figures = [
        measure(table, 1) for measure in (np.nansum, np.nanmean, np.nanmin, np.nanmax, np.nanmedian)
    ]
    if table.shape[0] == table.shape[1]:
        others = np.nansum(table, 1) - np.nan_to_num(table.diagonal())
        figures += [others, others / (len(table) - 1)]
    slack = 0.51 * _last_digit(values) + 1e-9 * np.abs(values).max()
    return any((np.abs(figure - values) <= slack).all() for figure in figures)


def _constant_sum(square: Array) -> float | None:
    sums = (square + square.T)[~np.eye(len(square), dtype=bool)]
    if np.isnan(sums).any():
        return None
    if np.ptp(sums) <= 1e-9 * np.nanmax(np.abs(square)):
        return float(f"{sums[0]:.12g}")
    rounding = 1.01 * _last_digit(square[~np.isnan(square)])
    for constant in (0.0, 1.0, 100.0):
        slack = _SAMPLING * constant or min(rounding, _SAMPLING * np.nanmax(np.abs(square)))
        if (np.abs(sums - constant) <= slack).all():
            return constant
    return None


def _last_digit(values: Array) -> float:
    return next(
        (10.0**-k for k in range(12) if np.allclose(values.round(k), values, 1e-13, 0)), 0.0
    )
