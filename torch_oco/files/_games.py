"""`read_game`, and its readers of a matrix of payoffs: a table with labels, or an .npy file."""

import dataclasses
import io
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from torch_oco._game_tree import GameTree
from torch_oco.files import _numbers
from torch_oco.files._cells import Grid, Row
from torch_oco.files._gambit import parse_efg, parse_nfg
from torch_oco.files._payoff_pairs import Labelled, keep_first_payoffs, long_game
from torch_oco.files._payoff_summaries import TOTAL, fill_diagonal, mirrors, namesakes, summaries
from torch_oco.files._source import (
    FileError,
    FileFormat,
    PathLike,
    announce,
    decode,
    first_bytes,
    listed,
    quoted,
    read_bytes,
)

_NPY_MAGIC = b"\x93NUMPY"
_MOST_ENTRIES = 500_000_000
_CHUNK = 1 << 20
_CROSSED_OUT = re.compile(r"x{1,3}|[×\\/·•]|self|mirror", re.I)
_LABELS = ("none", "rows", "columns", "both")

_CORNER = re.compile(r"|.*\\.*|rows?( ?/.*)?|strateg(y|ies)|name|label|index|id|unnamed: 0", re.I)
_ASK = "pass --labels with one of " + ", ".join(_LABELS)


@dataclass(frozen=True, eq=False)
class GameTable:
    """The row player's payoffs, with a distinct label for each row and each column.

    `notes` holds what the reader concluded, in sentences.
    """

    payoffs: NDArray[np.floating]
    rows: list[str]
    columns: list[str]
    notes: tuple[str, ...] = ()


def _named_game(
    payoffs: NDArray[np.floating], rows: list[str] | None = None, columns: list[str] | None = None
) -> GameTable:
    """The game with distinct labels. A strategy that has no name gets its number."""
    m, n = payoffs.shape
    return GameTable(payoffs, _distinct(rows or [""] * m), _distinct(columns or [""] * n))


def _distinct(labels: Sequence[str]) -> list[str]:
    """Labels, with an empty one replaced by its position, and a repeated one marked with it."""
    names: dict[str, None] = {}
    for position, label in enumerate(labels, 1):
        name = label or str(position)
        while name in names:
            name += f" ({position})"
        names[name] = None
    return list(names)


def read_game(
    path: PathLike, *, labels: str | None = None, file_format: FileFormat | None = None
) -> GameTable | GameTree:
    """Read a two-player constant-sum game from a table, an .npy file or a Gambit file.

    An .efg file gives a `GameTree`. Every other kind, .nfg included, gives a `GameTable`.

    Args:
        path: The file, which may be packed. Its kind is found from its content.
        labels: Which strategies a table names: "none", "rows", "columns" or "both". By default
            that is found from the cells. Strategies with no name are numbered from 1.
        file_format: How a table is written, where that cannot be found from the file.

    Raises:
        FileError: If the file is damaged, ambiguous, too large, or not such a game.
    """
    if labels not in (None, *_LABELS):
        raise ValueError(f"labels must be one of {', '.join(_LABELS)}, not {labels!r}")
    form = file_format or FileFormat()
    if first_bytes(path, len(_NPY_MAGIC)) == _NPY_MAGIC:
        with open(path, "rb") as file:
            return _named_game(_read_npy(file, path))
    content = read_bytes(path)
    if content.startswith(_NPY_MAGIC):
        return _named_game(_read_npy(io.BytesIO(content), path))
    opening = content[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    header = re.match(rb"([NE]FG)\s+\d\s+[RD]\b", opening)
    kinds = [f".{header[1].decode().lower()}"] if header else Path(str(path).lower()).suffixes
    if ".efg" in kinds:
        return parse_efg(decode(content, path, form.encoding), path)
    if ".nfg" in kinds:
        return _named_game(*parse_nfg(decode(content, path, form.encoding), path))
    return _read_payoff_table(path, content, form, labels)


def _read_npy(file: BinaryIO, path: PathLike) -> NDArray[np.floating]:
    formats = np.lib.format
    try:
        first = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, by_columns, dtype = read_header(file)
    except Exception as error:
        raise FileError(f"{path}: the .npy header is damaged ({error}); save it again") from None
    if dtype.kind not in "fiub":
        raise FileError(f"{path}: holds {dtype} entries; save real numbers, as with .astype(float)")
    if len(shape) != 2 or min(shape) < 1:
        raise FileError(f"{path}: has shape {shape}; save a table with two dimensions")
    if math.prod(shape) > _MOST_ENTRIES:
        raise FileError(
            f"{path}: claims {shape[0]} x {shape[1]} entries, over the limit of {_MOST_ENTRIES:,}; "
            "pass so large a table from Python"
        )
    start = file.tell()
    if file.seek(0, os.SEEK_END) - start < math.prod(shape) * dtype.itemsize:
        raise FileError(
            f"{path}: is too short for its {shape[0]} x {shape[1]} entries; save it again"
        )
    file.seek(start)
    kept = dtype if dtype in (np.float32, np.float64) else np.dtype(np.float64)
    try:
        table: NDArray[np.floating] = np.empty(shape, kept, order="F" if by_columns else "C")
    except MemoryError:
        raise FileError(
            f"{path}: its {shape[0]} x {shape[1]} entries take "
            f"{math.prod(shape) * kept.itemsize / 1e9:.1f} GB as "
            f"{kept}, which is more memory than is free; use a smaller table or a larger machine"
        ) from None
    entries, finite = table.ravel("K"), True
    for first_entry in range(0, len(entries), _CHUNK):
        part = entries[first_entry : first_entry + _CHUNK]
        part[:] = np.frombuffer(file.read(len(part) * dtype.itemsize), dtype)
        finite = finite and bool(np.isfinite(part).all())
    if not finite:
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise FileError(
            f"{path}, row {row + 1}, column {column + 1}: {table[row, column]} is not a finite "
            "number; put one there"
        )
    return table


def _read_payoff_table(
    path: PathLike, content: bytes, form: FileFormat, labels: str | None
) -> GameTable:
    """The game in a text table, a workbook or a Parquet file."""
    grid = Grid(path, content, form)
    keep_first_payoffs(grid)
    grid.trim()
    game = _named_game(*(long_game(grid, labels) or _matrix_game(grid, labels)))
    announce(path, grid.notes)
    summary = f"Read a game of {len(game.rows):,} rows and {len(game.columns):,} columns."
    return dataclasses.replace(game, notes=(summary, *grid.notes))


def _matrix_game(grid: Grid, labels: str | None) -> Labelled:
    if labels is not None:
        header, named_rows = labels in ("columns", "both"), labels in ("rows", "both")
    elif _is_bare_square(grid.rows):
        header = named_rows = False
    elif (label := _rivals_column(grid)) is not None:
        return _labelled_game(grid, grid.rows[1:], grid.rows[0].cells, label, False)
    else:
        header, named_rows = _find_labels(grid)
    body = grid.rows[header:]
    if not body or body[0].width <= named_rows:
        raise grid.error(f"holds labels but no payoffs; add them, or {_ASK}")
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
) -> Labelled:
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
        problem = f"looks like a total and not a strategy; remove it, or {_ASK}"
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
    return payoffs, rows, columns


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


def _find_labels(grid: Grid) -> tuple[bool, bool]:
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
                    f"the empty cell may be a corner or a missing payoff; {_ASK}", top, 0
                )
            grid.notes.append(
                "The first cell is empty, so the first row and column were read as labels; to be "
                f"sure, {_ASK}."
            )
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
        grid.notes.append(f"{doubt.capitalize()}. They were read as payoffs; to be sure, {_ASK}.")
