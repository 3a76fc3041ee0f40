"""Zero-sum games given by a tree of moves, some of which may be hidden."""

from torch_oco._game_tree import GameTree, TreePlayer
from torch_oco.games.tree._solve import solve_tree_game
from torch_oco.games.tree._sources import Chance, Decision, game_tree
from torch_oco.games.tree._strategies import exploitability

__all__ = [
    "Chance",
    "Decision",
    "GameTree",
    "TreePlayer",
    "exploitability",
    "game_tree",
    "solve_tree_game",
]
