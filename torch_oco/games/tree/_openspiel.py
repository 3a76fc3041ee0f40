"""OpenSpiel's games and policies. Nothing here runs unless the caller has imported OpenSpiel."""

import sys
from collections.abc import Callable
from typing import Any

from torch_oco._game_tree import (
    GameTree,
    ImperfectRecall,
    TreeBuilder,
    TreeError,
    TreePlayer,
    distinct,
)
from torch_oco.games.tree._size import require_small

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
