"""A table of payoffs, and which cells are labels."""

import re
import warnings
from collections.abc import Sequence

from torch_oco.files import _numbers
from torch_oco.files._source import (
    FileFormat,
    FileWarning,
    PathLike,
    quoted,
)
from torch_oco.files.cells import Grid
from torch_oco.files.payoffs._table import GameTable, named_game

LABELS = ("none", "rows", "columns", "both")

_CORNER = re.compile(r"|.*\\.*|rows?( ?/.*)?|strateg(y|ies)|name|label|index|id|unnamed: 0", re.I)
_TOTAL = re.compile(r"(grand )?totals?|sum|mean|average|all", re.I)
_ASK = "pass --labels with one of " + ", ".join(LABELS)


def read_payoff_table(
    path: PathLike, content: bytes, form: FileFormat, labels: str | None
) -> GameTable:
    """The game in a text table or a workbook."""
    return _from_grid(Grid(path, content, form), labels)


def _from_grid(grid: Grid, labels: str | None) -> GameTable:
    if labels is None:
        header, named_rows = _find_labels(grid)
    else:
        header, named_rows = labels in ("columns", "both"), labels in ("rows", "both")
    body = grid.rows[header:]
    if not body or len(body[0].cells) <= named_rows:
        raise grid.error(f"holds labels but no payoffs; add them, or {_ASK}")
    width = len(body[0].cells)
    # A header may leave out the corner above the row labels.
    cornerless = header and named_rows and len(grid.rows[0].cells) == width - 1
    grid.require_width(grid.rows[cornerless:], width if cornerless else len(grid.rows[0].cells))
    for column in range(named_rows, width) if len(body) > 1 else ():
        if all(_numbers.is_text(row.cells[column]) for row in body):
            problem = "the whole column is text; keep the labels in the first, and remove any other"
            raise grid.error(problem, body[0], column)
    payoffs = grid.numbers(body, range(named_rows, width), gaps=False)
    rows = [row.cells[0] for row in body] if named_rows else None
    for row, column in [(body[-1], 0)] * named_rows + [
        (grid.rows[0], width - 1 - cornerless)
    ] * header:
        if labels is None and _TOTAL.fullmatch(row.cells[column]):
            problem = f"looks like a total and not a strategy; remove it, or {_ASK}"
            raise grid.error(f"{quoted(row.cells[column])} {problem}", row, column)
    return named_game(payoffs, rows, grid.rows[0].cells[-payoffs.shape[1] :] if header else None)


def _find_labels(grid: Grid) -> tuple[bool, bool]:
    """Whether the first row and the first column are labels. Doubt is an error, not a guess."""
    top, below = grid.rows[0], grid.rows[1:]
    corner, heads, sides = top.cells[0], top.cells[1:], [row.cells[0] for row in below]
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
                    f"the empty cell may be a corner or a missing payoff; {_ASK}", top, 0
                )
            message = "the first cell is empty, so the first row and column were read as labels"
            warnings.warn(f"{grid.path}: {message}; to be sure, {_ASK}", FileWarning, stacklevel=2)
        return True, True

    if heads and all(map(_numbers.is_text, heads)):
        if not _numbers.is_text(corner) and not named_rows:
            raise grid.error(
                f"{quoted(heads[0])} is not a number; put one there, or {_ASK}", top, 1
            )
        if not named_rows:
            _question_run(grid, sides, "first column")
        return True, named_rows
    if _numbers.is_text(corner):
        if named_rows:
            _question_run(grid, heads, "first row")
            return False, True
        if _is_run(heads) and _is_run(sides) and len(heads) > 1:
            return True, True
        raise grid.error(f"{quoted(corner)} is not a number; put one there, or {_ASK}", top, 0)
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
        raise grid.error(f"{doubt}; {_ASK}")
    if len(cells) > 2 or cells[0] == "0":
        message = f"{grid.path}: {doubt}. They were read as payoffs; to be sure, {_ASK}"
        warnings.warn(message, FileWarning, stacklevel=2)
