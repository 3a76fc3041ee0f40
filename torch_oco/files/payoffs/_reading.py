"""A game from a table, however that is laid out."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from torch_oco.files import _numbers
from torch_oco.files._source import FileFormat, PathLike, announce, quoted
from torch_oco.files.cells import Grid, Row
from torch_oco.files.payoffs._labels import ASK, find_labels
from torch_oco.files.payoffs._long import long_game
from torch_oco.files.payoffs._pairs import keep_first_payoffs
from torch_oco.files.payoffs._rivals import TOTAL, fill_diagonal, mirrors, summaries
from torch_oco.files.payoffs._table import GameTable, named_game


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
    else:
        header, named_rows = find_labels(grid)
    body = grid.rows[header:]
    if not body or body[0].width <= named_rows:
        raise grid.error(f"holds labels but no payoffs; add them, or {ASK}")
    width = body[0].width
    # A header may leave out the corner above the row labels.
    cornerless = header and named_rows and grid.rows[0].width == width - 1
    grid.require_width(grid.rows[cornerless:], width if cornerless else grid.rows[0].width)
    for column, cell in list(enumerate(body[0].cells))[named_rows:] if len(body) > 1 else ():
        if _numbers.is_text(cell) and all(_numbers.is_text(row.cell(column)) for row in body):
            problem = "the whole column is text; keep the labels in the first, and remove any other"
            raise grid.error(problem, body[0], column)

    places = range(named_rows, width)
    rows = [row.cell(0) if named_rows else "" for row in body]
    columns = grid.rows[0].cells[-len(places) :] if header else [""] * len(places)
    mirror = mirrors(rows, columns) if header and named_rows else {}
    mirror = mirror if len(mirror) > 1 else {i: i for i in range(min(len(rows), len(places)))}
    blanks = {(i, j) for i, j in mirror.items() if _is_blank(body[i].cell(places[j]))}
    blanks = (
        blanks if len(mirror) > 1 and len(blanks) >= len(mirror) - 1 and len(blanks) > 1 else set()
    )
    # Where a row of totals meets a column of totals, the cell may be empty.
    corner = {(len(rows) - 1, len(places) - 1)} if _is_blank(body[-1].cell(width - 1)) else set()
    payoffs = grid.numbers(body, places, blanks | corner)

    down, across = list(range(len(rows))), list(range(len(places)))
    if labels is None and (header or named_rows):
        summary_rows, summary_columns = summaries(grid, payoffs, rows, columns)
        down = [i for i in down if i not in summary_rows]
        across = [j for j in across if j not in summary_columns]
        ends = (
            (rows[down[-1]], body[down[-1]], 0),
            (columns[across[-1]], grid.rows[0], places[across[-1]] - cornerless),
        )
        for name, row, column in ends:
            if TOTAL.fullmatch(name):
                problem = f"looks like a total and not a strategy; remove it, or {ASK}"
                raise grid.error(f"{quoted(name)} {problem}", row, column)
        if summary_rows or summary_columns:
            payoffs = payoffs[np.ix_(down, across)]
    rows, columns = [rows[i] for i in down], [columns[j] for j in across]
    if np.isnan(payoffs).any():
        if not blanks or len(down) != len(across) or not all(mirror.get(i) in across for i in down):
            grid.numbers([body[i] for i in down], [places[j] for j in across])
        names = [name or str(i + 1) for i, name in enumerate(rows)]
        fill_diagonal(grid, payoffs, [across.index(mirror[i]) for i in down], names)
    return named_game(payoffs, rows, columns)


def _is_blank(cell: str) -> bool:
    return _numbers.is_missing(cell) or cell.lower() in (
        "x",
        "xx",
        "xxx",
        "×",
        "\\",
        "/",
        "·",
        "•",
        "self",
        "mirror",
    )


def _is_bare_square(rows: Sequence[Row]) -> bool:
    """Whether this is a square of numbers with no labels and an empty diagonal."""
    return len(rows) > 1 and all(
        row.width == len(rows)
        and _is_blank(row.cell(i))
        and _numbers.is_number(row.cell(i - 1 if i else 1))
        for i, row in enumerate(rows)
    )
