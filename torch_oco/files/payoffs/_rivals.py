"""Tables of results between rivals, in which both players have the same strategies."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torch_oco.files._source import quoted
from torch_oco.files.cells import Grid

Array = NDArray[np.float64]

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
    constant = constant_sum(square)
    if constant is None:
        sums = np.where(np.eye(len(square), dtype=bool), np.nan, square + square.T)
        ends = (divmod(int(end), len(sums)) for end in (np.nanargmin(sums), np.nanargmax(sums)))
        told = [f"{sums[i, j]:g} for {quoted(names[i])} and {quoted(names[j])}" for i, j in ends]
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


def constant_sum(square: Array) -> float | None:
    """What the two results of every pair add up to, if they agree."""
    sums = (square + square.T)[~np.eye(len(square), dtype=bool)]
    if np.isnan(sums).any():
        return None
    if np.ptp(sums) <= 1e-9 * np.nanmax(np.abs(square)):
        return float(f"{sums[0]:.12g}")
    rounding = 1.01 * last_digit(square[~np.isnan(square)])
    for constant in (0.0, 1.0, 100.0):
        slack = _SAMPLING * constant or min(rounding, _SAMPLING * np.nanmax(np.abs(square)))
        if (np.abs(sums - constant) <= slack).all():
            return constant
    return None


def last_digit(values: Array) -> float:
    """The unit of the last decimal place that the values use."""
    return next(
        (10.0**-k for k in range(12) if np.allclose(values.round(k), values, 1e-13, 0)), 0.0
    )
