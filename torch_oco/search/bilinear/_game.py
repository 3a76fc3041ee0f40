"""A sparse game in sequence form, and its linear program."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco.maps import InformationSets
from torch_oco.search.conic import Answer, Program

Vector = NDArray[np.float64]
#: The maximiser's plan and the minimiser's.
Plans = tuple[Vector, Vector]


class SparseGame(NamedTuple):
    """max_y min_x y·payoffs·x over two treeplexes. A matrix game has one information set a side."""

    #: A SciPy CSR array.
    payoffs: Any
    maximiser: InformationSets
    minimiser: InformationSets

    def plans(self, y: Vector, x: Vector) -> Plans:
        """The plans that act as these rough ones do at each information set."""
        first, second = self.maximiser, self.minimiser
        return first.point(first.strategy(y.clip(0))), second.point(second.strategy(x.clip(0)))

    def mirrored(self) -> "SparseGame":
        """The same game, with the players' places exchanged."""
        return SparseGame(-self.payoffs.T.tocsr(), self.minimiser, self.maximiser)

    def in_use(self, plans: Plans, share: float) -> list[NDArray[np.bool_]]:
        """The sequences whose every action gets at least `share` of an even probability."""
        return [
            side.point(1.0 * (side.strategy(plan) >= share * side.strategy(0 * plan))) > 0
            for side, plan in zip((self.maximiser, self.minimiser), plans, strict=True)
        ]

    def program(self, allowed: NDArray[np.bool_] | None = None) -> Program:
        """Least v[0] with F·x = f, x ≥ 0 and E'v ≥ payoffs·x: v bounds each set's worth.

        If only some of the minimiser's sequences are `allowed`, the duals are no good plan.
        """
        from scipy import sparse

        first, second = self.maximiser, self.minimiser
        blocks = [[second.constraints(), None], [-self.payoffs, first.constraints().T]]
        cost, offset = np.zeros(second.size + first.count), np.zeros(second.count + first.size)
        cost[second.size], offset[0] = 1, -1
        low = np.r_[np.zeros(second.size), np.full(first.count, -np.inf)]
        matrix, high = sparse.block_array(blocks, format="csr"), np.full_like(low, np.inf)
        if allowed is not None:
            high[: second.size][~allowed] = 0
        return Program(cost, matrix, offset, low, high, second.count, first.size)

    def solution(self, answer: Answer) -> Plans:
        """The plans in an answer to `program`."""
        return self.plans(answer.duals[self.minimiser.count :], answer.point[: self.minimiser.size])
