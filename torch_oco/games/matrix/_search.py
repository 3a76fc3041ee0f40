"""The search for one matrix game's solution."""

import functools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import wrapped
from torch_oco.games.matrix._finish import SPARE, finish, price
from torch_oco.games.matrix._table import Certificate, Table
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.players import RegretMatcher
from torch_oco.proofs import AT_ROUNDING, Ending, Status
from torch_oco.search import Plans, SparseFinish, in_play, with_spares

_FIRST_CHECKS = 20
# The cost of Python and of the players' own vectors, in dense table entries.
_ROUND_OVERHEAD = 3e5
_CHECK_OVERHEAD = 5e6
_CHOICE_COST = 50
# A finish may take as much memory as the table does, or this many bytes. One that needs more counts
# as so many times dearer.
_FREE_BYTES = 1 << 24
_RELUCTANCE = 10.0
# No finish begins before the rounds have cost this share of it, nor before this cost.
_EARLIEST = 0.2
_FIRST_FINISH = 3e7


class MatrixSearch:
    """Two regret matchers take turns. Rounds read nothing back from the device; checks do.

    Attributes:
        method: What found the latest of the best strategies.
    """

    def __init__(self, table: Table, tol: float, sparse: SparseFinish | None = None) -> None:
        self._table, self._tol, self._sparse = table, tol, sparse
        self._players = [RegretMatcher(size, table.dtype, table.device) for size in table.shape]
        self.rounds = self._played = 0
        self.method = "players"
        # The best pure strategies give the first interval.
        floor, ceiling = table.row_floors.max(0), table.column_ceilings.min(0)
        self.lower, self.upper = float(floor.values), float(ceiling.values)
        self.row = torch.zeros_like(table.row_floors).index_fill_(0, floor.indices, 1)
        self.column = torch.zeros_like(table.column_ceilings).index_fill_(0, ceiling.indices, 1)
        self._next_check = _FIRST_CHECKS
        self._checked_at = 0
        self._spent, self._next_finish = 0.0, _FIRST_FINISH
        self._gaps: deque[tuple[int, float]] = deque(maxlen=1000)
        self._finishing: Iterator[int] = iter(())
        self._exhausted = False
        self._regrets: dict[str, float | None] = {}
        self._ending = self._verdict()

    @property
    def value(self) -> float:
        return self.lower if self.lower == self.upper else self.lower / 2 + self.upper / 2

    def interval(self) -> tuple[float, float, float]:
        return self.value, self.lower, self.upper

    def advance(self) -> Ending | None:
        if (spent := next(self._finishing, None)) is None:
            self.play()
            if self._played >= self._next_check:
                self._check()
        else:
            # A finish that ends the run counts as a round, which gives it a point on the curves.
            self.rounds += spent or self._ending is not None
        return self._ending

    def play(self) -> None:
        rows, columns = self._players
        self.rounds, self._played = self.rounds + 1, self._played + 1
        weight = float(self._played) ** 2
        rows.observe(self._table.times(columns.show(weight)), weight)
        losses = self._table.combined(rows.show(weight))
        losses *= -1
        columns.observe(losses, weight)

    def conclude(self) -> Ending | None:
        if self.rounds:
            self._regrets = self._regrets_of(self._offer(*self._averages()))
            self._offer(*self._latest())
        if self._sparse:
            self._sparse.conclude(self._offer_plans)
        return self._ending

    def standing(self) -> tuple[float, float]:
        return self.upper - self.lower, 2 * self._tol * self._table.half_range

    def snapshot(self) -> Snapshot:
        lower, upper, regrets = self.lower, self.upper, self._regrets
        # One rank alone cannot take a product, so a split table shows its latest check.
        if self.rounds and not self._table.ranks:
            # What is only drawn must not change the run, so this certificate is not kept.
            proof = self._table.certify(*self._averages())
            regrets = self._regrets_of(proof)
            if not self._ending:
                lower, upper = max(lower, proof.lower), min(upper, proof.upper)
        scalars = interval_scalars("game", lower / 2 + upper / 2, lower, upper) | regrets
        row, column = (
            self._averages() if self.rounds and not self._ending else (self.row, self.column)
        )
        return Snapshot(scalars, {"row/strategy": [row], "column/strategy": [column]})

    def state(self) -> dict[str, Any]:
        players = [player.state() for player in self._players]
        best: dict[str, Any] = {"row": self.row, "column": self.column}
        best |= {"method": self.method, "played": self._played}
        return best | {"rounds": self.rounds, "players": players, "narrowed": self._table.narrowed}

    def load(self, state: dict[str, Any]) -> None:
        self.rounds, self._table.narrowed = state["rounds"], state["narrowed"]
        self._played = state.get("played", self.rounds)
        for player, saved in zip(self._players, state["players"], strict=True):
            player.load(saved)
        row, column = state["row"].to(self.row), state["column"].to(self.column)
        self._offer(row, column, state.get("method", "players"))

    def _check(self) -> None:
        """Certify, narrow the rounds to the choices in play, and finish if that pays."""
        table = self._table
        proof = self._offer(*self._averages())
        self._regrets = self._regrets_of(proof)
        gap = _scaled_gap(proof)
        if not self._ending and self._latest_is_better():
            gap = min(gap, _scaled_gap(self._offer(*self._latest())))
        if self._ending:
            return
        used = [player.in_use() for player in self._players]
        if table.ranks:
            used = list(table.ranks.agreed(torch.cat(used).byte()).bool().split(table.shape))
        # A choice that beats all those in use was left out in error.
        rewards = [proof.paid, -proof.earned]
        needed = [mask | (r > r[mask].max()) for mask, r in zip(used, rewards, strict=True)]
        per_round = _ROUND_OVERHEAD + _CHOICE_COST * sum(table.shape) + table.cost
        self._spent += per_round * (self.rounds - self._checked_at)
        self._gaps.append((self.rounds, self.upper - self.lower))
        # This spacing balances the cost of the checks against that of stopping late.
        spacing = math.sqrt(2 * self.rounds * (_CHECK_OVERHEAD + 2 * table.check_cost) / per_round)
        stint = max(int(spacing), 10)
        self._checked_at, self._next_check = self.rounds, self._played + stint

        table.focus(needed, rewards)
        if self._finish_pays(*(with_spares(mask, SPARE) for mask in needed)):
            self._next_finish = 2 * self._spent
            rows, columns = (in_play(*side, SPARE) for side in zip(needed, rewards, strict=True))
            self._finishing = self._finish(rows, columns)
        elif self._sparse:
            self._finishing = self._sparse.turn(
                self.rounds, self.standing(), self._plans, gap, self._offer_plans, stint
            )

    def _finish(self, rows: Tensor, columns: Tensor) -> Iterator[int]:
        offer = functools.partial(self._offer, method="interior point")
        self._exhausted = yield from finish(self._table, rows, columns, self._tol, offer)
        self._ending = self._verdict()
        yield 0

    def _plans(self) -> Plans:
        """The mean strategies, each after the empty sequence."""
        row, column = (np.r_[1, mean.cpu().numpy()] for mean in self._averages())
        return row, column

    def _offer_plans(self, plans: Plans, method: str) -> float:
        row, column = (torch.from_numpy(plan[1:]).to(self.row) for plan in plans)
        return _scaled_gap(self._offer(row, column, method))

    def _finish_pays(self, rows: int, columns: int) -> bool:
        """Whether the rounds have cost what a finish would, or are set to cost far more."""
        table = self._table
        cost, memory = price(table, rows, columns)
        reluctance = _RELUCTANCE if memory > max(table.bytes, _FREE_BYTES) else 1.0
        hopeless = self._spent >= _EARLIEST * cost and self._forecast() >= 3 * reluctance * cost
        return self._spent >= self._next_finish and (hopeless or self._spent >= reluctance * cost)

    def _forecast(self) -> float:
        """What the rounds will cost in all, if the gap goes on falling as it has."""
        gap, target = self.standing()
        earlier = [entry for entry in self._gaps if entry[0] <= self.rounds / 2]
        if not earlier:
            return 0.0
        rate = math.log(earlier[-1][1] / gap) / math.log(self.rounds / earlier[-1][0])
        return self._spent * float(min(gap / (target or 1e-300), 1e30) ** (1 / max(rate, 0.25)))

    def _latest_is_better(self) -> bool:
        """Whether the last strategies seem to beat the best so far, by the quick products."""
        table, (rows, columns) = self._table, self._players
        gap = table.times(columns.strategy).max() - table.combined(rows.strategy).min()
        return float(gap) * table.scale < self.upper - self.lower

    def _averages(self) -> tuple[Tensor, Tensor]:
        return self._players[0].average(), self._players[1].average()

    def _latest(self) -> tuple[Tensor, Tensor]:
        return wrapped(self._players[0].strategy), wrapped(self._players[1].strategy)

    def _regrets_of(self, proof: Certificate) -> dict[str, float | None]:
        """The players' curves, from the certificate of their averages."""
        scalars: dict[str, float | None] = {}
        scale, bests = self._table.scale, (float(proof.paid.max()), -float(proof.earned.min()))
        for name, player, best in zip(("row", "column"), self._players, bests, strict=True):
            scalars[f"{name}/regret"] = scale * player.regret(best)
            # The promise does not cover choices that were left out of some rounds.
            promised = not self._table.narrowed
            scalars[f"{name}/guarantee"] = scale * player.guarantee() if promised else None
            scalars[f"{name}/step_size"] = player.step_size() / scale
        return scalars

    def _offer(self, row: Tensor, column: Tensor, method: str = "players") -> Certificate:
        proof = self._table.certify(row, column)
        if proof.lower > self.lower:
            self.lower, self.row, self.method = proof.lower, proof.row, method
        if proof.upper < self.upper:
            self.upper, self.column, self.method = proof.upper, proof.column, method
        self._ending = self._verdict()
        return proof

    def _verdict(self) -> Ending | None:
        table, (gap, target) = self._table, self.standing()
        if gap <= target:
            return Ending(Status.OPTIMAL)
        floor = 2 * table.error(sum(table.shape)) * table.scale + 4 * math.ulp(self.value)
        return AT_ROUNDING if gap <= floor or self._exhausted else None


def _scaled_gap(proof: Certificate) -> float:
    return float(proof.paid.max() - proof.earned.min())
