"""Rows and columns that stand beside a game's payoffs but are no strategies."""

import re
from collections.abc import Sequence

import numpy as np

from torch_oco.files._source import listed
from torch_oco.files.cells import Grid
from torch_oco.files.payoffs._rivals import Array, constant_sum, last_digit, mirrors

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


def summaries(
    grid: Grid, payoffs: Array, rows: Sequence[str], columns: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The rows and the columns to leave out."""
    mirror = {i: j for i, j in mirrors(rows, columns).items() if not _MARGIN.fullmatch(rows[i])}
    if len(mirror) > 1 and 2 * len(mirror) >= min(payoffs.shape):
        found = _beside_rivals(grid, payoffs, rows, columns, mirror)
    else:
        found = _by_arithmetic(payoffs, rows, columns)
    for side, names, own in zip(("row", "column"), (rows, columns), found, strict=True):
        if own:
            grid.notes.append(
                f"Left out the {side} {listed(names[k] for k in own)}, as a summary and no "
                "strategy; --labels both keeps it."
            )
    return found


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
    even = len(square) > 2 and constant_sum(square) is not None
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
        min(0.51 * last_digit(values), 0.02 * np.nanmax(np.abs(table)))
        + 1e-9 * np.abs(values).max()
    )
    return any((np.abs(figure - values) <= slack).all() for figure in figures)


def _unlike_results(values: Array, table: Array) -> bool:
    """Whether `values` cannot be results against one more rival, beside those in `table`."""
    if np.isnan(values).any():
        return True
    low, high, constant = np.nanmin(table), np.nanmax(table), constant_sum(table)
    if ((values < 2 * low - high) | (values > 2 * high - low)).all():
        return True
    if constant not in (1, 100):
        return False
    # In a table of shares won: a count, a popularity, a weighted mean, or other digits.
    return bool(
        values.max() > constant
        or abs(values.sum() - constant) <= 0.02 * constant
        or np.abs(values - np.nanmean(table, 1)).max() <= np.nanstd(table, 1).mean() / 2
        or last_digit(values) < last_digit(table[~np.isnan(table)])
    )
