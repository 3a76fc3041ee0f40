"""Reading and writing users' tables and games. No mathematics."""

from torch_oco.files._games import GameTable, read_game
from torch_oco.files._series import SeriesTable, read_series
from torch_oco.files._source import FileError, FileFormat, FileWarning

__all__ = [
    "FileError",
    "FileFormat",
    "FileWarning",
    "GameTable",
    "SeriesTable",
    "read_game",
    "read_series",
]
