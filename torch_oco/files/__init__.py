"""Reading and writing users' tables, games and programs. No mathematics.

A reader never guesses silently. What it concludes goes into a note, and a file that can well be
read in two ways is refused with the flag or the edit that settles it.
"""

from torch_oco.files._cells import read_amounts
from torch_oco.files._games import _LABELS as LABELS
from torch_oco.files._games import GameTable, read_game
from torch_oco.files._programs import LinearProgram, read_mps
from torch_oco.files._source import (
    LAYOUTS,
    FileError,
    FileFormat,
    FileWarning,
    require_writable,
    write_csv,
)
from torch_oco.files.series import SeriesTable, folded, is_frame, read_frame, read_series

__all__ = [
    "LABELS",
    "LAYOUTS",
    "FileError",
    "FileFormat",
    "FileWarning",
    "GameTable",
    "LinearProgram",
    "SeriesTable",
    "folded",
    "is_frame",
    "read_amounts",
    "read_frame",
    "read_game",
    "read_mps",
    "read_series",
    "require_writable",
    "write_csv",
]
