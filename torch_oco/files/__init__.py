"""Reading and writing users' tables, games and programs. No mathematics."""

from torch_oco.files._amounts import read_amounts
from torch_oco.files._games import read_game
from torch_oco.files._source import LAYOUTS, FileError, FileFormat, FileWarning
from torch_oco.files._writing import require_writable, write_csv
from torch_oco.files.payoffs import LABELS, GameTable
from torch_oco.files.programs import LinearProgram, read_mps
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
