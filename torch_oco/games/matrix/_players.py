"""The regret matchers on a table."""

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, wrapped
from torch_oco.games.matrix._table import Certificate, Table
from torch_oco.players import RegretMatcher
from torch_oco.proofs import BestPair
from torch_oco.search import Matchers, Plans

# The cost of Python and of the players' own vectors, in dense table entries.
_ROUND_OVERHEAD, _CHECK_OVERHEAD, _CHOICE_COST = 3e5, 5e6, 50
_FIRST_CHECK, _LEAST_SPACING = 20, 10


class TablePlayers(Matchers):
    """Each check also narrows the rounds to the choices in play.

    Attributes:
        needed: Masks of the rows and columns that mattered at the latest check.
        rewards: What each row and column then earned, which ranks the others.
        curves: Their regrets and steps then.
    """

    def __init__(self, table: Table, best: BestPair) -> None:
        players = [RegretMatcher(size, table.dtype, table.device) for size in table.shape]
        super().__init__(best, players, power=2, first_check=_FIRST_CHECK)
        self._table = table
        self.needed: list[Tensor] = []
        self.rewards: list[Tensor] = []
        self.curves: dict[str, float | None] = {}

    def times(self, second: Array) -> Array:
        return self._table.times(second)

    def combined(self, first: Array) -> Array:
        return self._table.combined(first)

    def round_work(self) -> float:
        return _ROUND_OVERHEAD + _CHOICE_COST * sum(self._table.shape) + self._table.cost

    def check_work(self) -> float:
        return _CHECK_OVERHEAD + 2 * self._table.check_cost

    def spacing(self) -> int:
        return max(super().spacing(), _LEAST_SPACING)

    def check(self) -> float:
        table, proof = self._table, self.offer(*self.averages())
        self.curves, gap = self.regrets(proof), _scaled_gap(proof)
        if not self.best.verdict() and self._latest_is_better():
            gap = min(gap, _scaled_gap(self.offer(*self._latest())))
        if not self.best.verdict():
            used = [player.in_use() for player in self.players]
            if table.ranks:
                used = list(table.ranks.agreed(torch.cat(used).byte()).bool().split(table.shape))
            # A choice that beats all those in use was left out in error.
            self.rewards = [proof.paid, -proof.earned]
            pairs = zip(used, self.rewards, strict=True)
            self.needed = [mask | (reward > reward[mask].max()) for mask, reward in pairs]
            table.focus(self.needed, self.rewards)
        return gap

    def conclude(self) -> None:
        if self.played:
            self.curves = self.regrets(self.offer(*self.averages()))
            self.offer(*self._latest())

    def offer(self, row: Tensor, column: Tensor, method: str = "players") -> Certificate:
        proof = self._table.certify(row, column)
        self.best.keep((proof.row, proof.column), proof.lower, proof.upper, method)
        return proof

    def plans(self) -> Plans:
        """The mean strategies, each after the empty sequence."""
        row, column = (np.r_[1, mean.cpu().numpy()] for mean in self.averages())
        return row, column

    def offer_plans(self, plans: Plans, method: str) -> float:
        row, column = (torch.from_numpy(plan[1:]).to(self._table.row_minima) for plan in plans)
        return _scaled_gap(self.offer(row, column, method))

    def averages(self) -> tuple[Tensor, Tensor]:
        return self.players[0].average(), self.players[1].average()

    def regrets(self, proof: Certificate) -> dict[str, float | None]:
        """Their curves, from the certificate of their averages."""
        scalars: dict[str, float | None] = {}
        scale, bests = self._table.scale, (float(proof.paid.max()), -float(proof.earned.min()))
        for name, player, best in zip(("row", "column"), self.players, bests, strict=True):
            scalars[f"{name}/regret"] = scale * player.regret(best)
            # The promise does not cover choices that were left out of some rounds.
            promised = not self._table.narrowed
            scalars[f"{name}/guarantee"] = scale * player.guarantee() if promised else None
            scalars[f"{name}/step_size"] = player.step_size() / scale
        return scalars

    def _latest(self) -> tuple[Tensor, Tensor]:
        return wrapped(self.players[0].strategy), wrapped(self.players[1].strategy)

    def _latest_is_better(self) -> bool:
        """Whether the last strategies seem to beat the best so far, by the quick products."""
        table, (rows, columns) = self._table, self.players
        gap = table.times(columns.strategy).max() - table.combined(rows.strategy).min()
        return float(gap) * table.scale < self.best.upper - self.best.lower


def _scaled_gap(proof: Certificate) -> float:
    return float(proof.paid.max() - proof.earned.min())
