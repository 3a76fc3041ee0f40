"""Writing tables that open safely in a spreadsheet, and never stand half written."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from torch_oco import _atomic
from torch_oco.files._source import FileError, PathLike


def require_writable(path: PathLike, source: PathLike) -> None:
    """Raise now if `path` cannot be written, or is the input."""
    if Path(path).resolve() == Path(source).resolve():
        raise FileError(f"{path}: is the input itself; choose another output")
    _atomic.require_writable(Path(path))


def write_csv(path: PathLike, rows: Iterable[Sequence[str | float]]) -> None:
    """Write UTF-8 CSV, in which NaN is an empty cell."""
    text = io.StringIO(newline="")
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    with _atomic.replacing(Path(path)) as file:
        file.write(text.getvalue().encode())


def _cell(value: str | float) -> str | float:
    if isinstance(value, str):
        # A leading apostrophe keeps a spreadsheet from running the text as a formula.
        formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return "'" + value if formula else value
    return "" if math.isnan(value) else value
