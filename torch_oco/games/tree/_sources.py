"""`game_tree`: a tree from rules in Python or from OpenSpiel, unless it is too large."""

import numbers
import random
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch_oco._checks import count
from torch_oco._game_tree import (
    MOST_NODES,
    GameTree,
    ImperfectRecall,
    TreeBuilder,
    TreeError,
    TreePlayer,
    brief,
    distinct,
    too_large,
)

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


# OpenSpiel's numbers for who moves.
_CHANCE, _NOBODY = -1, -4


def is_openspiel(game: object) -> bool:
    return "pyspiel" in sys.modules and isinstance(game, sys.modules["pyspiel"].Game)


def from_openspiel(game: Any, limit: int) -> GameTree:
    """Information sets are named by their information state strings, and actions by theirs."""
    title = str(game)
    try:
        return _converted(game, limit).tree(title, ("Player 1", "Player 2"))
    except TreeError as error:
        raise ValueError(f"{title}: {error}") from None


def policy_strategy(policy: Any, game: Any, player: TreePlayer, seat: int) -> dict[Any, Any]:
    """What an OpenSpiel policy, of Python or C++, plays at each of a player's information sets."""
    if not is_openspiel(game) or game.get_type().dynamics.name == "SIMULTANEOUS":
        # With no states to ask about, the policy must know the sets by their names.
        if not hasattr(policy, "to_tabular"):
            return {name: policy.get_state_policy(name) for name in player.information_sets}
        table = policy if hasattr(policy, "state_lookup") else policy.to_tabular()
        rows, legal = table.action_probability_array, table.legal_actions_mask
        places = {name: table.state_lookup.get(name) for name in player.information_sets}
        return {name: rows[at][legal[at] > 0] for name, at in places.items() if at is not None}
    strategy, names, waiting = {}, set(player.information_sets), [game.new_initial_state()]
    by_string = game.get_type().provides_information_state_string
    while waiting:
        state = waiting.pop()
        moves = state.legal_actions()
        if state.current_player() == seat:
            name = state.information_state_string(seat) if by_string else None
            name = name if name in names else state.history_str()
            if name not in strategy:
                mix = policy.action_probabilities(state)
                strategy[name] = [mix.get(move, 0.0) for move in moves]
        waiting += map(state.child, moves)
    return strategy


def _converted(game: Any, limit: int) -> TreeBuilder:
    kind = game.get_type()
    _require_solvable(game, kind)
    simultaneous = kind.dynamics.name == "SIMULTANEOUS"
    if simultaneous:
        game = sys.modules["pyspiel"].convert_to_turn_based(game)
    root = game.new_initial_state()
    require_small(root, lambda state: state.legal_actions(), lambda s, move: s.child(move), limit)

    all_is_seen = kind.information.name != "IMPERFECT_INFORMATION"
    if kind.provides_information_state_string:
        try:
            return _walk(root, lambda state, player: state.information_state_string(player), limit)
        except ImperfectRecall:
            if not all_is_seen:
                raise
    elif not all_is_seen:
        raise TreeError(
            "the game hides information but has no information state strings, so its information "
            "sets are unknown; add them, or write its rules for game_tree"
        )
    # Where all is seen, a player knows the history, whatever the game's own strings keep of it.
    if simultaneous:
        return _walk(root, lambda state, _: state.simultaneous_game_state().history_str(), limit)
    return _walk(root, lambda state, _: state.history_str(), limit)


def _require_solvable(game: Any, kind: Any) -> None:
    if (players := game.num_players()) != 2:
        count = {1: "one player", 3: "three players"}.get(players, f"{players} players")
        raise TreeError(f"the game has {count}; only two-player games are solved")
    if kind.utility.name not in ("ZERO_SUM", "CONSTANT_SUM"):
        raise TreeError(
            "the game is general-sum; only zero-sum and constant-sum games have a value"
        )
    if kind.chance_mode.name == "SAMPLED_STOCHASTIC" or kind.dynamics.name == "MEAN_FIELD":
        raise TreeError(
            "the game does not list chance's moves with their probabilities; use a version that "
            "does"
        )


def _walk(root: Any, knowledge: Callable[[Any, int], str], limit: int) -> TreeBuilder:
    builder, waiting = TreeBuilder(limit), [root.clone()]
    # Many sets have the same actions, and share one tuple of their names.
    names: dict[tuple[str, ...], tuple[str, ...]] = {}
    while waiting:
        state = waiting.pop()
        player = state.current_player()
        if player == _NOBODY:
            builder.leaf(state.returns())
            continue
        if player == _CHANCE:
            moves, probabilities = zip(*state.chance_outcomes(), strict=True)
            builder.chance(probabilities)
        else:
            moves, known = state.legal_actions(), knowledge(state, player)
            actions = builder.actions_at(player, known)
            if actions is None or len(actions) != len(moves):
                labels = distinct([state.action_to_string(player, move) for move in moves], moves)
                actions = names.setdefault(labels, labels)
            builder.decision(player, known, actions)
        waiting += map(state.child, moves[:0:-1])
        # The node itself becomes its first child, which saves a copy.
        state.apply_action(moves[0])
        waiting.append(state)
    return builder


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
