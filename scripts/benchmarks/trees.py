"""Game trees beside OpenSpiel, LiteEFG and HiGHS, and sparse tables to high accuracy."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pyspiel
import tree_peers
from measure import apart, heading, mebibytes, peak_growth, row, seconds, timed, times
from scale import sparse_table
from scipy import sparse
from scipy.optimize import linprog
from tree_peers import Run

import torch_oco as oco

GOAL = 1e-4


def compare(name: str, options: Namespace) -> None:
    converting, tree = timed(lambda: oco.game_tree(pyspiel.load_game(name)), options.repeats)
    runs = {}
    for label, method, goal in (
        ("torch_oco", "auto", GOAL),
        ('torch_oco, method="players"', "players", GOAL),
        ("torch_oco, to 1e-8", "auto", 1e-8),
    ):
        solve = partial(oco.solve_tree_game, tree, goal / np.ptp(tree.payoffs), method=method)
        taken, result = timed(solve, options.repeats)
        runs[f"{label} (ended by {result.method})"] = Run(
            taken, converting, result.rounds, result.gap
        )
    runs["HiGHS alone"] = tree_peers.highs(tree, options.cap, converting)
    runs["LiteEFG's CFR+"] = apart(tree_peers.liteefg, name, GOAL, options.cap)
    runs["OpenSpiel's C++ CFR+"] = tree_peers.openspiel(name, GOAL, options.cap)
    ours = next(iter(runs.values()))
    heading("Solver", "Gap", "Rounds", "Solving", "Over ours", "With conversion", "Over ours")
    for label, run in runs.items():
        whole, more = run.solving + run.converting, "> " * (run.gap > GOAL)
        cells = seconds(run.solving), times(run.solving / ours.solving)
        cells += seconds(whole), times(whole / (ours.solving + ours.converting))
        row(label, f"{run.gap:.0e}", run.rounds or "", *(more + cell for cell in cells))


def leduc(options: Namespace) -> None:
    """OpenSpiel's Leduc poker, to an absolute gap of 1e-4."""
    compare("leduc_poker", options)


def liars_dice(options: Namespace) -> None:
    """OpenSpiel's Liar's dice, to an absolute gap of 1e-4."""
    compare("liars_dice", options)


def dice_rules(stakes: int, history: tuple[Any, ...]) -> Any:
    """Liar's dice with one die each, for a stake that chance announces. A six is wild."""
    if len(history) < 3:
        return oco.Chance(range(6) if history else range(1, stakes + 1))
    stake, dice, bids = history[0], history[1:3], history[3:]
    player = len(bids) % 2
    if bids and bids[-1] == 12:
        more, face = divmod(bids[-2], 6)
        truthful = sum(die in (face, 5) for die in dice) > more
        return stake if truthful != player else -stake
    choices = range(bids[-1] + 1, 13) if bids else range(12)
    return oco.Decision(player, (stake, dice[player], bids), choices)


def measured(stakes: int) -> tuple[int, float, int, float, int]:
    oco.solve_tree_game(oco.kuhn_poker_tree(), method="players")
    build = partial(oco.game_tree, partial(dice_rules, stakes))
    built, _, (building, tree) = peak_growth(lambda: timed(build, 1))
    play = partial(oco.solve_tree_game, tree, 0, method="players", max_rounds=500)
    added, _, (playing, _) = peak_growth(lambda: timed(play, 1))
    return tree.nodes, building, built, playing / 500, added


def growth(options: Namespace) -> None:
    """Liar's dice from rules in Python, and ten times as large. 500 rounds, set-up included."""
    heading("Nodes", "Building", "Its memory", "Time a round", "Added memory")
    small, large = (apart(measured, stakes) for stakes in (1, 10))
    for nodes, building, built, playing, added in (small, large):
        row(f"{nodes:,}", seconds(building), mebibytes(built), seconds(playing), mebibytes(added))
    row(*(times(more / less) for less, more in zip(small, large, strict=True)))


def banded(size: int) -> sparse.csr_array:
    bands = list(np.random.default_rng(0).uniform(0.5, 2, (5, size)))
    return sparse.diags_array(bands, offsets=range(-2, 3), shape=(size, size)).tocsr()


def by_highs(table: sparse.csr_array, cap: float) -> bool:
    m, n = table.shape
    answer = linprog(
        np.r_[np.zeros(n), 1],
        sparse.hstack([table, -np.ones((m, 1))]),
        np.zeros(m),
        [np.r_[np.ones(n), 0]],
        [1],
        [(0, None)] * n + [(None, None)],
        method="highs-ipm",
        options={"time_limit": cap},
    )
    return bool(answer.success)


def tables(options: Namespace) -> None:
    """Sparse matrix games, from one run each. Gaps are shares of the payoffs' range."""
    heading("Table", "To 1e-7", "To 1e-8", "Ended by", "HiGHS's interior point alone")
    for name, table in (
        ("20,000², even", sparse_table(20_000)),
        ("20,000², crowded", sparse_table(20_000, 2)),
        ("20,000², five bands", banded(20_000)),
    ):
        cells = []
        for tol in (1e-7, 1e-8):
            solve = partial(oco.solve_matrix_game, table, tol, time_limit=options.cap)
            taken, result = timed(solve, 1)
            cells.append("> " * (result.status != "optimal") + seconds(taken))
        taken, solved = timed(partial(by_highs, table, options.cap), 1)
        row(name, *cells, result.method, "> " * (not solved) + seconds(taken))
