"""A game from a table, however that is laid out."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from torch_oco.files import _numbers
from torch_oco.files._source import FileFormat, PathLike, announce, listed, quoted
from torch_oco.files.cells import Grid, Row
from torch_oco.files.payoffs._labels import ASK, find_labels
from torch_oco.files.payoffs._long import long_game
from torch_oco.files.payoffs._pairs import keep_first_payoffs
from torch_oco.files.payoffs._rivals import fill_diagonal, mirrors
from torch_oco.files.payoffs._summaries import TOTAL, namesakes, summaries
from torch_oco.files.payoffs._table import GameTable, named_game

_CROSSED_OUT = re.compile(r"x{1,3}|[×\\/·•]|self|mirror", re.I)


def read_payoff_table(
    path: PathLike, content: bytes, form: FileFormat, labels: str | None
) -> GameTable:
    """The game in a text table, a workbook or a Parquet file."""
    grid = Grid(path, content, form)
    keep_first_payoffs(grid)
    grid.trim()
    game = long_game(grid, labels) or _matrix_game(grid, labels)
    announce(path, grid.notes)
    summary = f"Read a game of {len(game.rows):,} rows and {len(game.columns):,} columns."
    return dataclasses.replace(game, notes=(summary, *grid.notes))


def _matrix_game(grid: Grid, labels: str | None) -> GameTable:
    if labels is not None:
        header, named_rows = labels in ("columns", "both"), labels in ("rows", "both")
    elif _is_bare_square(grid.rows):
        header = named_rows = False
    elif (label := _rivals_column(grid)) is not None:
        return _labelled_game(grid, grid.rows[1:], grid.rows[0].cells, label, False)
    else:
        header, named_rows = find_labels(grid)
    body = grid.rows[header:]
    if not body or body[0].width <= named_rows:
        raise grid.error(f"holds labels but no payoffs; add them, or {ASK}")
    width = body[0].width
    # A header may leave out the corner above the row labels.
    cornerless = header and named_rows and grid.rows[0].width == width - 1
    grid.require_width(grid.rows[cornerless:], width if cornerless else grid.rows[0].width)
    for column in _text_columns(body) if len(body) > 1 else ():
        if column >= named_rows:
            problem = "the whole column is text; keep the labels in the first, and remove any other"
            raise grid.error(problem, body[0], column)
    top = [""] * cornerless + grid.rows[0].cells if header else [""] * width
    return _labelled_game(grid, body, top, 0 if named_rows else None, labels is not None)


def _labelled_game(
    grid: Grid, body: list[Row], top: list[str], label: int | None, keep_all: bool
) -> GameTable:
    """The game under the header `top`, whose rows are named in the column `label`."""
    text = [column for column in _text_columns(body) if column != label and len(body) > 1]
    if text:
        grid.notes.append(f"Left out {listed(top[column] for column in text)} (text).")
    places = [column for column in range(len(top)) if column != label and column not in text]
    rows = ["" if label is None else row.cell(label) for row in body]
    columns = [top[place] for place in places]
    diagonal = _empty_diagonal(body, places, rows, columns)
    # Where a row of totals meets a column of totals, the cell may be empty.
    corner = [(len(rows) - 1, len(places) - 1)] * _is_blank(body[-1].cell(places[-1]))
    payoffs = grid.numbers(body, places, {*diagonal.items(), *corner})

    down, across = list(range(len(rows))), list(range(len(places)))
    if not keep_all:
        summary_rows, summary_columns = summaries(grid, payoffs, rows, columns)
        down = [i for i in down if i not in summary_rows]
        across = [j for j in across if j not in summary_columns]
        problem = f"looks like a total and not a strategy; remove it, or {ASK}"
        real = namesakes(payoffs, rows, columns)
        if TOTAL.fullmatch(name := rows[down[-1]]) and down[-1] not in real:
            raise grid.error(f"{quoted(name)} {problem}", body[down[-1]], label)
        if TOTAL.fullmatch(name := columns[across[-1]]) and across[-1] not in real.values():
            raise grid.error(f"{quoted(name)} {problem}", grid.rows[0], places[across[-1]])
        if summary_rows or summary_columns:
            payoffs = payoffs[np.ix_(down, across)]
    rows, columns = [rows[i] for i in down], [columns[j] for j in across]
    if np.isnan(payoffs).any():
        if sorted(diagonal.get(i, -1) for i in down) != across:
            # These blanks are no diagonal, so reading them again reports the first.
            grid.numbers([body[i] for i in down], [places[j] for j in across])
        names = [name or str(i + 1) for i, name in enumerate(rows)]
        fill_diagonal(grid, payoffs, [across.index(diagonal[i]) for i in down], names)
    return named_game(payoffs, rows, columns)


def _text_columns(body: Sequence[Row]) -> list[int]:
    first = (
        column
        for column, cell in enumerate(body[0].cells)
        if not cell[:1].isdigit() and _numbers.is_text(cell)
    )
    return [column for column in first if all(_numbers.is_text(row.cell(column)) for row in body)]


def _rivals_column(grid: Grid) -> int | None:
    """The column whose names are also the header's, wherever it stands among ranks and remarks."""
    top, *body = grid.rows
    if len(body) < 2 or any(row.width != top.width for row in body):
        return None
    for column in _text_columns(body):
        shared = len(mirrors([row.cell(column) for row in body], top.cells))
        if shared > 1 and 2 * shared >= len(body):
            return column
    return None


def _empty_diagonal(
    body: Sequence[Row], places: list[int], rows: list[str], columns: list[str]
) -> dict[int, int]:
    """Each row's blank cell against itself, found by name or else by place."""
    by_name = mirrors(rows, columns) if any(rows) and any(columns) else {}
    by_place = {i: i for i in range(min(len(rows), len(places)))}
    blanks = [
        {i: j for i, j in diagonal.items() if _is_blank(body[i].cell(places[j]))}
        for diagonal in (by_name, by_place)
        if len(diagonal) > 1
        and _is_blank(body[min(diagonal)].cell(places[diagonal[min(diagonal)]]))
    ]
    return max(blanks, key=len, default={})


def _is_blank(cell: str) -> bool:
    return _numbers.is_missing(cell) or _CROSSED_OUT.fullmatch(cell) is not None


def _is_bare_square(rows: Sequence[Row]) -> bool:
    """Whether this is a square of numbers with no labels and an empty diagonal."""
    return len(rows) > 1 and all(
        row.width == len(rows)
        and _is_blank(row.cell(i))
        and _numbers.is_number(row.cell(i - 1 if i else 1))
        for i, row in enumerate(rows)
    )
