"""The search for a game tree's solution."""

import math
from typing import Any

import numpy as np
import torch

from torch_oco._arrays import Array, wrapped
from torch_oco.loop import Limits
from torch_oco.monitor import Snapshot, interval_scalars
from torch_oco.players import RegretMatcher
from torch_oco.proofs import BestPair, TreeCertificate, TreeProof
from torch_oco.search import PDHG, Libraries, Matchers, Plans, Search, SparseGame

#: The players' names on the curves.
NAMES = ("player_1", "player_2")

_CPU = torch.device("cpu")
# Full optimism is twice as slow on poker, and none is several times as slow on bidding games.
_OPTIMISM = 1 / 3
# A check costs about this many rounds.
_CHECK_COST = 4


class TreeSearch(Search):
    """Counterfactual regret minimisation, which PDHG and, with `solvers`, a library may join."""

    def __init__(self, proof: TreeProof, tol: float, limits: Limits, solvers: bool) -> None:
        # Where every play pays the same, every strategy is optimal.
        target = 2 * tol * proof.half_range if proof.half_range else math.inf
        first, second = (np.ones(sets.size) for sets in proof.sets)
        best = BestPair((first, second), (-math.inf, math.inf), lambda: (target, proof.least_gap))
        players, game = _Minimisers(proof, best), SparseGame(proof.matrix, *proof.sets)
        pdhg = PDHG(players, lambda: game, _CPU)
        levels = sum(len(sets.levels) for sets in proof.sets)
        libraries = Libraries(players, pdhg, lambda: game, players.nonzeros, levels, limits)
        super().__init__(best, [libraries, pdhg, players] if solvers else [pdhg, players])
        self.best, self._proof, self._players = best, proof, players
        self.interval, self.standing = best.interval, best.standing
        players.offer_plans(players.latest(), "players")

    def snapshot(self) -> Snapshot:
        best, players = self.best, self._players
        lower, upper, shown = best.lower, best.upper, best.strategies
        regrets: dict[str, float | None] = {}
        if players.played:
            # What is only drawn must not change the run, so this certificate is not kept.
            found = self._proof.certify(*players.plans())
            regrets = players.regrets(found)
            if not best.verdict() and found.upper - found.lower < upper - lower:
                lower, upper = max(lower, found.lower), min(upper, found.upper)
                shown = list(found.strategies)
        scalars = interval_scalars("game", lower / 2 + upper / 2, lower, upper) | regrets
        pairs = zip(NAMES, shown, strict=True)
        return Snapshot(scalars, {f"{name}/probabilities": [wrapped(p[1:])] for name, p in pairs})

    def state(self) -> dict[str, Any]:
        return {
            "version": 1,
            "rounds": self.rounds,
            "played": self._players.played,
            "method": self.best.method,
            "strategies": [wrapped(strategy) for strategy in self.best.strategies],
            "players": [player.state() for player in self._players.players],
        }

    def load(self, state: dict[str, Any]) -> None:
        self.rounds = state["rounds"]
        self._players.load(state["players"], state["played"], self.rounds)
        first, second = (strategy.numpy() for strategy in state["strategies"])
        self._players.offer_plans((first, second), state["method"])

    def plans(self) -> Plans:
        (first, second), strategies = self._proof.sets, self.best.strategies
        return first.point(strategies[0]), second.point(strategies[1])


class _Minimisers(Matchers):
    """Predictive CFR+, with weights t³."""

    def __init__(self, proof: TreeProof, best: BestPair) -> None:
        players = [
            RegretMatcher(sets.size, torch.float64, _CPU, sets, optimism=_OPTIMISM)
            for sets in proof.sets
        ]
        super().__init__(best, players, power=3, first_check=2)
        self._proof, self._transpose = proof, proof.matrix.T
        self.nonzeros = proof.matrix.nnz + sum(sets.size + sets.count for sets in proof.sets)

    def times(self, second: Array) -> Array:
        return self._proof.matrix @ second

    def combined(self, first: Array) -> Array:
        return self._transpose @ first

    def round_work(self) -> float:
        return float(self.nonzeros)

    def check_work(self) -> float:
        return _CHECK_COST * self.round_work()

    def check(self) -> float:
        return min(self.offer_plans(pair, "players") for pair in (self.plans(), self.latest()))

    def conclude(self) -> None:
        if self.played:
            self.check()

    def plans(self) -> Plans:
        return self.players[0].average().numpy(), self.players[1].average().numpy()

    def latest(self) -> Plans:
        first, second = (wrapped(player.strategy).numpy() for player in self.players)
        return first, second

    def offer_plans(self, plans: Plans, method: str) -> float:
        found = self._proof.certify(*plans)
        self.best.keep(found.strategies, found.lower, found.upper, method)
        return sum(found.responses)

    def regrets(self, found: TreeCertificate) -> dict[str, float | None]:
        """Their curves, from the certificate of their averages."""
        scalars: dict[str, float | None] = {}
        # The last weight's share of all the cubes.
        share = 4 * self.played / (self.played + 1) ** 2
        sides = zip(NAMES, self.players, self._proof.sets, found.responses, strict=True)
        for name, player, sets, response in sides:
            scalars[f"{name}/regret"] = self._proof.scale * player.regret(response)
            # A plan's regret is the sum of the counterfactual regrets along it.
            along = sets.induction(wrapped(player.clipped).numpy())[0]
            scalars[f"{name}/guarantee"] = self._proof.scale * float(along) * share
        return scalars
