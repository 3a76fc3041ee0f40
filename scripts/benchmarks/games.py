"""Matrix games."""

from argparse import Namespace
from functools import partial

import game_peers
import numpy as np
import torch
from game_peers import gap, uniform
from measure import alternately, apart, heading, row, seconds, timed, times

import torch_oco as oco


def ours(table: np.ndarray, tol: float, repeats: int) -> tuple[float, float]:
    taken, result = timed(lambda: oco.solve_matrix_game(table, tol), repeats)
    return taken, gap(table, result.row.numpy(), result.column.numpy())


def peer(name: str, size: int, goal: float, options: Namespace) -> tuple[float, float | None]:
    """The time at the loosest tolerance, in powers of ten, that gives the gap."""
    for tolerance in goal * 10.0 ** np.arange(1, -4, -1):
        found = apart(game_peers.run, name, size, tolerance, options.repeats, cap=options.cap)
        if found is None:
            break
        if found[1] <= goal:
            return found
    return options.cap, None


def against_peers(cases: list[tuple[int, float]], options: Namespace) -> None:
    heading("Table", "Goal", "torch_oco (gap)", "HiGHS (gap)", "PDLP (gap)", "Best peer / ours")
    for size, goal in cases:
        found = [ours(uniform(size), goal, options.repeats)]
        found += [peer(name, size, goal, options) for name in ("HiGHS", "PDLP")]
        cells = [f"over {seconds(t)}" if g is None else f"{seconds(t)} ({g:.0e})" for t, g in found]
        ratio = min(found[1][0], found[2][0]) / found[0][0]
        row(f"{size} x {size}", f"{goal:.0e}", *cells, times(ratio))


def dense(options: Namespace) -> None:
    """Uniform random tables. Gaps are shares of the range, computed with NumPy."""
    against_peers([(1000, 1e-6), (2000, 1e-4), (2000, 1e-6)], options)


def small(options: Namespace) -> None:
    """Smaller uniform tables, to a high accuracy."""
    against_peers([(10, 1e-8), (100, 1e-8), (300, 1e-8)], options)


def one_round(options: Namespace) -> None:
    """A 2000 x 2000 solve's whole time over its rounds, against two bare float32 products."""
    table = uniform(2000)
    narrow, vector = table.astype("f4"), np.ones(2000, "f4")
    pairs = {"NumPy": (narrow, vector), "torch": tuple(map(torch.from_numpy, (narrow, vector)))}
    bare = {
        name: alternately([lambda a=a, v=v: (a @ v, v @ a)], options.repeats, 300)[0]
        for name, (a, v) in pairs.items()
    }
    heading("Goal", "Rounds", "One round", *(f"{name}'s products" for name in bare), "Ours / best")
    for goal in (1e-4, 1e-6):
        taken, result = timed(partial(oco.solve_matrix_game, table, goal), options.repeats)
        each = taken / result.rounds
        cells = map(seconds, [each, *bare.values()])
        row(f"{goal:.0e}", result.rounds, *cells, times(each / min(bare.values())))


def real(options: Namespace) -> None:
    """The public games to 1e-8, against Nashpy's linear_program."""
    import nashpy

    heading("Game", "Shape", "torch_oco (gap)", "Nashpy (gap)", "Ours / Nashpy")
    folder = options.data / "games"
    for path in [*sorted(folder.glob("*.*")), *sorted(folder.glob("nfg/*"))]:
        table = np.asarray(oco.read_game(path).payoffs)
        taken, reached = ours(table, 1e-8, options.repeats)
        theirs, pair = timed(nashpy.Game(table).linear_program, options.repeats)
        cells = f"{seconds(taken)} ({reached:.0e})", f"{seconds(theirs)} ({gap(table, *pair):.0e})"
        row(path.name, "{} x {}".format(*table.shape), *cells, times(taken / theirs))


def batch(options: Namespace) -> None:
    """10,000 uniform 10 x 10 games to 1e-8 in one call. HiGHS is timed on the first 200."""
    tables = np.random.default_rng(0).random((10_000, 10, 10))
    taken, result = timed(lambda: oco.solve_matrix_game(tables, 1e-8), options.repeats)
    widest = max(map(gap, tables, result.row.numpy(), result.column.numpy()))
    theirs = (
        50 * timed(lambda: [game_peers.highs(t, 1e-8) for t in tables[:200]], options.repeats)[0]
    )
    heading("torch_oco", "Widest gap", "HiGHS, one by one", "HiGHS / ours")
    row(seconds(taken), f"{widest:.1e}", seconds(theirs), times(theirs / taken))
