"""`solve_tree_game`: the public face."""

import zlib
from typing import Any

import numpy as np
import torch

from torch_oco._checks import number
from torch_oco._game_tree import GameTree
from torch_oco._modes import plain_modes
from torch_oco.games.tree._search import NAMES, TreeSearch
from torch_oco.games.tree._sources import game_tree
from torch_oco.loop import CheckpointPath, RunOptions, Saver, Saving, run
from torch_oco.monitor import Dashboard, LogTarget, interval_charts, regret_chart
from torch_oco.proofs import TreeGameResult, TreeProof
from torch_oco.search import MethodChoice, Plans, allows_solvers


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
