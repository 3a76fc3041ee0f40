from torch_oco._game_tree import GameTree, TreePlayer
from torch_oco.apps._example_trees import kuhn_poker_tree, leduc_poker_tree
from torch_oco.games import Chance, Decision, exploitability, game_tree, solve_tree_game
from torch_oco.maps._treeplex import Treeplex
from torch_oco.proofs import TreeGameResult

__all__ = [
    "Chance",
    "Decision",
    "GameTree",
    "TreeGameResult",
    "TreePlayer",
    "Treeplex",
    "exploitability",
    "game_tree",
    "kuhn_poker_tree",
    "leduc_poker_tree",
    "solve_tree_game",
]
