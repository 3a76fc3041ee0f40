"""Which cells of a table of payoffs are labels."""

import re
from collections.abc import Sequence

from torch_oco.files import _numbers
from torch_oco.files._source import quoted
from torch_oco.files.cells import Grid

LABELS = ("none", "rows", "columns", "both")

_CORNER = re.compile(r"|.*\\.*|rows?( ?/.*)?|strateg(y|ies)|name|label|index|id|unnamed: 0", re.I)
ASK = "pass --labels with one of " + ", ".join(LABELS)


def find_labels(grid: Grid) -> tuple[bool, bool]:
    """Whether the first row and the first column are labels. Doubt is an error, not a guess."""
    top, below = grid.rows[0], grid.rows[1:]
    corner, heads, sides = top.cells[0], top.cells[1:], [row.cell(0) for row in below]
    if not below:
        return False, _numbers.is_text(corner)
    if not heads and len(below[0].cells) == 1:
        return _numbers.is_text(corner), False
    named_rows = all(map(_numbers.is_text, sides))
    if len(top.cells) == len(below[0].cells) - 1 and (
        named_rows or all(map(_numbers.is_text, top.cells))
    ):
        return True, True
    if _CORNER.fullmatch(corner):
        if not (corner or named_rows or _look_like_labels(heads, sides)):
            if not all(cell.isdigit() for cell in (*heads, *sides)):
                raise grid.error(
                    f"the empty cell may be a corner or a missing payoff; {ASK}", top, 0
                )
            grid.notes.append(
                "The first cell is empty, so the first row and column were read as labels; to be "
                f"sure, {ASK}."
            )
        return True, True

    if heads and all(map(_numbers.is_text, heads)):
        if not _numbers.is_text(corner) and not named_rows:
            raise grid.error(f"{quoted(heads[0])} is not a number; put one there, or {ASK}", top, 1)
        if not named_rows:
            _question_run(grid, sides, "first column")
        return True, named_rows
    if _numbers.is_text(corner):
        if named_rows:
            _question_run(grid, heads, "first row")
            return False, True
        if _is_run(heads) and _is_run(sides) and len(heads) > 1:
            return True, True
        raise grid.error(f"{quoted(corner)} is not a number; put one there, or {ASK}", top, 0)
    _question_run(grid, top.cells, "first row")
    _question_run(grid, [corner, *sides], "first column")
    return False, False


def _look_like_labels(heads: Sequence[str], sides: Sequence[str]) -> bool:
    """Whether an empty corner is plainly that of labels, and not a missing payoff."""
    return (
        any(map(_numbers.is_text, heads)) or heads == sides or (_is_run(heads) and _is_run(sides))
    )


def _is_run(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return any(list(cells) == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _question_run(grid: Grid, cells: Sequence[str], where: str) -> None:
    """A line that counts 1, 2, 3, ... may be numeric labels as well as payoffs."""
    if len(cells) < 2 or not _is_run(cells):
        return
    doubt = f"the {where} counts {cells[0]}, {cells[1]}, ..., which may be labels or payoffs"
    others = (cell for row in grid.rows[1:] for cell in row.cells[1:])
    if len(cells) > 4 or (len(cells) > 2 and any("." in cell or "," in cell for cell in others)):
        raise grid.error(f"{doubt}; {ASK}")
    if len(cells) > 2 or cells[0] == "0":
        grid.notes.append(f"{doubt.capitalize()}. They were read as payoffs; to be sure, {ASK}.")
