"""`solve_tree_game`, and its search.

Information sets are sorted by the number of the player's own earlier moves, so every pass over a
tree handles one depth as a slice.
"""

import math
import zlib
from typing import Any

import numpy as np
import torch

from torch_oco._arrays import Array, wrapped
from torch_oco._checks import number
from torch_oco._game_tree import GameTree
from torch_oco._modes import plain_modes
from torch_oco.games.tree._sources import game_tree
from torch_oco.loop import CheckpointPath, Limits, RunOptions, Saver, Saving, run
from torch_oco.monitor import (
    Dashboard,
    LogTarget,
    Snapshot,
    interval_charts,
    interval_scalars,
    regret_chart,
)
from torch_oco.players import RegretMatcher
from torch_oco.proofs import BestPair, TreeCertificate, TreeGameResult, TreeProof
from torch_oco.search import (
    PDHG,
    Libraries,
    Matchers,
    MethodChoice,
    Plans,
    Search,
    SparseGame,
    allows_solvers,
)


def solve_tree_game(
    game: Any,
    tol: float = 1e-6,
    *,
    method: MethodChoice = "auto",
    max_rounds: int | None = 1_000_000,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
    checkpoint: CheckpointPath = None,
) -> TreeGameResult:
    """Find both players' best strategies in a constant-sum game tree. The first player maximises.

    Counterfactual regret minimisation comes close, restarted PDHG or a library adds the last
    digits, and two best responses prove the interval in float64.

    Args:
        game: A `GameTree`, or what `game_tree` takes: an OpenSpiel game or rules in Python.
        tol: Stop at gap ≤ tol·(largest payoff - smallest payoff).
        method: "players" forbids HiGHS and Clarabel, whose tries are timed. The run is then the
            same each time.
        max_rounds: Stop after this many rounds, with the best interval so far.
        time_limit: Likewise, after this many seconds. Ctrl-C does the same. Building the tree
            counts toward the time, but is not cut short.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.
        checkpoint: A file to resume from if it exists, and to save to as the run goes.

    >>> from torch_oco import kuhn_poker_tree
    >>> result = solve_tree_game(kuhn_poker_tree(), tol=1e-9)
    >>> result.lower <= -1 / 18 <= result.upper, round(result.strategies[1]["Q bet"]["call"], 4)
    (True, 0.3333)
    """
    options = RunOptions(max_rounds, time_limit, log_dir, progress, checkpoint)
    tol = number(tol, "tol", zero=True)
    solvers = allows_solvers(method)
    tree = game_tree(game)
    settings: dict[str, object] = {"tol": tol, "max_rounds": max_rounds, "time_limit": time_limit}
    settings |= {"game": tree, "method": method}
    settings["players"] = "alternating predictive CFR+ with a third of the optimism, weights t^3"
    charts = {**interval_charts("game"), **regret_chart(NAMES[0]), **regret_chart(NAMES[1])}
    # A tree is NumPy data, so all the work is on the CPU.
    with plain_modes(torch.empty(0, device="cpu")):
        proof = TreeProof(tree)
        search = TreeSearch(proof, tol, options.limits, solvers)
        saver = Saver(checkpoint, "solve_tree_game", lambda: _outline(tree))
        dashboard = Dashboard(log_dir, "game", charts, lambda: settings)
        if saver.state:
            search.load(saver.state)
            dashboard.resume(search.rounds)
        ending = run(search, options, dashboard, Saving(saver, search.state))
        plans = search.plans()
        y, x = map(torch.from_numpy, plans)
    (value, lower, upper), (first, second) = search.interval(), tree.players
    return TreeGameResult(
        x=x,
        y=y,
        value=value,
        lower=lower,
        upper=upper,
        rounds=search.rounds,
        status=ending.status,
        message=ending.message,
        method=search.best.method,
        history=tuple(options.history),
        strategies=(
            first.named(search.best.strategies[0]),
            second.named(search.best.strategies[1]),
        ),
        reach=(_reach(tree, proof, plans, 0), _reach(tree, proof, plans, 1)),
        players=(first.name, second.name),
    )


def _reach(tree: GameTree, proof: TreeProof, plans: Plans, player: int) -> dict[Any, float]:
    """Each information set's share of all plays: that of the leaves below it."""
    sets, (first, second) = proof.sets[player], tree.sequences
    leaves = tree.chances * plans[0][first] * plans[1][second]
    below = sets.worths(np.bincount(tree.sequences[player], leaves, sets.size), np.ones(sets.size))
    return dict(zip(tree.players[player].information_sets, below[1:].tolist(), strict=True))


def _outline(tree: GameTree) -> str:
    """Enough to tell this tree from another."""
    checksum = 0
    shapes = [numbers for player in tree.players for numbers in (player.parents, player.sizes)]
    for numbers in (*shapes, *tree.sequences, tree.chances, tree.payoffs):
        checksum = zlib.crc32(numbers.astype("<f8").tobytes(), checksum)
    return f"a tree of {tree.nodes:,} nodes with checksum {checksum:08x}"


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
