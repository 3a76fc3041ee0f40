"""Tables of results between rivals: their empty diagonal, and their totals and ratings."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._cells import Grid
from torch_oco.files._source import listed, quoted

#: Names that no strategy is likely to have.
TOTAL = re.compile(r"(grand )?totals?|sum|mean|average|all", re.I)
_MARGIN = re.compile(rf"{TOTAL.pattern}|overall|avg\.?|gesamt|summe", re.I)
_STATISTIC = re.compile(
    r"all|wr|(.*\b)?(totals?|sum|mean|average|avg|overall|median|gesamt|summe|vs\W* (all|field)"
    r"|win ?(rate|%|pct|ratio)|wins|losses|games|matches|played|count|points|pts"
    r"|rank(ing)?|elo|rating|tier|popularity|usage|(pick|play) ?rate)(\W.*)?",
    re.I,
)
# These name statistics and strategies alike.
_EXTREME = re.compile(r"(.*\b)?(min(imum)?|max(imum)?|worst|best|score|field)(\W.*)?", re.I)
Array = NDArray[np.float64]

# Results of a pair that were counted from separate games miss their sum by about this share.
_SAMPLING = 0.05


def summaries(
    grid: Grid, payoffs: Array, rows: Sequence[str], columns: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The rows and the columns to leave out."""
    real = namesakes(payoffs, rows, columns)
    mirror = {
        i: j
        for i, j in mirrors(rows, columns).items()
        if i in real or not _MARGIN.fullmatch(rows[i])
    }
    if len(mirror) > 1 and 2 * len(mirror) >= min(payoffs.shape):
        found = _beside_rivals(grid, payoffs, rows, columns, mirror)
    else:
        down, across = _by_arithmetic(payoffs, rows, columns)
        found = [i for i in down if i not in real], [j for j in across if j not in real.values()]
    if real:
        grid.notes.append(
            f"Kept {listed(rows[i] for i in real)}, which both players have and which is no sum or "
            "mean of the rest; remove it if it is no strategy."
        )
    for side, names, own in zip(("row", "column"), (rows, columns), found, strict=True):
        if own:
            grid.notes.append(
                f"Left out the {side} {listed(names[k] for k in own)}, as a summary and no "
                "strategy; --labels both keeps it."
            )
    return found


def namesakes(payoffs: Array, rows: Sequence[str], columns: Sequence[str]) -> dict[int, int]:
    """The row and column of each strategy that both players have, and that is named as a margin."""
    shared = mirrors(rows, columns)
    rivals = {i: j for i, j in shared.items() if not _MARGIN.fullmatch(rows[i])}
    down, across = (
        [k for k, name in enumerate(own) if not _is_named(name, _STATISTIC)]
        for own in (rows, columns)
    )
    cores = [(down, across), (list(rivals), list(rivals.values()))]

    def is_margin(i: int, j: int, down: list[int], across: list[int]) -> bool:
        if min(len(down), len(across)) < 2:
            return False
        if min(down) < i < max(down) and min(across) < j < max(across):
            return False
        core = payoffs[np.ix_(down, across)]
        sides = [(payoffs[i, across], core.T), (payoffs[down, j], core)]
        # Among few numbers, one side may add up by chance.
        if min(core.shape) > 2 and any(np.ptp(v) > 0 and _sums_up(v, t) for v, t in sides):
            return True
        return all(_sums_up(*side) or _lies_within(*side) for side in sides)

    return {
        i: j
        for i, j in shared.items()
        if i not in rivals and not any(is_margin(i, j, *core) for core in cores)
    }


def _lies_within(values: Array, table: Array) -> bool:
    """Whether `values` can be the rows' means under some weights."""
    low, high = np.fmin.reduce(table, 1), np.fmax.reduce(table, 1)
    return bool((((low < values) & (values < high)) | ((low == values) & (values == high))).all())


def _is_named(name: str, *patterns: re.Pattern[str]) -> bool:
    spaced = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name)
    return any(pattern.fullmatch(spaced) for pattern in patterns)


def _by_arithmetic(
    payoffs: Array, rows: Sequence[str], columns: Sequence[str]
) -> tuple[list[int], list[int]]:
    """With no rivals to go by, the numbers must bear a name out."""
    named_rows, named_columns = (
        [k for k, name in enumerate(own) if _is_named(name, _STATISTIC, _EXTREME)]
        for own in (rows, columns)
    )
    down = [i for i in range(len(rows)) if i not in named_rows]
    across = [j for j in range(len(columns)) if j not in named_columns]
    if not (named_rows or named_columns) or min(len(down), len(across)) < 2:
        return [], []
    core = payoffs[np.ix_(down, across)]
    return (
        # Beside only two rows, their mean may be a strategy that hedges.
        [i for i in named_rows if len(down) > 2 and _sums_up(payoffs[i, across], core.T)],
        [
            j
            for j in named_columns
            if _sums_up(payoffs[down, j], core)
            or (
                _is_named(columns[j], _STATISTIC)
                and not TOTAL.fullmatch(columns[j])
                and len(across) > 2
            )
        ],
    )


def _beside_rivals(
    grid: Grid, payoffs: Array, rows: Sequence[str], columns: Sequence[str], mirror: dict[int, int]
) -> tuple[list[int], list[int]]:
    """Where both players have the same strategies, a line that only one has is suspect."""
    down, across = list(mirror), list(mirror.values())
    extra_rows = sorted({*range(len(rows))} - {*down})
    extra_columns = sorted({*range(len(columns))} - {*across})
    if not extra_rows and not extra_columns:
        return [], []
    square = payoffs[np.ix_(down, across)]
    even = len(square) > 2 and _constant_sum(square) is not None
    # Among many further opponents, one may look like a summary by chance.
    lone = (
        even
        and sum(
            not _is_named(n, _STATISTIC)
            for n in [*(rows[i] for i in extra_rows), *(columns[j] for j in extra_columns)]
        )
        <= 2
    )

    def is_summary(name: str, values: Array, table: Array) -> bool:
        if _is_named(name, _STATISTIC):
            return True
        if (lone or _is_named(name, _EXTREME)) and np.ptp(values) > 0 and _sums_up(values, table):
            return True
        return lone and _unlike_results(values, table)

    found = (
        [i for i in extra_rows if is_summary(rows[i], payoffs[i, across], square.T)],
        [j for j in extra_columns if is_summary(columns[j], payoffs[down, j], square)],
    )
    kept = [rows[i] for i in extra_rows if i not in found[0]]
    kept += [columns[j] for j in extra_columns if j not in found[1]]
    if kept and even:
        grid.notes.append(
            f"Kept {listed(kept)}, which only one player has; remove any that is no strategy."
        )
    return found


def _sums_up(values: Array, table: Array) -> bool:
    """Whether `values` are the rows' sums, means or extremes, to the digits shown."""
    if np.isnan(values).any() or np.isnan(table).all(1).any():
        return False
    figures = [
        figure(table, 1) for figure in (np.nansum, np.nanmean, np.nanmin, np.nanmax, np.nanmedian)
    ]
    if table.shape[0] == table.shape[1]:
        others = np.nansum(table, 1) - np.nan_to_num(table.diagonal())
        figures += [others, others / (len(table) - 1)]
    # Whole numbers are rounded only where they are large.
    slack = (
        min(0.51 * _last_digit(values), 0.02 * np.nanmax(np.abs(table)))
        + 1e-9 * np.abs(values).max()
    )
    return any((np.abs(figure - values) <= slack).all() for figure in figures)


def _unlike_results(values: Array, table: Array) -> bool:
    """Whether `values` cannot be results against one more rival, beside those in `table`."""
    if np.isnan(values).any():
        return True
    low, high, constant = np.nanmin(table), np.nanmax(table), _constant_sum(table)
    if ((values < 2 * low - high) | (values > 2 * high - low)).all():
        return True
    if constant not in (1, 100):
        return False
    # In a table of shares won: a count, a popularity, a weighted mean, or other digits.
    return bool(
        values.max() > constant
        or abs(values.sum() - constant) <= 0.02 * constant
        or np.abs(values - np.nanmean(table, 1)).max() <= np.nanstd(table, 1).mean() / 2
        or _last_digit(values) < _last_digit(table[~np.isnan(table)])
    )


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
        ends = (divmod(int(end), len(sums)) for end in (np.nanargmin(sums), np.nanargmax(sums)))
        told = [f"{sums[i, j]:g} for {quoted(names[i])} and {quoted(names[j])}" for i, j in ends]
        raise grid.error(
            f"the diagonal is empty, and a pair's two results add up to {told[0]} but {told[1]}, "
            "so nothing tells what a strategy gets against itself; fill the diagonal in"
        )
    payoffs[np.isnan(payoffs)] = constant / 2
    grid.notes.append(
        f"Filled the empty diagonal with {constant / 2:g}, since a pair's two results add up to "
        f"{constant:g}."
    )


def _constant_sum(square: Array) -> float | None:
    """What the two results of every pair add up to, if they agree."""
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
    """The unit of the last decimal place that the values use."""
    return next(
        (10.0**-k for k in range(12) if np.allclose(values.round(k), values, 1e-13, 0)), 0.0
    )
