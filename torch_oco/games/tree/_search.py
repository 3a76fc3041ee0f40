"""The search for a game tree's solution."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torch_oco._arrays import wrapped
from torch_oco.loop import Limits
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.players import RegretMatcher
from torch_oco.proofs import AT_ROUNDING, Ending, Status, TreeCertificate, TreeProof
from torch_oco.search import Plans, SparseFinish, SparseGame

#: The players' names on the curves.
NAMES = ("player_1", "player_2")

_CPU = torch.device("cpu")
# Full optimism is twice as slow on poker, and none is several times as slow on bidding games.
_OPTIMISM = 1 / 3
# A check costs about this many rounds.
_CHECK_COST = 4


class TreeSearch:
    """Two counterfactual regret minimisers take turns, and a sparse finish joins them.

    Attributes:
        strategies: Each player's best so far, which prove `lower` and `upper`.
        method: What found the latest of them.
    """

    def __init__(self, proof: TreeProof, tol: float, limits: Limits, library: bool) -> None:
        self._proof, self._target = proof, 2 * tol * proof.half_range
        self._matrices = proof.matrix, proof.matrix.T
        self._players = [
            RegretMatcher(sets.size, torch.float64, _CPU, sets, optimism=_OPTIMISM)
            for sets in proof.sets
        ]
        self.rounds = self._played = 0
        self._next_check = 2
        nonzeros = proof.matrix.nnz + sum(sets.size + sets.count for sets in proof.sets)
        levels = sum(len(sets.levels) for sets in proof.sets)
        game = SparseGame(proof.matrix, *proof.sets)
        self._finish = SparseFinish(lambda: game, nonzeros, levels, _CPU, limits, library)
        self._turn: Iterator[int] = iter(())
        self.lower, self.upper, self.method = -math.inf, math.inf, "players"
        self.strategies = [np.ones(sets.size) for sets in proof.sets]
        self._offer(self._latest(), "players")

    def interval(self) -> tuple[float, float, float]:
        return self.lower / 2 + self.upper / 2, self.lower, self.upper

    def standing(self) -> tuple[float, float]:
        return self.upper - self.lower, self._target

    def advance(self) -> Ending | None:
        if ending := self._verdict():
            return ending
        if (spent := next(self._turn, None)) is None:
            self._play()
            if self._played >= self._next_check:
                self._check()
            return self._verdict()
        ending = self._verdict()
        # A finish that ends the run counts as a round, which gives it a point on the curves.
        self.rounds += spent or ending is not None
        return ending

    def conclude(self) -> Ending | None:
        if self._played:
            self._offer(self._averages(), "players")
            self._offer(self._latest(), "players")
        self._finish.conclude(self._offer)
        return self._verdict()

    def snapshot(self) -> Snapshot:
        lower, upper, shown = self.lower, self.upper, self.strategies
        regrets: dict[str, float | None] = {}
        if self._played:
            # What is only drawn must not change the run, so this certificate is not kept.
            found = self._proof.certify(*self._averages())
            regrets = self._regrets(found)
            if not self._verdict() and found.upper - found.lower < upper - lower:
                lower, upper = max(lower, found.lower), min(upper, found.upper)
                shown = list(found.strategies)
        scalars = interval_scalars("game", lower / 2 + upper / 2, lower, upper) | regrets
        pairs = zip(NAMES, shown, strict=True)
        return Snapshot(scalars, {f"{name}/probabilities": [wrapped(p[1:])] for name, p in pairs})

    def state(self) -> dict[str, Any]:
        return {
            "version": 1,
            "rounds": self.rounds,
            "played": self._played,
            "method": self.method,
            "strategies": [wrapped(strategy) for strategy in self.strategies],
            "players": [player.state() for player in self._players],
        }

    def load(self, state: dict[str, Any]) -> None:
        self.rounds, self._played = state["rounds"], state["played"]
        for player, saved in zip(self._players, state["players"], strict=True):
            player.load(saved)
        first, second = (strategy.numpy() for strategy in state["strategies"])
        self._offer((first, second), state["method"])

    def plans(self) -> Plans:
        first, second = self._proof.sets
        return first.point(self.strategies[0]), second.point(self.strategies[1])

    def _play(self) -> None:
        first, second = self._players
        self.rounds, self._played = self.rounds + 1, self._played + 1
        weight = float(self._played) ** 3
        first.observe(self._matrices[0] @ second.show(weight), weight)
        losses = self._matrices[1] @ first.show(weight)
        losses *= -1
        second.observe(losses, weight)

    def _check(self) -> None:
        gap = min(self._offer(pair, "players") for pair in (self._averages(), self._latest()))
        # This spacing balances the cost of the checks against that of stopping late.
        spacing = int(math.sqrt(2 * self.rounds * _CHECK_COST))
        self._next_check = self._played + spacing
        self._turn = self._finish.turn(
            self.rounds, self.standing(), self._averages, gap, self._offer, spacing
        )

    def _averages(self) -> Plans:
        return self._players[0].average().numpy(), self._players[1].average().numpy()

    def _latest(self) -> Plans:
        first, second = (wrapped(player.strategy).numpy() for player in self._players)
        return first, second

    def _regrets(self, found: TreeCertificate) -> dict[str, float | None]:
        """The players' curves, from the certificate of their averages."""
        scalars: dict[str, float | None] = {}
        # The last weight's share of all the cubes.
        share = 4 * self._played / (self._played + 1) ** 2
        sides = zip(NAMES, self._players, self._proof.sets, found.responses, strict=True)
        for name, player, sets, response in sides:
            scalars[f"{name}/regret"] = self._proof.scale * player.regret(response)
            # A plan's regret is the sum of the counterfactual regrets along it.
            along = sets.induction(wrapped(player.clipped).numpy())[0]
            scalars[f"{name}/guarantee"] = self._proof.scale * float(along) * share
        return scalars

    def _offer(self, weights: Plans, method: str) -> float:
        found = self._proof.certify(*weights)
        if found.lower > self.lower:
            self.lower, self.strategies[0], self.method = found.lower, found.strategies[0], method
        if found.upper < self.upper:
            self.upper, self.strategies[1], self.method = found.upper, found.strategies[1], method
        return sum(found.responses)

    def _verdict(self) -> Ending | None:
        gap = self.upper - self.lower
        # Where every play pays the same, every strategy is optimal.
        if gap <= self._target or not self._proof.half_range:
            return Ending(Status.OPTIMAL)
        return AT_ROUNDING if gap <= self._proof.floor else None
