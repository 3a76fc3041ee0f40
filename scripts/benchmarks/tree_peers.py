"""Other solvers of game trees. Each is timed without its checks of the gap."""

import contextlib
import io
import os
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyspiel
from scipy import sparse
from scipy.optimize import linprog

import torch_oco as oco


class Run(NamedTuple):
    solving: float
    converting: float
    rounds: int
    gap: float


def iterate(
    step: Callable[[], None], gap: Callable[[], float], goal: float, cap: float, converting: float
) -> Run:
    """Step until the gap is met. It falls no faster than 1/rounds², so few checks are needed."""
    taken, rounds, due = 0.0, 0, 20
    while True:
        started = time.perf_counter()
        step()
        taken, rounds = taken + time.perf_counter() - started, rounds + 1
        if rounds >= due or taken >= cap:
            if (width := gap()) <= goal or taken >= cap:
                return Run(taken, converting, rounds, width)
            due = rounds * max(1.02, (width / goal) ** 0.4)


def openspiel(name: str, goal: float, cap: float) -> Run:
    game, started = pyspiel.load_game(name), time.perf_counter()
    solver = pyspiel.CFRPlusSolver(game)
    converting = time.perf_counter() - started

    def gap() -> float:
        return pyspiel.nash_conv(game, solver.average_policy())

    return iterate(solver.evaluate_and_update_policy, gap, goal, cap, converting)


def liteefg(name: str, goal: float, cap: float) -> Run:
    import LiteEFG
    from LiteEFG.baselines import CFRplus

    with tempfile.TemporaryDirectory() as home, contextlib.redirect_stdout(io.StringIO()):
        # It keeps converted games in the home folder. This runs in a process of its own.
        os.environ["HOME"], started = home, time.perf_counter()
        tree, graph = LiteEFG.OpenSpielEnv(pyspiel.load_game(name)), CFRplus.graph()
        tree.set_graph(graph)
        converting = time.perf_counter() - started

    def step() -> None:
        graph.update_graph(tree)
        tree.update_strategy(graph.current_strategy())

    def gap() -> float:
        return sum(tree.exploitability(graph.current_strategy(), "linear-avg-iterate"))

    return iterate(step, gap, goal, cap, converting)


def flows(player: oco.TreePlayer) -> sparse.csr_array:
    """The E for which the player's plans are the x ≥ 0 with E·x = (1, 0, 0, ...)."""
    sets, size = len(player.sizes), player.sequences
    rows = np.r_[np.arange(sets + 1).repeat(np.r_[1, player.sizes]), 1 : sets + 1]
    entries = np.r_[np.ones(size), -np.ones(sets)]
    return sparse.csr_array((entries, (rows, np.r_[:size, player.parents])))


def highs(tree: oco.GameTree, cap: float, converting: float) -> Run:
    """The sequence-form linear program, by the dual simplex method. It needs our conversion."""
    started = time.perf_counter()
    first, second = map(flows, tree.players)
    (sets, rows), (equalities, size) = first.shape, second.shape
    answer = linprog(
        np.r_[np.zeros(size), 1, np.zeros(sets - 1)],
        sparse.hstack([tree.matrix(), -first.T]),
        np.zeros(rows),
        sparse.hstack([second, sparse.csr_array((equalities, sets))]),
        np.r_[1, np.zeros(equalities - 1)],
        [(0, None)] * size + [(None, None)] * sets,
        method="highs-ds",
        options={"time_limit": cap},
    )
    taken = time.perf_counter() - started
    if not answer.success:
        return Run(taken, converting, 0, np.inf)
    plans = -answer.ineqlin.marginals, answer.x[:size]
    return Run(taken, converting, 0, 2 * oco.exploitability(tree, plans))
