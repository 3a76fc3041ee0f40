"""Games from files: which reader a file needs."""

import io
import re
from pathlib import Path

from torch_oco._game_tree import GameTree
from torch_oco.files._efg import parse_efg
from torch_oco.files._nfg import parse_nfg
from torch_oco.files._source import FileFormat, PathLike, decode, first_bytes, read_bytes
from torch_oco.files.payoffs import (
    LABELS,
    NPY_MAGIC,
    GameTable,
    named_game,
    read_npy,
    read_payoff_table,
)


def read_game(
    path: PathLike, *, labels: str | None = None, file_format: FileFormat | None = None
) -> GameTable | GameTree:
    """Read a two-player constant-sum game from a table, an .npy file or a Gambit file.

    An .efg file gives a `GameTree`. Every other kind, .nfg included, gives a `GameTable`.

    Args:
        path: The file, which may be gzipped. Its kind is found from its content.
        labels: Which strategies a table names: "none", "rows", "columns" or "both". By default
            that is found from the cells. Strategies with no name are numbered from 1.
        file_format: How a table is written, where that cannot be found from the file.

    Raises:
        FileError: If the file is damaged, ambiguous, too large, or not such a game.
    """
    if labels not in (None, *LABELS):
        raise ValueError(f"labels must be one of {', '.join(LABELS)}, not {labels!r}")
    form = file_format or FileFormat()
    if first_bytes(path, len(NPY_MAGIC)) == NPY_MAGIC:
        with open(path, "rb") as file:
            return named_game(read_npy(file, path))
    content = read_bytes(path)
    if content.startswith(NPY_MAGIC):
        return named_game(read_npy(io.BytesIO(content), path))
    opening = content[:200].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    header = re.match(rb"([NE]FG)\s+\d\s+[RD]\b", opening)
    kinds = [f".{header[1].decode().lower()}"] if header else Path(str(path).lower()).suffixes
    if ".efg" in kinds:
        return parse_efg(decode(content, path, form.encoding), path)
    if ".nfg" in kinds:
        return named_game(*parse_nfg(decode(content, path, form.encoding), path))
    return read_payoff_table(path, content, form, labels)
