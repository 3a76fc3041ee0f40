"""Rows of cells from delimited text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator

from torch_oco.files import _numbers
from torch_oco.files._source import MOST_CELLS, FileError, FileFormat, PathLike, require_size

_SAMPLE = 40
_CHUNK = 1 << 20
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_QUOTED = re.compile(r'"[^"\n]*"')
# A pair such as (3, 7) is one cell even without quotes, so its separators hide during the split.
_PAIR = re.compile(r"[(\[] ?[-+−]?[\d./]{1,30} ?[,;] ?[-+−]?[\d./]{1,30} ?[)\]]")
_HIDE, _SHOW = (
    str.maketrans(",; ", "\ufdd0\ufdd1\ufdd2"),
    str.maketrans("\ufdd0\ufdd1\ufdd2", ",; "),
)


def text_rows(
    path: PathLike, text: str, form: FileFormat
) -> tuple[str, Iterator[tuple[int, list[str]]]]:
    """The delimiter and the numbered rows. Too large a table is refused before it is split."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if form.skip_rows:
        *skipped, text = (text + "\n").split("\n", form.skip_rows)
        text = "\n" * len(skipped) + text
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(form.delimiter or "", form.delimiter)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    pairs = 0
    if len(text) <= MOST_CELLS and ("(" in text or "[" in text):
        text, pairs = _PAIR.subn(lambda pair: pair[0].translate(_HIDE), text)
    delimiter = delimiter or _find_delimiter(
        _sample(text), text[:_CHUNK].split("\n", _SAMPLE)[:_SAMPLE]
    )
    if len(text) > MOST_CELLS:
        require_size(path, _least_cells(text, delimiter))

    def rows() -> Iterator[tuple[int, list[str]]]:
        line = 0
        try:
            for line, row in _cells(_lines(text), delimiter):
                yield line, [cell.translate(_SHOW) for cell in row] if pairs else row
        except csv.Error as error:
            raise FileError(f"{path}, row {line + 1}: {error}; look for a stray quote") from None

    return delimiter, rows()


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            yield number, [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            yield reader.line_num, row


def _least_cells(text: str, delimiter: str) -> int:
    """Nearly the number of cells, counted without keeping any."""
    cells = start = 0
    while start < len(text) and cells <= MOST_CELLS:
        end = text.find("\n", start + _CHUNK, start + 2 * _CHUNK) + 1 or start + _CHUNK
        part = _QUOTED.sub("q", text[start:end])
        if delimiter == " ":
            cells += len(part.split()) - (not part.endswith("\n"))
        else:
            cells += part.count(delimiter) + part.count("\n") - part.count("\n\n")
        start = end
    return cells


def _sample(text: str) -> list[str]:
    """Lines from the table's body, and not from the prose above or below it."""
    if len(text) <= _CHUNK:
        lines = [line[:20_000] for line in text.split("\n") if line.strip()]
    else:
        starts = (text.find("\n", len(text) * k // _SAMPLE) + 1 for k in range(_SAMPLE))
        lines = [text[start : start + 20_000].partition("\n")[0] for start in starts]
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    for prose in (r"[a-z]+ [a-z]+ [a-z]+ ", r"[a-z]{4}"):
        plainer = [line for line in lines if not re.search(prose, line)]
        lines = plainer if 2 * len(plainer) >= len(lines) else lines
    lines = lines[(len(lines) + 1) // 3 : len(lines) - len(lines) // 4]
    return lines[:: len(lines) // _SAMPLE + 1]


def _find_delimiter(sample: list[str], top: list[str]) -> str:
    """The delimiter under which the `sample` lines are numbers, below a header among `top`."""
    merits = {delimiter: _merit(delimiter, sample, top) for delimiter in "\t;,| "}
    # A comma may be a decimal mark, and a blank part of a name; tabs and semicolons are neither.
    return next((d for d in "\t;" if merits[d] > 0), max(",| ", key=merits.__getitem__))


def _merit(delimiter: str, sample: list[str], top: list[str]) -> float:
    """The cells' share of numbers, plus 1 for a header that fits; -1 if it splits nothing."""
    words = [line for line in top if not re.search(r"\d", line)]
    try:
        rows, headers = (
            [row for line in lines for _, row in _cells([line], delimiter)]
            for lines in (sample, words)
        )
    except csv.Error:
        return -1.0
    if 2 * sum(len(row) > 1 for row in rows) < max(len(rows), 1):
        return -1.0
    cells = [cell.strip() for row in rows for cell in row[:50] if cell.strip()]
    numbers = sum(_numbers.is_number(c) or bool(_PAIR.fullmatch(c.translate(_SHOW))) for c in cells)
    if delimiter == " ":
        # Any title has blanks, and commas that are left in the cells were the true delimiter.
        return (numbers - 2 * sum(c.endswith(",") or c.count(",") > 1 for c in cells)) / len(cells)
    headed = {len(row) for row in rows} <= {len(row) for row in headers}
    return numbers / max(len(cells), 1) + headed
