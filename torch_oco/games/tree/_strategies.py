"""Users' own strategies: reading them, and measuring them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_oco._checks import real_tensor
from torch_oco._game_tree import GameTree, TreePlayer, brief
from torch_oco.games.tree._sources import game_tree, policy_strategy
from torch_oco.maps import InformationSets
from torch_oco.proofs import TreeProof

Vector = NDArray[np.float64]

# Probabilities that were rounded for print, or in half precision, miss 1 by less than this.
_SLACK = 0.0101


def exploitability(game: Any, strategies: Any) -> float:
    """What a best response gains against `strategies`, as the mean over the two players.

    It is 0 at an equilibrium, and is OpenSpiel's number of that name: half of NashConv. It is
    rounded up, so it is a proof.

    Args:
        game: A `GameTree`, an OpenSpiel game or rules. Build the tree once if you call this often.
        strategies: A strategy for each player, or an OpenSpiel policy. A strategy maps each
            information set to {action: probability}, in which a missing action has 0, or to a list
            in the order of the actions. It may leave out the sets that it never reaches. It may
            also be a point of the player's `Treeplex`, or None for even play. One mapping will do
            for both players if their sets have different names.

    >>> from torch_oco import kuhn_poker_tree
    >>> round(exploitability(kuhn_poker_tree(), [None, None]), 6)
    0.458333
    """
    tree = game_tree(game)
    proof = TreeProof(tree)
    sides = zip(tree.players, proof.sets, _pair(game, tree, strategies), strict=True)
    found = proof.certify(*(_weights(*side) for side in sides))
    return (found.upper - found.lower) / 2


def _pair(game: Any, tree: GameTree, strategies: Any) -> Sequence[Any]:
    if _is_policy(strategies):
        strategies = strategies, strategies
    if isinstance(strategies, Mapping):
        first, second = (set(player.information_sets) for player in tree.players)
        if shared := first & second:
            raise ValueError(
                f"both players have an information set {brief(min(shared, key=str))}; give a pair "
                "of strategies, one for each player"
            )
        theirs = {name: strategies[name] for name in strategies if name in second}
        return {name: strategies[name] for name in strategies if name not in second}, theirs
    if not isinstance(strategies, Sequence) or len(strategies) != 2:
        raise TypeError(
            f"strategies is {brief(strategies)}; give a pair, one for each player, as in "
            "result.strategies"
        )
    return [
        policy_strategy(own, game, tree.players[seat], seat) if _is_policy(own) else own
        for seat, own in enumerate(strategies)
    ]


def _is_policy(strategy: object) -> bool:
    return hasattr(strategy, "action_probabilities")


def _weights(player: TreePlayer, sets: InformationSets, strategy: Any) -> Vector:
    """A weight for each of the player's sequences, checked."""
    if strategy is None:
        return np.ones(sets.size)
    named = isinstance(strategy, Mapping)
    weights = _listed(player, strategy) if named else _vector(player, strategy)
    totals = sets.totals(weights)
    reached = sets.point(sets.strategy(weights.clip(0)))[player.parents]
    starts = 1 + player.sizes.cumsum() - player.sizes
    sums, parents = totals[starts], weights[player.parents]
    fits = (np.abs(sums - 1) <= _SLACK) | ((sums == 0) & (reached == 0))
    if not named and not fits.all():
        # A plan's actions sum to the sequence above them.
        fits = np.abs(sums - parents) <= _SLACK * parents + 1e-6
    if not fits.all():
        index = int(fits.argmin())
        problem = f"sum to {sums[index]:g}" if sums[index] else "are missing"
        raise ValueError(
            f"{player.name}'s probabilities at {brief(player.information_sets[index])} {problem}; "
            f"give {brief(list(player.actions[index]))} probabilities that sum to 1"
        )
    return weights


def _vector(player: TreePlayer, strategy: Any) -> Vector:
    name = f"{player.name}'s strategy"
    weights: Vector = real_tensor(strategy, name).cpu().double().numpy()
    if weights.shape != (player.sequences,):
        raise ValueError(
            f"{name} has shape {weights.shape}; give a number for each of the {player.sequences} "
            "sequences, or a mapping by information set"
        )
    _require_probabilities(weights, name)
    return np.concatenate([[1.0], weights[1:]])


def _listed(player: TreePlayer, strategy: Mapping[Any, Any]) -> Vector:
    if unknown := strategy.keys() - set(player.information_sets):
        raise ValueError(
            f"{player.name} has no information set {brief(min(unknown, key=str))}; the sets have "
            f"names such as {brief(list(player.information_sets[:3]))}"
        )
    weights = [1.0]
    for name, actions in zip(player.information_sets, player.actions, strict=True):
        given = strategy.get(name, {})
        if isinstance(given, Mapping):
            fits = not given.keys() - set(actions)
            numbers = [given.get(action, 0.0) for action in actions]
        else:
            numbers = (
                list(given) if hasattr(given, "__len__") and not isinstance(given, str) else []
            )
            if all(isinstance(entry, tuple) and len(entry) == 2 for entry in numbers):
                # OpenSpiel's tables pair each action's number with its probability.
                numbers = [probability for _, probability in sorted(numbers)]
            fits = len(numbers) == len(actions)
        if not fits:
            raise ValueError(
                f"{player.name}'s strategy at {brief(name)} is {brief(given)}; give probabilities "
                f"for the actions {brief(list(actions))}"
            )
        weights += map(float, numbers)
    listed = np.array(weights)
    _require_probabilities(listed, f"{player.name}'s strategy")
    return listed


def _require_probabilities(weights: Vector, name: str) -> None:
    if (wrong := ~((weights >= -1e-6) & (weights <= 1 + _SLACK))).any():
        raise ValueError(f"{name} holds {weights[wrong][0]:g}; give probabilities, from 0 to 1")
