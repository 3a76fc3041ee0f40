"""`game_tree`: one way in for every source of a tree."""

from typing import Any

from torch_oco._checks import count
from torch_oco._game_tree import MOST_NODES, GameTree, brief
from torch_oco.games.tree._openspiel import from_openspiel, is_openspiel
from torch_oco.games.tree._rules import from_rules


def game_tree(game: Any, *, max_nodes: int = MOST_NODES) -> GameTree:
    """The `GameTree` of rules written in Python, or of an OpenSpiel game.

    Args:
        game: An OpenSpiel game, or a function of the history, which is the tuple of all moves so
            far. The function returns a `Chance`, a `Decision`, or, once the game is over, the first
            player's payoff (or both players'). It must give the same answer each time.
        max_nodes: A larger tree is refused. A node takes about 80 bytes while it is read.

    Raises:
        ValueError: If the game is too large, or lacks two players, a constant sum or perfect
            recall.

    >>> from torch_oco import Decision
    >>> def pennies(history):
    ...     if len(history) < 2:  # neither player sees the other's coin
    ...         return Decision(len(history), "choose", ["heads", "tails"])
    ...     return 1 if history[0] == history[1] else -1
    >>> game_tree(pennies)
    GameTree('pennies', 7 nodes, 1 and 1 information sets)
    """
    limit = count(max_nodes, "max_nodes")
    if isinstance(game, GameTree):
        return game
    if is_openspiel(game):
        return from_openspiel(game, limit)
    if callable(game):
        return from_rules(game, limit)
    if isinstance(game, str) or hasattr(game, "__fspath__"):
        advice = "read a file with read_game, or load a game with pyspiel.load_game"
        raise TypeError(f"the game is the name {brief(game)}; {advice}")
    raise TypeError(
        f"the game is a {type(game).__name__}; give a GameTree, an OpenSpiel game or a function "
        "with the rules, or solve a table of payoffs with solve_matrix_game"
    )
