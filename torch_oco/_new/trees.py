from torch_oco.apps import kuhn_poker_tree, leduc_poker_tree
from torch_oco.games import (
    Chance,
    Decision,
    GameTree,
    TreePlayer,
    exploitability,
    game_tree,
    solve_tree_game,
)
from torch_oco.maps import Treeplex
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
