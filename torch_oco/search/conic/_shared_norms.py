"""Second-order cones that bound multiples of one norm, such as each sample's ‖w‖ in a robust SVM.

With a new variable ν ≥ ‖a‖, each cone ‖c·a‖ ≤ t becomes the linear row |c|·ν ≤ t.
"""

import dataclasses

import numpy as np

from torch_oco.search.conic._program import Answer, Program, Sparse
from torch_oco.search.conic._tuning import LEAST_SAVING
from torch_oco.search.interior import multiples


class SharedNorms:
    """`program` is the given one, which must be scaled, with each repeated norm stated once."""

    def __init__(self, program: Program) -> None:
        self._given = self.program = program
        sizes = np.array(program.second_order, int)
        if len(sizes) < 2:
            return
        linear = program.equalities + program.inequalities
        heads, owners = linear + sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)
        rows = linear + np.arange(len(owners))
        places, random = rows - heads[owners], np.random.default_rng(0)
        probes, weights = (
            random.normal(size=(len(program.cost), 3)),
            random.normal(size=(3, sizes.max())),
        )
        images = (program.matrix @ probes + program.offset[:, None])[rows].T * weights[:, places]
        hashes = np.stack([np.bincount(owners, image * (places > 0)) for image in images], 1)
        firsts, kinds, factors = multiples(hashes.astype(np.float64), sizes)
        repeated = np.bincount(kinds) > 1
        shared, kept = repeated[kinds], firsts[repeated]
        if sizes[shared].sum() - sizes[kept].sum() < LEAST_SAVING * len(program.offset):
            return

        self._heads, self._factors = heads[shared], factors[shared]
        self._norms = (repeated.cumsum() - 1)[kinds[shared]]
        stays = ~shared
        stays[kept] = True
        rest = np.arange(linear + len(owners), len(program.offset))
        self._sources = np.concatenate([np.arange(linear), self._heads, rows[stays[owners]], rest])
        # Each kept cone's new first row, which holds ν alone.
        self._tops = (linear + len(self._heads) + (sizes * stays).cumsum() - sizes)[kept]
        body = shared[owners] & (places > 0)
        self._bodies, self._members = rows[body], (shared.cumsum() - 1)[owners[body]]
        self._places = places[body]
        self.program = self._restated(sizes[stays].tolist())

    def _restated(self, sizes: list[int]) -> Program:
        from scipy import sparse

        given, count, members = self._given, len(self._tops), len(self._heads)
        height, linear = len(self._sources), given.equalities + given.inequalities
        copied = np.delete(np.arange(height), self._tops)
        entries = np.ones(len(copied)), (copied, self._sources[copied])
        picks: Sparse = sparse.csr_array(entries, (height, len(given.offset)))
        places = np.r_[linear + np.arange(members), self._tops], np.r_[self._norms, :count]
        norms = sparse.csr_array(
            (np.r_[-abs(self._factors), np.ones(count)], places), (height, count)
        )
        zeros = np.zeros(count)
        return dataclasses.replace(
            given,
            cost=np.r_[given.cost, zeros],
            matrix=sparse.hstack([picks @ given.matrix, norms], format="csr"),
            offset=picks @ given.offset,
            low=np.r_[given.low, zeros - np.inf],
            high=np.r_[given.high, zeros + np.inf],
            inequalities=given.inequalities + members,
            second_order=sizes,
            curvature=None if given.curvature is None else np.r_[given.curvature, zeros],
        )

    def restored(self, answer: Answer) -> Answer:
        """The answer to the given program. Each cone takes its share of its norm's multipliers."""
        given, found = self._given, answer.duals
        if self.program is given:
            return answer
        duals = np.zeros(len(given.offset))
        duals[self._sources] = found
        prices = found[given.equalities + given.inequalities :][: len(self._heads)]
        totals = np.bincount(self._norms, abs(self._factors) * prices).clip(min=1e-300)
        shares = np.sign(self._factors) * prices / totals[self._norms]
        bodies = found[self._tops[self._norms[self._members]] + self._places]
        duals[self._heads], duals[self._bodies] = prices, shares[self._members] * bodies
        return answer._replace(point=answer.point[: len(given.cost)], duals=duals)
