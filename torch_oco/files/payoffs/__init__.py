"""Matrix games from tables and arrays."""

from torch_oco.files.payoffs._labels import LABELS
from torch_oco.files.payoffs._npy import NPY_MAGIC, read_npy
from torch_oco.files.payoffs._reading import read_payoff_table
from torch_oco.files.payoffs._table import GameTable, named_game

__all__ = ["LABELS", "NPY_MAGIC", "GameTable", "named_game", "read_npy", "read_payoff_table"]
