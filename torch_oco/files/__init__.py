"""Reading and writing users' tables, games and programs. No mathematics.

A reader never guesses silently. What it concludes goes into a note, and a file that can well be
read in two ways is refused with the flag or the edit that settles it.
"""

from torch_oco.files._cells import read_amounts
from torch_oco.files._games import GameTable, read_game
from torch_oco.files._programs import LinearProgram, read_mps
from torch_oco.files._source import FileError, FileFormat, FileWarning, csv_text
from torch_oco.files.series import SeriesTable, folded, is_frame, read_frame, read_series

__all__ = [
    "FileError",
    "FileFormat",
    "FileWarning",
    "GameTable",
    "LinearProgram",
    "SeriesTable",
    "csv_text",
    "folded",
    "is_frame",
    "read_amounts",
    "read_frame",
    "read_game",
    "read_mps",
    "read_series",
]
