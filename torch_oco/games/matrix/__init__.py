"""Zero-sum games given by a table: dense, sparse, matrix-free, split or batched."""

from torch_oco.games.matrix._operator import PayoffOperator
from torch_oco.games.matrix._solve import solve_matrix_game

__all__ = ["PayoffOperator", "solve_matrix_game"]
