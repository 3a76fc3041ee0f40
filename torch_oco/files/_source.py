"""From a path to bytes and text, within stated limits; and CSV output."""

import codecs
import csv
import importlib
import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

PathLike = str | os.PathLike[str]

#: The most bytes of text that a file may hold or unpack to.
MOST_BYTES = 1 << 28
#: The most cells that a table or a game in a text file or a workbook may have.
MOST_CELLS = 30_000_000

_LAYOUTS = ("matrix", "long", "pairs")

_PACKING = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<bz2>BZh\d(1AY&SY|\x17rE8))|(?P<xz>\xfd7zXZ\x00)|(?P<zip>PK\x03\x04)"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileError(ValueError):
    """A file cannot be read as asked. The message names the file, the place and the mend."""


class FileWarning(UserWarning):
    """A file was read on an assumption that its owner may want to check."""


@dataclass(frozen=True, kw_only=True)
class FileFormat:
    """How a table is written. Whatever is left as None is found from the file.

    Attributes:
        encoding: A codec's name, such as "cp1251".
        delimiter: One character, "tab", or "space" for any run of blanks.
        decimal: "." or ",".
        skip_rows: How many lines to pass over before the table.
        sheet: The name of a workbook's sheet.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        missing: A further mark for a missing value, such as "closed" or "0".
        layout: For a game: "matrix", "long" for a line for each pair of strategies, or "pairs" for
            both players' payoffs in each cell.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    sheet: str | None = None
    date_order: str | None = None
    missing: str | None = None
    layout: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}')
        if self.date_order not in (None, "dmy", "mdy"):
            raise ValueError(f'date_order must be "dmy" or "mdy", not {self.date_order!r}')
        if self.delimiter not in (None, "tab", "space", "\\t") and (
            len(self.delimiter or "") != 1 or self.delimiter in ('"', "\n", "\r")
        ):
            raise ValueError(
                f'delimiter must be one character, "tab" or "space", not {self.delimiter!r}'
            )
        if self.layout not in (None, *_LAYOUTS):
            raise ValueError(f"layout must be one of {', '.join(_LAYOUTS)}, not {self.layout!r}")
        if self.skip_rows < 0:
            raise ValueError(f"skip_rows must be at least 0, not {self.skip_rows}")


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def listed(names: Iterable[str], most: int = 8) -> str:
    """The first few distinct names, for a message."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - most} more" if len(distinct) > most else ""
    return ", ".join(map(quoted, distinct[:most])) + more


def left_out_after(end: str, text: str, place: int) -> str:
    """A note on the text from `place` on, which stands after a program's last word, `end`."""
    line, first = text.count("\n", 0, place) + 1, text[place : place + 200].strip().split("\n")[0]
    return (
        f"the text after {end}, from line {line} ({quoted(first)}), was left out; if it is part of "
        f"the program, move {end} below it"
    )


def announce(source: PathLike, notes: Sequence[str]) -> None:
    """Tell the user, in one warning, what was concluded about a table."""
    if notes:
        warnings.warn(f"{source}: {' '.join(notes)}", FileWarning, stacklevel=3)


def require_size(path: PathLike, cells: int) -> None:
    if cells > MOST_CELLS:
        raise FileError(
            f"{path}: has more than the limit of {MOST_CELLS:,} cells; pass the data from "
            "Python, or save a table of payoffs as .npy"
        )


def first_bytes(path: PathLike, size: int) -> bytes:
    """The start of a regular file. A pipe gives nothing, since it can be read only once."""
    try:
        if not Path(path).is_file():
            return b""
        with open(path, "rb") as file:
            return file.read(size)
    except OSError:
        return b""


def read_bytes(path: PathLike) -> bytes:
    """The file's content, unpacked if it is gzip, bz2, xz, or alone in a zip archive."""
    try:
        if Path(path).stat().st_size > MOST_BYTES:
            raise _too_large(path)
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror or error}; check the path") from None
    if len(content) > MOST_BYTES:
        raise _too_large(path)
    if not (packing := _PACKING.match(content)):
        return content
    try:
        stream = _unpacking(str(packing.lastgroup), content)
        # Count first and keep nothing, so that a bomb takes no memory.
        if stream is None or stream.seek(MOST_BYTES + 1) <= MOST_BYTES:
            stream = _unpacking(str(packing.lastgroup), content)
            return content if stream is None else stream.read()
    except MemoryError:
        raise
    except Exception as error:
        # Each format has its own errors, and Python may have been built without its library.
        raise FileError(
            f"{path}: the {packing.lastgroup} data is damaged or cannot be unpacked ({error}); "
            "fetch or save it again"
        ) from None
    raise _too_large(path)


def _unpacking(kind: str, content: bytes) -> IO[bytes] | None:
    """A stream of what is packed. An archive of several files, as a workbook is, has none."""
    if kind != "zip":
        stream: IO[bytes] = importlib.import_module(kind.replace("xz", "lzma")).open(
            io.BytesIO(content)
        )
        return stream
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
    return archive.open(names[0]) if len(names) == 1 else None


def _too_large(path: PathLike) -> FileError:
    return FileError(
        f"{path}: holds more than the limit of {MOST_BYTES >> 20} MiB; pass the data from "
        "Python, or save a table of payoffs as .npy"
    )


def decode(
    content: bytes, path: PathLike, encoding: str | None, note: Callable[[str], None] | None = None
) -> str:
    """The text. A guess at its encoding goes to `note`, or else into a warning."""
    chosen = encoding or _marked_encoding(content)
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise FileError(f"{path}: {encoding!r} is no encoding; try --encoding cp1252") from None
    except UnicodeError as error:
        if chosen:
            raise FileError(f"{path}: is not {chosen} ({error}); name its --encoding") from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            guess = (
                "It is not UTF-8, so it was read as cp1252; if names look wrong, pass --encoding."
            )
            if note:
                note(guess)
            else:
                announce(path, [guess])
    if "\0" in text:
        raise FileError(f"{path}: is not a text table; save it as CSV or .xlsx")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = content[0:4096:2], content[1:4096:2]
    if 2 * odd.count(0) > len(odd) > 4 * even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) > 4 * odd.count(0):
        return "utf-16-be"
    return None


def csv_text(rows: Iterable[Sequence[str | float]]) -> str:
    """CSV that opens safely in a spreadsheet, and in which NaN is an empty cell."""
    text = io.StringIO(newline="")
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: str | float) -> str | float:
    if isinstance(value, str):
        # A leading apostrophe keeps a spreadsheet from running the text as a formula.
        formula = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return "'" + value if formula else value
    return "" if math.isnan(value) else value
