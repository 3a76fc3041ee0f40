"""Tables whose cells hold both players' payoffs, such as (3, 7)."""

import re

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._source import quoted
from torch_oco.files.cells import Grid, Row

_NUMBER = r"[-+−]?(?:\d+/\d+|\d*\.?\d+(?:e[-+]?\d+)?)%?"
_PLAIN = r"[-+−]?\d*\.?\d+%?"
_FORMS = (
    re.compile(rf"[(\[{{<]?\s*({_NUMBER})\s*(?:[,;|:\\]|\s)\s*({_NUMBER})\s*[)\]}}>]?"),
    re.compile(r"[(\[]?\s*([-+−]?\d+(?:,\d+)?)\s*[;|]\s*([-+−]?\d+(?:,\d+)?)\s*[)\]]?"),
    re.compile(rf"[(\[]?\s*({_PLAIN})\s*/\s*({_PLAIN})\s*[)\]]?"),
)


def keep_first_payoffs(grid: Grid) -> None:
    """Replace each pair by the row player's payoff, if the table is one of pairs."""
    asked = grid.form.layout == "pairs"
    if grid.form.layout == "matrix" or not any(
        _pair(row.cells[row.extent - 1]) for row in grid.rows[:50]
    ):
        if asked:
            raise grid.error("has no cells such as (3, 7); drop --layout pairs")
        return
    places, pairs = [], []
    for row in grid.rows:
        found = [(column, pair) for column, cell in enumerate(row.cells) if (pair := _pair(cell))]
        if (
            found
            and not asked
            and sum(map(_numbers.is_number, row.cells[1:]))
            > sum(_numbers.is_number(row.cell(column)) for column, _ in found if column)
        ):
            return
        places += [(row, column) for column, _ in found]
        pairs += [pair for _, pair in found]
    cells = [row.cell(column) for row, column in places]
    uneven = uneven_sum(np.array(pairs))
    if (
        not asked
        and all(map(_numbers.is_number, cells))
        and not _meant_as_pairs(grid, cells, uneven is None)
    ):
        return
    if uneven is not None:
        raise grid.error(
            f"the game is general-sum: the payoffs in {quoted(cells[uneven])} add up to "
            f"{sum(pairs[uneven]):g}, and those in {quoted(cells[0])} to {sum(pairs[0]):g}; only "
            "zero-sum and constant-sum games have a value. If the cells are single numbers, pass "
            "--layout matrix",
            *places[uneven],
        )
    firsts = {
        (row.line, column): pair[0] for (row, column), pair in zip(places, pairs, strict=True)
    }
    mark = grid.form.decimal or "."
    grid.rows = [
        Row.of(
            row.line,
            (
                f"{firsts[row.line, i]:.17e}".replace(".", mark)
                if (row.line, i) in firsts
                else cell
                for i, cell in enumerate(row.cells)
            ),
        )
        for row in grid.rows
    ]
    grid.notes.append(
        f"Each cell holds both players' payoffs, which add up to {sum(pairs[0]):g}; took the first "
        "as the row player's."
    )


def uneven_sum(pairs: NDArray[np.float64]) -> int | None:
    """The first pair whose sum is not that of the first, beyond the rounding of floats."""
    sums = pairs.sum(1)
    uneven = np.flatnonzero(np.abs(sums - sums[0]) > 1e-12 * np.abs(pairs).max())
    return int(uneven[0]) if len(uneven) else None


def _pair(cell: str) -> tuple[float, float] | None:
    for form in _FORMS if len(cell) < 100 else ():
        if found := form.fullmatch(cell):
            first, second = (_numbers.parse(part.replace(",", "."), ".") for part in found.groups())
            return None if first is None or second is None else (first, second)
    return None


def _meant_as_pairs(grid: Grid, cells: list[str], constant: bool) -> bool:
    """Whether cells that are also numbers, as 3,7 and 3/7 are, are pairs."""
    if grid.form.decimal:
        return False
    if all(cell.startswith("(") for cell in cells):
        # Accountants' brackets round every payoff, with no thousands in sight, are not plausible.
        return constant or not all(re.search(r",\d{3}\)|/", cell) for cell in cells)
    if constant and len(set(cells)) > 1 and len(cells) > 3:
        other = next(cell for cell in cells if cell != cells[0])
        raise grid.error(
            f"{quoted(cells[0])} and {quoted(other)} may be numbers, or both players' payoffs; "
            "pass "
            "--layout matrix or --layout pairs"
        )
    if grid.delimiter == "," and all("," in cell for cell in cells):
        grid.notes.append(
            f"Read cells such as {quoted(cells[0])} as single numbers; as pairs of payoffs, they "
            "would "
            "make a general-sum game. To be sure, pass --layout matrix."
        )
    return False
