"""Writing tables that open safely in a spreadsheet, and never stand half written."""

import csv
import math
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from torch_oco.files._source import FileError, PathLike


def require_writable(path: PathLike, source: PathLike) -> None:
    """Raise now what writing `path` would raise after the work."""
    target = Path(path)
    try:
        if target.is_dir() or (target.exists() and target.samefile(source)):
            raise FileError(f"{path}: is a folder or the input itself; choose another output")
        if not _is_stream(target):
            tempfile.TemporaryFile(dir=target.resolve().parent).close()
    except OSError as error:
        raise FileError(f"{path}: cannot be written ({error.strerror}); choose another") from None


def write_csv(path: PathLike, rows: Iterable[Sequence[str | float]]) -> None:
    """Write UTF-8 CSV beside `path`, and then move it into place. NaN is an empty cell."""
    stream = _is_stream(Path(path))
    target = Path(path) if stream else Path(path).resolve()
    draft = target if stream else target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with open(draft, "w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([_cell(value) for value in row] for row in rows)
        if not stream:
            draft.replace(target)
    finally:
        if not stream:
            draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device, which must be written to and not replaced."""
    return path.exists() and not path.is_file()


def _cell(value: str | float) -> str | float:
    if isinstance(value, str):
        # A leading apostrophe keeps a spreadsheet from running the text as a formula.
        formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return "'" + value if formula else value
    return "" if math.isnan(value) else value
