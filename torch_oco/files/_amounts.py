"""A list of names with one number each, such as holdings."""

from torch_oco.files import _numbers
from torch_oco.files._source import FileFormat, PathLike, announce, quoted, read_bytes
from torch_oco.files.cells import Grid


def read_amounts(path: PathLike, form: FileFormat) -> dict[str, float]:
    """Rows of `name, amount` under an optional header, or a header of names above one row."""
    grid = Grid(path, read_bytes(path), form)
    grid.trim()
    rows, width = grid.rows, len(grid.rows[0].cells)
    grid.require_width(rows, width)
    if len(rows) == 2 and not any(map(_numbers.is_text, rows[1].cells)):
        cells = [(rows[0], column) for column in range(width)]
        amounts = grid.numbers(rows[1:], range(width))[0]
    elif width == 2:
        body = rows[len(rows) > 1 and _numbers.is_text(rows[0].cells[1]) :]
        cells, amounts = [(row, 0) for row in body], grid.numbers(body, [1])[:, 0]
    else:
        raise grid.error("must have rows of name,amount, or a header of names above one row")
    found: dict[str, float] = {}
    for (row, column), amount in zip(cells, amounts.tolist(), strict=True):
        if row.cells[column] in found:
            raise grid.error(f"repeats {quoted(row.cells[column])}; keep one", row, column)
        found[row.cells[column]] = amount
    announce(path, grid.notes)
    return found
