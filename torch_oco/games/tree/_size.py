"""Refusing a tree that is too large, without walking it."""

import random
from collections.abc import Callable, Sequence
from typing import Any

from torch_oco._game_tree import TreeError, too_large

#: The most moves in one play of a game that is given by its rules.
MOST_MOVES = 50_000

_FIRST_SAMPLE, _SECOND_SAMPLE = 128, 4096
# A first estimate settles the matter if it is this many times above or below the limit.
_FAR = 30
_DOUBT = 1.1


def require_small(
    root: Any, moves: Callable[[Any], Sequence[Any]], child: Callable[[Any, Any], Any], limit: int
) -> None:
    """Raise if a sample shows that the tree has more than `limit` nodes, or has no end.

    A tree that the sample underrates is refused by the builder, which counts.
    """
    nodes = _estimate(root, moves, child, _FIRST_SAMPLE, _FAR * limit)
    if limit / _FAR < nodes <= _FAR * limit:
        nodes = _estimate(root, moves, child, _SECOND_SAMPLE, 2 * limit)
    if nodes > _DOUBT * limit:
        error = too_large(f"an estimated {float(f'{nodes:.2g}'):,.0f} or more", limit)
        raise TreeError(f"{error}, or give game_tree a larger max_nodes")


def _estimate(
    root: Any,
    moves: Callable[[Any], Sequence[Any]],
    child: Callable[[Any, Any], Any],
    sample: int,
    enough: float,
) -> float:
    """An unbiased count, from so many nodes of each depth. It stops once it passes `enough`."""
    chance = random.Random(0)
    states, stands_for, nodes = [root], 1.0, 1.0
    for _ in range(MOST_MOVES + 1):
        edges = [(state, move) for state in states for move in moves(state)]
        nodes += stands_for * len(edges)
        if not edges or nodes > enough:
            return nodes
        if len(edges) > sample:
            # Evenly spaced nodes cover every part of the tree, and so vary less than free ones.
            spacing = len(edges) / sample
            edges = [
                edges[int((n + chance.random()) * spacing) % len(edges)] for n in range(sample)
            ]
            stands_for *= spacing
        states = [child(*edge) for edge in edges]
    raise TreeError(
        f"a play goes on past the limit of {MOST_MOVES:,} moves; make the game end sooner"
    )
