"""Zero-sum games: between two players, on a function, and on a table."""

from torch_oco.games._game import SaddlePointGame
from torch_oco.games._saddle import solve_saddle
from torch_oco.games.matrix import PayoffOperator, solve_matrix_game

__all__ = ["PayoffOperator", "SaddlePointGame", "solve_matrix_game", "solve_saddle"]
