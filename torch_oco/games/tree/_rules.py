"""A game tree from rules written in Python."""

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch_oco._game_tree import GameTree, TreeBuilder, TreeError, brief
from torch_oco.games.tree._size import require_small

History = tuple[Any, ...]


@dataclass(frozen=True)
class Chance:
    """Chance moves. `outcomes` maps each to its probability, or lists equally likely ones."""

    outcomes: Mapping[Any, float] | Iterable[Any]


@dataclass(frozen=True)
class Decision:
    """A player moves.

    Attributes:
        player: 0 for the first player, who maximises, or 1 for the second.
        information_set: All that the player knows here, as a string, a tuple or anything else
            hashable. The player cannot tell apart two histories that give the same.
        actions: The player's choices, each hashable.
    """

    player: int
    information_set: Hashable
    actions: Iterable[Hashable]


Rules = Callable[[History], Any]


def from_rules(rules: Rules, limit: int) -> GameTree:
    def moves(history: History) -> Sequence[Any]:
        try:
            return _moves(rules(history))
        except TreeError as error:
            raise _located(error, history) from None

    require_small((), moves, lambda history, move: (*history, move), limit)
    builder = TreeBuilder(limit)
    history: list[Any] = []
    # The moves not yet tried after each start of the history, the next one last.
    untried: list[list[Any]] = []
    while True:
        try:
            untried.append(list(reversed(_add(builder, rules(tuple(history))))))
        except TreeError as error:
            raise _located(error, history) from None
        if builder.complete:
            return builder.tree(getattr(rules, "__name__", "rules"), ("Player 1", "Player 2"))
        while not untried[-1]:
            untried.pop()
        history[len(untried) - 1 :] = [untried[-1].pop()]


def _add(builder: TreeBuilder, node: Any) -> Sequence[Any]:
    """Hand a node to `builder`. Returns its moves, in the order in which they must follow."""
    moves = _moves(node)
    if isinstance(node, Decision):
        return _decide(builder, node, moves)
    if not isinstance(node, Chance):
        builder.leaf(_payoffs(node))
    elif isinstance(node.outcomes, Mapping):
        builder.chance([_real(p, "a probability") for p in node.outcomes.values()])
    else:
        builder.chance([1 / len(moves) for _ in moves])
    return moves


def _decide(builder: TreeBuilder, node: Decision, actions: tuple[Any, ...]) -> Sequence[Any]:
    if node.player not in (0, 1):
        raise TreeError(
            f"the player is {brief(node.player)}; only two-player games are solved, so give 0 for "
            "the first or 1 for the second"
        )
    player, name = int(node.player), node.information_set
    try:
        known, different = builder.actions_at(player, name), set(actions)
    except TypeError as error:
        raise TreeError(
            f"information sets and actions must be hashable ({error}); use strings or tuples"
        ) from None
    if len(different) < len(actions):
        raise TreeError(f"the actions {brief(actions)} repeat; give each its own name")
    if known and known != actions and set(known) == different:
        actions = known
    builder.decision(player, name, actions)
    return actions


def _moves(node: Any) -> tuple[Any, ...]:
    if not isinstance(node, Chance | Decision):
        return ()
    moves = node.outcomes if isinstance(node, Chance) else node.actions
    if not isinstance(moves, Iterable):
        raise TreeError(f"the moves are {brief(moves)}; list them, as in range(3) or ['in', 'out']")
    return tuple(moves)


def _payoffs(node: Any) -> tuple[float, float]:
    wanted = "a Chance, a Decision or the first player's payoff"
    node = node.tolist() if hasattr(node, "tolist") else node
    if not isinstance(node, tuple | list):
        payoff = _real(node, wanted)
        return payoff, -payoff
    if len(node) != 2:
        raise TreeError(f"the rules gave {len(node)} payoffs; only two-player games are solved")
    return _real(node[0], wanted), _real(node[1], wanted)


def _real(value: Any, wanted: str) -> float:
    if not isinstance(value, numbers.Real) and not hasattr(value, "__float__"):
        raise TreeError(f"the rules gave {brief(value)}; give {wanted}")
    return float(value)


def _located(error: TreeError, history: Sequence[Any]) -> ValueError:
    return ValueError(f"after the history {brief(tuple(history))}: {error}")
