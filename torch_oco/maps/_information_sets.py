"""One player's information sets, and the passes over them.

The sets are sorted by the number of the player's own earlier moves, so that each pass handles a
whole depth as one slice.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torch_oco._arrays import Array, library, wrapped


class Level(NamedTuple):
    """The information sets that follow the same number of the player's own moves."""

    #: Where their sequences lie in depth order, and where those of the level above do.
    sequences: slice
    above: slice
    #: For each sequence, its set. Both count from the start of the level.
    owners: Array
    #: For each set, its first sequence.
    starts: Array
    #: For each set, and for each sequence, the sequence that leads to it, counted within `above`.
    parents: Array
    leads: Array

    def sums(self, values: Array) -> Array:
        """For each set, the sum over its sequences."""
        return _sums(values, self.owners, len(self.starts))

    def maxima(self, values: Array) -> Array:
        if isinstance(values, np.ndarray):
            return np.maximum.reduceat(values, self.starts, axis=-1)
        tops = values.new_zeros(*values.shape[:-1], len(self.starts))
        owners = self.owners.expand_as(values)
        return tops.scatter_reduce_(-1, owners, values, "amax", include_self=False)

    def spread(self, per_set: Array) -> Array:
        """Each set's number, once for each of its sequences."""
        return _at(per_set, self.owners)

    def raised(self, per_set: Array) -> Array:
        """For each sequence of the level above, the sum over the sets that it leads to."""
        return _sums(per_set, self.parents, self.above.stop - self.above.start)


class InformationSets:
    """Takes each set's parent sequence and its number of actions, as `Treeplex` does.

    Arrays hold one number for each sequence along their last dimension. A `strategy` holds each
    action's probability at its set, and a point holds the products of those along each sequence.
    The empty sequence counts as a set with one action. With a `device`, the passes take tensors on
    it; without, they take NumPy arrays.
    """

    def __init__(
        self,
        parents: NDArray[np.int64],
        actions: NDArray[np.int64],
        device: torch.device | None = None,
    ) -> None:
        def placed(indices: NDArray[np.int64]) -> Array:
            return indices if device is None else torch.from_numpy(indices).to(device)

        counts, parents = np.r_[1, actions], np.r_[0, parents]
        owners = np.repeat(np.arange(len(counts)), counts)
        self.size, self.count = len(owners), len(counts)
        self._owners = placed(owners)

        depths = _depths(owners[parents])
        self._order = self._places = None
        if (np.diff(depths) < 0).any():
            order, by_depth = depths[owners].argsort(kind="stable"), depths.argsort(kind="stable")
            places = order.argsort()
            self._order, self._places = placed(order), placed(places)
            counts, parents, depths = counts[by_depth], places[parents[by_depth]], depths[by_depth]
            owners = np.repeat(np.arange(len(counts)), counts)
        self._ordered = owners, parents

        starts = np.r_[0, counts.cumsum()]
        first_sets = depths.searchsorted(np.arange(depths[-1] + 2))
        sums = np.maximum.reduceat(counts + np.bincount(parents)[parents], first_sets[:-1])
        #: The most roundings that one number meets in `strategy`, `point` and `induction`.
        self.roundings = int((sums + 3).sum())
        firsts = starts[first_sets]
        parents = parents - firsts[(depths - 1).clip(min=0)]
        by_sequence = placed(owners - first_sets[depths[owners]]), placed(parents[owners])
        by_set = placed(starts[:-1] - firsts[depths]), placed(parents)
        sequences, sets = (
            [slice(*ends) for ends in itertools.pairwise(edges.tolist())]
            for edges in (firsts, first_sets)
        )
        self.levels = [
            Level(
                own, above, by_sequence[0][own], by_set[0][at], by_set[1][at], by_sequence[1][own]
            )
            for above, own, at in zip(sequences, sequences[1:], sets[1:], strict=False)
        ]

    def by_depth(self, values: Array) -> Array:
        """`values` in the order of `levels`. It is the same array if that is their order."""
        return values if self._order is None else _at(values, self._order)

    def as_given(self, values: Array) -> Array:
        """Undo `by_depth`."""
        return values if self._places is None else _at(values, self._places)

    def totals(self, weights: Array) -> Array:
        """For each sequence, the sum of `weights` over its set."""
        return _at(_sums(weights, self._owners, self.count), self._owners)

    def strategy(self, weights: Array) -> Array:
        """Probabilities in proportion to `weights` ≥ 0, and equal at a set that has no weight."""
        weights = weights + (self.totals(weights) == 0)
        return weights / self.totals(weights)

    def point(self, strategy: Array) -> Array:
        plan = self.by_depth(strategy * 1)
        for level in self.levels[1:]:
            plan[..., level.sequences] *= _at(plan[..., level.above], level.leads)
        return self.as_given(plan)

    def regrets(self, rewards: Array, strategy: Array) -> Array:
        """Overwrite `rewards` with the counterfactual regrets. Returns what `strategy` earns."""
        worth, chances = self.by_depth(rewards), self.by_depth(strategy)
        for own, above, _, _, _, leads in reversed(self.levels):
            expected = worth[..., own] * chances[..., own]
            worth[..., above] += _sums(expected, leads, above.stop - above.start)
        if worth is not rewards:
            rewards[...] = self.as_given(worth)
        earned = rewards[..., 0] * 1
        rewards -= self.totals(rewards * strategy)
        return earned

    def induction(
        self, rewards: Array, worth_of_sets: Callable[[Level, Array], Array] = Level.maxima
    ) -> tuple[Array, Array]:
        """Backward induction: the whole tree's worth, and each action's less that of its set.

        An action is worth its reward and the sets that follow it. By default a set is worth its
        best action, which makes this a best response.
        """
        worth = self.by_depth(rewards * 1)
        for level in reversed(self.levels):
            own = worth[..., level.sequences]
            sets = worth_of_sets(level, own)
            worth[..., level.above] += level.raised(sets)
            own -= level.spread(sets)
        whole = worth[..., 0] * 1
        worth[..., 0] = 0
        return whole, self.as_given(worth)

    def worths(self, rewards: Array, strategy: Array = None) -> NDArray[np.float64]:
        """What `strategy`, or a best response, earns from each set on. Rows of `constraints`."""
        found = []
        chances: Array = None if strategy is None else self.by_depth(strategy)

        def noted(level: Level, own: Array) -> Array:
            best = chances is None
            found.append(level.maxima(own) if best else level.sums(own * chances[level.sequences]))
            return found[-1]

        return np.concatenate([[self.induction(rewards, noted)[0]], *reversed(found)])

    def constraints(self) -> Any:
        """The SciPy sparse E for which the points are the x ≥ 0 with E·x = (1, 0, 0, ...)."""
        from scipy import sparse

        owners, parents = self._ordered
        rows = np.r_[owners, 1 : self.count]
        columns = self.by_depth(np.arange(self.size))[np.r_[: self.size, parents[1:]]]
        entries = np.r_[np.ones(self.size), -np.ones(self.count - 1)]
        return sparse.csr_array((entries, (rows.astype(np.int32), columns.astype(np.int32))))

    def best_response(self, rewards: Array) -> Array:
        """A pure strategy that earns the most. Of equally good actions it takes the first."""
        best = self.induction(rewards)[1] == 0
        # An earlier action of the same set is best if the count has risen since the set began.
        count = library(best).cumsum(self.by_depth(best), -1)
        first = self.by_depth(best)
        for level in self.levels:
            counted = count[..., level.sequences]
            earlier = _at(counted - first[..., level.sequences] * 1, level.starts)
            first[..., level.sequences] &= counted == level.spread(earlier) + 1
        return library(best).zeros_like(rewards) + self.as_given(first)


def _depths(above: NDArray[np.int64]) -> NDArray[np.int64]:
    """Each set's distance from set 0, given the set above each. Every pass doubles the reach."""
    depths = np.minimum(np.arange(len(above)), 1)
    while above.any():
        depths, above = depths + depths[above], above[above]
    return depths


def _at(values: Array, index: Array) -> Array:
    if isinstance(values, np.ndarray):
        return values.take(index, -1)
    return values.index_select(-1, index)


def _sums(values: Array, index: Array, size: int) -> Array:
    if not isinstance(values, np.ndarray):
        return values.new_zeros(*values.shape[:-1], size).index_add_(-1, index, values)
    if values.ndim == 1:
        return np.bincount(index, values, size)
    return _sums(wrapped(values), wrapped(index), size).numpy()
