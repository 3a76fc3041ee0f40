"""A game tree as plain data, and the builder that the readers and the solvers share."""

import math
from array import array
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_oco._precision import EPSILON

#: The most nodes that a tree may have, leaves included.
MOST_NODES = 10_000_000
# Three thirds that are written as 0.333 fall just this far short of 1.
_CHANCE_SLACK = 1.001e-3


class TreeError(ValueError):
    """The game is not one that can be solved as a tree."""


class ImperfectRecall(TreeError):
    """A player reaches one information set by two different sequences of their own actions."""


@dataclass(frozen=True, eq=False, repr=False)
class TreePlayer:
    """Where one player decides. Information sets that follow fewer own moves come first.

    Sequence 0 is the empty one. The actions of each information set are numbered on from 1.

    Attributes:
        name: The player's name.
        information_sets: The name of each information set.
        actions: The names of each one's actions.
        parents: The sequence that leads to each.
        sizes: The number of actions at each. `Treeplex(parents, sizes)` is the player's set.
    """

    name: str
    information_sets: Sequence[Hashable]
    actions: Sequence[tuple[Hashable, ...]]
    parents: NDArray[np.int64]
    sizes: NDArray[np.int64]

    @property
    def sequences(self) -> int:
        """The number of sequences, the empty one included."""
        return 1 + int(self.sizes.sum())

    def named(self, numbers: Any) -> dict[Any, dict[Any, float]]:
        """A vector with a number for each sequence, by information set and action."""
        rest = iter(numbers.tolist()[1:])
        sets = zip(self.information_sets, self.actions, strict=True)
        return {name: dict(zip(actions, rest, strict=False)) for name, actions in sets}

    def __repr__(self) -> str:
        counts = f"{len(self.sizes):,} information sets, {self.sequences:,} sequences"
        return f"TreePlayer({self.name!r}, {counts})"


@dataclass(frozen=True, eq=False, repr=False)
class GameTree:
    """A two-player constant-sum game with perfect recall, in sequence form.

    `read_game` and `game_tree` make one. The arrays have an entry for each leaf that chance allows.

    Attributes:
        title: The game's name.
        players: The first player, who maximises, and the second.
        sequences: The last sequence of each player on the way to the leaf, in two rows.
        chances: The product of chance's probabilities on that way.
        payoffs: The first player's payoff there.
        nodes: The number of nodes, leaves included.
        depth: The most moves in one play.
        magnitude: The largest payoff in size. Where a play adds up several, the largest sum of
            the sizes of its terms and of its running totals.
    """

    title: str
    players: tuple[TreePlayer, TreePlayer]
    sequences: NDArray[np.int64]
    chances: NDArray[np.float64]
    payoffs: NDArray[np.float64]
    nodes: int
    depth: int
    magnitude: float

    def matrix(self, offset: float = 0.0, scale: float = 1.0) -> Any:
        """The SciPy sparse A for which plans y and x give (mean payoff - offset)/scale = y·A·x."""
        from scipy import sparse

        entries = (self.payoffs - offset) / scale * self.chances
        shape = (self.players[0].sequences, self.players[1].sequences)
        rows, columns = self.sequences.astype(np.int32 if max(shape) < 2**31 else np.int64)
        matrix = sparse.csr_array((entries, (rows, columns)), shape)
        matrix.eliminate_zeros()
        return matrix

    def __repr__(self) -> str:
        sets = " and ".join(f"{len(player.sizes):,}" for player in self.players)
        return f"GameTree({self.title!r}, {self.nodes:,} nodes, {sets} information sets)"


def too_large(nodes: str, limit: int) -> TreeError:
    return TreeError(
        f"the tree has {nodes} nodes, over the limit of {limit:,}; solve a smaller version of the "
        "game"
    )


class TreeBuilder:
    """Takes the nodes one by one, each before its children, and holds no call stack.

    Each method takes the payoffs that the players collect on reaching the node, if there are any.
    """

    def __init__(self, limit: int = MOST_NODES) -> None:
        self._limit, self._nodes, self._depth = limit, 0, 0
        # Each node still to come: both players' sequences, its chance, its depth, and the payoffs
        # so far (the first player's, the second's, and the magnitude of each).
        self._waiting: list[tuple[int, int, float, int, tuple[float, ...] | None]]
        self._waiting = [(0, 0, 1.0, 0, None)]
        # For each information set: its first sequence, its parent, its depth and its actions.
        self._sets: tuple[dict[Hashable, tuple[int, int, int, tuple[Hashable, ...]]], ...] = {}, {}
        self._own_moves = array("q", [0]), array("q", [0])
        self._sequences, self._chances, self._payoffs = array("q"), array("d"), array("d")
        self._magnitude = self._sum_size = 0.0
        self._half_sum: float | None = None
        #: The farthest that a chance node's probabilities were from summing to 1.
        self.rescaled = 0.0

    @property
    def complete(self) -> bool:
        return not self._waiting

    def chance(self, probabilities: Sequence[float], pair: Sequence[float] | None = None) -> None:
        first, second, chance, depth, paid = self._arrive(pair)
        total = math.fsum(probabilities) if all(0 <= p <= 2 for p in probabilities) else math.nan
        if not abs(total - 1) <= _CHANCE_SLACK:
            shown = ", ".join(f"{p:.6g}" for p in probabilities[:8]) or "none"
            raise TreeError(
                f"chance has the probabilities {shown}{', ...' * (len(probabilities) > 8)}; give "
                "ones that are not negative and sum to 1"
            )
        self.rescaled = max(self.rescaled, abs(total - 1))
        self._waiting += [
            (first, second, chance * (p / total), depth + 1, paid) for p in reversed(probabilities)
        ]

    def decision(
        self,
        player: int,
        name: Hashable,
        actions: tuple[Hashable, ...],
        pair: Sequence[float] | None = None,
    ) -> None:
        """`player` is 0 or 1."""
        first, second, chance, depth, paid = self._arrive(pair)
        parent, sets = second if player else first, self._sets[player]
        if (known := sets.get(name)) is None:
            if not actions:
                raise TreeError(f"{_place(player, name)} has no action; give it one")
            moves = self._own_moves[player]
            known = sets[name] = len(moves), parent, moves[parent], actions
            moves.extend([moves[parent] + 1] * len(actions))
        elif known[1] != parent:
            raise ImperfectRecall(
                f"the game has imperfect recall: {_place(player, name)} is reached "
                f"{self._after(player, known[1])} and also {self._after(player, parent)}; split "
                "the set, so that the player remembers all that they saw and did"
            )
        elif known[3] is not actions and known[3] != actions:
            raise TreeError(
                f"{_place(player, name)} has the actions {_listed(known[3])} at one node and "
                f"{_listed(actions)} at another; give all its nodes the same"
            )
        own, depth = range(known[0] + len(actions) - 1, known[0] - 1, -1), depth + 1
        if player:
            self._waiting += [(first, sequence, chance, depth, paid) for sequence in own]
        else:
            self._waiting += [(sequence, second, chance, depth, paid) for sequence in own]

    def actions_at(self, player: int, name: Hashable) -> tuple[Hashable, ...] | None:
        """The actions of an information set, if it has been met."""
        known = self._sets[player].get(name)
        return known and known[3]

    def leaf(self, pair: Sequence[float] | None) -> None:
        first, second, chance, depth, paid = self._arrive(pair)
        mine, theirs, size, their_size = paid or (0.0, 0.0, 0.0, 0.0)
        if not size + their_size < math.inf:
            raise TreeError(f"a play pays {mine:g} and {theirs:g}; give finite payoffs below 1e307")
        half_sum = mine / 2 + theirs / 2
        if half_sum != self._half_sum:
            self._require_constant_sum(half_sum, size + their_size)
        if depth > self._depth:
            self._depth = depth
        if chance:
            self._sequences.extend((first, second))
            self._chances.append(chance)
            self._payoffs.append(mine)
            if size > self._magnitude:
                self._magnitude = size

    def tree(self, title: str, names: Sequence[str]) -> GameTree:
        assert self.complete
        sequences = np.frombuffer(self._sequences, np.int64).reshape(-1, 2).T
        (first, ones), (second, others) = (self._player(index, names[index]) for index in (0, 1))
        return GameTree(
            title,
            (first, second),
            np.stack([ones[sequences[0]], others[sequences[1]]]),
            np.array(self._chances),
            np.array(self._payoffs),
            self._nodes,
            self._depth,
            self._magnitude,
        )

    def _arrive(
        self, pair: Sequence[float] | None
    ) -> tuple[int, int, float, int, tuple[float, ...] | None]:
        self._nodes += 1
        if self._nodes > self._limit:
            raise too_large(f"more than {self._limit:,}", self._limit)
        if pair is None:
            return self._waiting.pop()
        first, second, chance, depth, paid = self._waiting.pop()
        mine, theirs = pair
        if paid is None:
            return first, second, chance, depth, (mine, theirs, abs(mine), abs(theirs))
        one, other = paid[0] + mine, paid[1] + theirs
        sizes = paid[2] + abs(mine) + abs(one), paid[3] + abs(theirs) + abs(other)
        return first, second, chance, depth, (one, other, *sizes)

    def _require_constant_sum(self, half_sum: float, size: float) -> None:
        if self._half_sum is None:
            self._half_sum, self._sum_size = half_sum, size
        elif abs(half_sum - self._half_sum) > 4 * EPSILON * max(size, self._sum_size):
            raise TreeError(
                f"the game is general-sum: the payoffs add up to {2 * self._half_sum:.15g} in one "
                f"play but {2 * half_sum:.15g} in another; only zero-sum and constant-sum games "
                "have a value"
            )

    def _player(self, index: int, name: str) -> tuple[TreePlayer, NDArray[np.int64]]:
        """A player with the sets in order of depth, and each sequence's number in that order."""
        sets = sorted(self._sets[index].items(), key=lambda item: item[1][2])
        numbers = np.frombuffer(self._own_moves[index], np.int64).argsort(kind="stable").argsort()
        actions = [facts[3] for _, facts in sets]
        parents = numbers[np.array([facts[1] for _, facts in sets], np.int64)]
        sizes = np.array([len(names) for names in actions], np.int64)
        return TreePlayer(name, [key for key, _ in sets], actions, parents, sizes), numbers

    def _after(self, player: int, sequence: int) -> str:
        for name, (first, _, _, actions) in self._sets[player].items():
            if first <= sequence < first + len(actions):
                return f"after {brief(actions[sequence - first])} at set {brief(name)}"
        return "before any move of theirs"


def distinct(labels: Iterable[str], numbers: Iterable[int]) -> tuple[str, ...]:
    """Labels, with an empty one replaced by its number, and a repeated one marked with it."""
    names: dict[str, None] = {}
    for label, number in zip(labels, numbers, strict=False):
        name = label or str(number)
        while name in names:
            name += f" ({number})"
        names[name] = None
    return tuple(names)


def brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 100 else f"{text[:48]} ... {text[-48:]}"


def _place(player: int, name: Hashable) -> str:
    return f"the {('first', 'second')[player]} player's information set {brief(name)}"


def _listed(actions: Sequence[Hashable]) -> str:
    return brief(list(actions))
