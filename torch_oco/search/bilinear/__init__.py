"""Sparse games to high accuracy: restarted PDHG, and a library where that is quick."""

from torch_oco.search.bilinear._finish import SparseFinish
from torch_oco.search.bilinear._game import Plans, SparseGame

__all__ = ["Plans", "SparseFinish", "SparseGame"]
