"""Reading and writing users' tables, games and programs. No mathematics."""

from torch_oco.files._games import read_game
from torch_oco.files._source import FileError, FileFormat, FileWarning
from torch_oco.files._writing import require_writable, write_csv
from torch_oco.files.payoffs import LABELS, GameTable
from torch_oco.files.programs import LinearProgram, read_mps
from torch_oco.files.series import SeriesTable, folded, read_amounts, read_series

__all__ = [
    "LABELS",
    "FileError",
    "FileFormat",
    "FileWarning",
    "GameTable",
    "LinearProgram",
    "SeriesTable",
    "folded",
    "read_amounts",
    "read_game",
    "read_mps",
    "read_series",
    "require_writable",
    "write_csv",
]
