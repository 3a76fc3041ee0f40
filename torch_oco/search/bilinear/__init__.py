"""The methods for tables and trees: regret matching, restarted PDHG, and a library where quick."""

from torch_oco.search.bilinear._game import Plans, SparseGame
from torch_oco.search.bilinear._libraries import Libraries
from torch_oco.search.bilinear._matchers import Matchers
from torch_oco.search.bilinear._pdhg import PDHG

__all__ = ["PDHG", "Libraries", "Matchers", "Plans", "SparseGame"]
