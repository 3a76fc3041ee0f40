"""Zero-sum games: between two players, on a function, on a table and on a tree."""

from torch_oco.games._exact import exact_interval
from torch_oco.games._game import SaddlePointGame
from torch_oco.games._saddle import solve_saddle
from torch_oco.games.matrix import PayoffOperator, solve_matrix_game
from torch_oco.games.tree import (
    Chance,
    Decision,
    GameTree,
    TreePlayer,
    exploitability,
    game_tree,
    solve_tree_game,
)

__all__ = [
    "Chance",
    "Decision",
    "GameTree",
    "PayoffOperator",
    "SaddlePointGame",
    "TreePlayer",
    "exact_interval",
    "exploitability",
    "game_tree",
    "solve_matrix_game",
    "solve_saddle",
    "solve_tree_game",
]
