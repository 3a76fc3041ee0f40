"""Games written as pairs: a line for each pair of strategies, or two payoffs in each cell."""

import itertools
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco.files import _numbers
from torch_oco.files._cells import Grid, Row
from torch_oco.files._payoff_summaries import fill_diagonal
from torch_oco.files._source import quoted, require_size

#: The row player's payoffs, and the labels of the rows and the columns.
Labelled = tuple[NDArray[np.float64], list[str], list[str]]

_WIDEST = 6
_PLAYER = "p|player|agent|strategy|action|team|var"
_ROW = re.compile(rf"rows?\b.*|[ix]|.*\b(1|a|one|first)|({_PLAYER})1?", re.I)
_COLUMN = re.compile(
    rf"(col(umn)?s?|opp(onent)?)\b.*|[jy]|.*\b(2|b|two|second)|({_PLAYER})2|vs|against", re.I
)
_PAYOFF = re.compile(
    r"payoff|pay\b|value|utility|reward|win ?(rate|prob|pct)|score|result|outcome|return", re.I
)
_NUMBER = r"[-+−]?(?:\d+/\d+|\d*\.?\d+(?:e[-+]?\d+)?)%?"
_PLAIN = r"[-+−]?\d*\.?\d+%?"
_FORMS = (
    re.compile(rf"[(\[{{<]?\s*({_NUMBER})\s*(?:[,;|:\\]|\s)\s*({_NUMBER})\s*[)\]}}>]?"),
    re.compile(r"[(\[]?\s*([-+−]?\d+(?:,\d+)?)\s*[;|]\s*([-+−]?\d+(?:,\d+)?)\s*[)\]]?"),
    re.compile(rf"[(\[]?\s*({_PLAIN})\s*/\s*({_PLAIN})\s*[)\]]?"),
)


class _Column(NamedTuple):
    place: int
    title: str
    cells: tuple[str, ...]

    @property
    def name(self) -> str:
        return quoted(self.title) if self.title else f"column {self.place + 1}"

    @property
    def spaced(self) -> str:
        return re.sub(r"[_.]", " ", self.title)

    @property
    def is_words(self) -> bool:
        return all(map(_numbers.is_text, set(self.cells)))

    @property
    def names_payoffs(self) -> bool:
        return _PAYOFF.search(self.spaced) is not None


def long_game(grid: Grid, labels: str | None) -> Labelled | None:
    """The game, if the table lists it in this way."""
    asked, width = grid.form.layout == "long", grid.rows[-1].width
    headed = not any(map(_numbers.is_number, grid.rows[0].cells))
    body = grid.rows[headed:]
    if asked:
        grid.require_width(body, width)
    elif (
        labels
        or grid.form.layout
        or not 3 <= width <= _WIDEST
        or len(body) < 2
        or any(row.width != width for row in body)
    ):
        return None
    titles = ([""] * width + grid.rows[0].cells * headed)[-width:]
    cells = zip(*(row.cells[:width] for row in body), strict=True)
    columns = [_Column(place, titles[place], own) for place, own in enumerate(cells)]
    valued = any(column.names_payoffs for column in columns)
    pairs = [_in_turn(*pair) for pair in itertools.combinations(columns, 2)]
    pairs = [pair for pair in pairs if asked or _lists_strategies(*pair, valued)]
    if not (asked or valued) and sum(not _is_index(column) for column in columns) > 3:
        # Among many columns of numbers, some two will fill a grid by chance.
        pairs = [pair for pair in pairs if all(column.is_words for column in pair)]
    if not pairs or width < 3:
        if asked:
            raise grid.error("has no row, column and payoff on each line; drop --layout long")
        return None
    first, second = min(pairs, key=lambda pair: _doubt(*pair))
    if not (asked or valued or _name_players(first, second) or first.is_words or second.is_words):
        raise grid.error(
            f"may list a game as row, column, payoff, or be a table of {width} columns; pass "
            "--layout long or --layout matrix"
        )
    payoffs = [c for c in columns if c not in (first, second) and not (c.is_words or _is_index(c))]
    payoffs = [column for column in payoffs if column.names_payoffs] or payoffs
    if not 1 <= len(payoffs) <= 2:
        raise grid.error(
            f"lists pairs of strategies with {len(payoffs)} columns of payoffs; keep one, or pass "
            "--layout matrix"
        )
    return _pivoted(grid, body, first, second, payoffs)


def _in_turn(left: _Column, right: _Column) -> tuple[_Column, _Column]:
    """The row player's column first. It is the left one, unless the headings say otherwise."""
    swapped = _COLUMN.fullmatch(left.spaced) and not _COLUMN.fullmatch(right.spaced)
    return (right, left) if swapped else (left, right)


def _name_players(first: _Column, second: _Column) -> bool:
    return bool(_ROW.fullmatch(first.spaced) and _COLUMN.fullmatch(second.spaced))


def _fill_a_grid(first: _Column, second: _Column) -> bool:
    """Whether each pair of their labels stands once, apart from an empty diagonal."""
    pairs, rows, columns = (
        set(zip(first.cells, second.cells, strict=True)),
        set(first.cells),
        set(second.cells),
    )
    if len(pairs) < len(first.cells) or min(len(rows), len(columns)) < 2:
        return False
    hollow = rows == columns and len(rows) > 2 and all(a != b for a, b in pairs)
    return len(pairs) == len(rows) * (len(columns) - hollow)


def _lists_strategies(first: _Column, second: _Column, valued: bool) -> bool:
    """`valued` says that some column is headed as payoffs."""
    if _name_players(first, second) and (valued or first.title.lower().startswith("row")):
        return True
    both = (first, second)
    if all(column.is_words and len(set(column.cells)) < len(column.cells) for column in both):
        return True
    # Payoffs of 0 and 1 may fill a grid by chance, but hardly in the order of two nested loops.
    nested = any(len(list(itertools.groupby(c.cells))) == len(set(c.cells)) for c in both)
    return _fill_a_grid(first, second) and (valued or nested or _name_players(first, second))


def _doubt(first: _Column, second: _Column) -> tuple[int, bool, bool, bool]:
    """Why two columns may not be the strategies, the weightiest reason first."""
    return (
        -first.is_words - second.is_words,
        not _name_players(first, second),
        first.names_payoffs or second.names_payoffs,
        not _fill_a_grid(first, second),
    )


def _is_index(column: _Column) -> bool:
    counts = (tuple(map(str, range(start, start + len(column.cells)))) for start in (0, 1))
    return (
        column.place == 0 and column.title.lower() in ("", "id", "index") and column.cells in counts
    )


def _pivoted(
    grid: Grid, body: list[Row], first: _Column, second: _Column, payoffs: list[_Column]
) -> Labelled:
    pairs = list(zip(first.cells, second.cells, strict=True))
    rows, columns = _in_order(first.cells), _in_order(second.cells)
    if set(rows) == set(columns):
        columns = rows
    require_size(grid.path, len(rows) * len(columns))
    mirror_matches = {
        (i, k) for i, (a, b) in enumerate(pairs) if a == b for k in range(len(payoffs))
    }
    values = grid.numbers(body, [column.place for column in payoffs], mirror_matches)
    if len(payoffs) == 2 and (uneven := uneven_sum(values)) is not None:
        raise grid.error(
            f"{payoffs[0].name} and {payoffs[1].name} do not add up to one constant, so the game "
            "is general-sum, or one of them is no payoff; keep only the row player's payoffs",
            body[uneven],
        )
    table = np.full((len(rows), len(columns)), np.nan)
    lines: dict[tuple[str, str], int] = {}
    down, across = ({name: i for i, name in enumerate(names)} for names in (rows, columns))
    for row, (a, b), value in zip(body, pairs, values[:, 0].tolist(), strict=True):
        if lines.setdefault((a, b), row.line) != row.line:
            problem = f"{quoted(a)} against {quoted(b)} is also in row {lines[a, b]}"
            raise grid.error(f"{problem}; keep one payoff for each pair", row)
        table[down[a], across[b]] = value
    for i, j in np.argwhere(np.isnan(table)):
        if rows != columns or i != j:
            pair = f"{quoted(rows[i])} against {quoted(columns[j])}"
            raise grid.error(f"has no payoff for {pair}; add a line for each pair, in both orders")
    grid.notes.append(
        f"Read a line for each pair of strategies: {first.name} is the row player's, {second.name} "
        f"the column player's, and {payoffs[0].name} the row player's payoff."
    )
    if np.isnan(table).any():
        fill_diagonal(grid, table, list(range(len(rows))), rows)
    return table, rows, columns


def _in_order(labels: tuple[str, ...]) -> list[str]:
    distinct = list(dict.fromkeys(labels))
    return sorted(distinct, key=int) if all(map(str.isdecimal, distinct)) else distinct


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
            "pass --layout matrix or --layout pairs"
        )
    if grid.delimiter == "," and all("," in cell for cell in cells):
        grid.notes.append(
            f"Read cells such as {quoted(cells[0])} as single numbers; as pairs of payoffs, they "
            "would make a general-sum game. To be sure, pass --layout matrix."
        )
    return False
