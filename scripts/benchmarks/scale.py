"""How time and memory grow. Each figure comes from a fresh process."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from game_peers import uniform
from measure import apart, heading, mebibytes, peak_growth, row, seconds, timed, times
from players import hedge
from programs import Linear
from scipy import sparse

import torch_oco as oco


def sparse_table(size: int, skew: float = 0.0) -> sparse.csr_array:
    """Ten entries a row, on average. With `skew`, most crowd into the first rows and columns.

    Each line is given an entry of each sign, so that no pure strategy is optimal.
    """
    random, count = np.random.default_rng(0), 10 * size
    rows, columns = (size * random.random((2, count), "f4") ** (1 + skew)).astype("i4") % size
    values = random.uniform(-1, 1, count)
    rows[: 2 * size], columns[: 2 * size] = np.arange(2 * size) % size, np.r_[:size, 1:size, 0]
    values[: 2 * size] = random.uniform(0.5, 1, 2 * size) * np.repeat([1, -1], size)
    return sparse.csr_array((values, (rows, columns)), (size, size))


def solve_million(skew: float, tol: float, cap: float) -> tuple[float, int, int, float, int]:
    table = sparse_table(10**6, skew)
    solve = partial(oco.solve_matrix_game, table, tol, time_limit=cap)
    _, peak, (taken, result) = peak_growth(lambda: timed(solve, 1))
    gap = (table @ result.column.numpy()).max() - (result.row.numpy() @ table).min()
    return taken, table.nnz, result.rounds, gap / (table.max() - table.min()), peak


def million(options: Namespace) -> None:
    """Sparse games of 1e6 x 1e6, from one run each. The peak is the whole process's."""
    heading("Entries", "Goal", "Time", "Rounds", "Gap", "Peak memory")
    for name, skew, tol in (("even", 0, 1e-4), ("even", 0, 1e-6), ("crowded", 2, 1e-4)):
        taken, entries, rounds, gap, peak = apart(solve_million, skew, tol, options.cap)
        cells = seconds(taken), rounds, f"{gap:.0e}", mebibytes(peak)
        row(f"{entries:.1e}, {name}", f"{tol:.0e}", *cells)


def prepared(kind: str, size: int) -> Callable[[int], object]:
    """A function that plays so many rounds on data of this size."""
    if kind == "player":
        return lambda rounds: [player.step() for player in [hedge(size)] for _ in range(rounds)]
    if kind == "robust rows":
        program, k = Linear(200, False, m=size), 10
        a, p, b = map(torch.from_numpy, (program.a[1:], program.p[k:], program.b[1:]))
        rows = oco.Uncertain(
            lambda x, u: a @ x + (u * (p @ x).view(-1, k)).sum(1) - b, oco.Ball(), (size, k)
        )
        # A curved objective keeps the engine at work, with no finish.
        problem = oco.RobustProblem(
            torch.zeros(200), oco.Ball(20.0), lambda x: (x - 1).square().sum(), [rows]
        )
        return lambda rounds: problem.minimize(0, max_rounds=rounds)
    table = sparse_table(size) if kind == "sparse game" else uniform(size)
    return lambda rounds: oco.solve_matrix_game(table, 0, max_rounds=rounds)


def measured(kind: str, size: int, rounds: int, repeats: int) -> tuple[float, int]:
    """The time of a round, set-up included, and the memory that the run adds to the data."""
    prepared(kind, 30)(30)
    play = prepared(kind, size)
    started = time.perf_counter()
    added, _, _ = peak_growth(lambda: play(rounds))
    first = time.perf_counter() - started
    return (timed(lambda: play(rounds), repeats)[0] if repeats else first) / rounds, added


CASES = [
    ("dense game", 3000, 9487, 100),
    ("sparse game", 100_000, 10**6, 100),
    ("robust rows", 1000, 10_000, 100),
    ("player", 10**6, 10**7, 20),
]


def growth(options: Namespace) -> None:
    """Ten times the data: entries of a table, rows of 2,200 numbers, or weights of a simplex."""
    heading("Work", "Sizes", "Time a round", "Ratio", "Added memory", "Ratio")
    for kind, *sizes, rounds in CASES:
        taken, added = zip(*(apart(measured, kind, n, rounds, 3) for n in sizes), strict=True)
        cells = ", ".join(map(seconds, taken)), times(taken[1] / taken[0])
        memory = ", ".join(map(mebibytes, added)), times(added[1] / added[0])
        row(kind, " and ".join(f"{size:,}" for size in sizes), *cells, *memory)


def flat(options: Namespace) -> None:
    """Ten times the rounds, at the smaller size."""
    heading("Work", "Rounds", "Added memory")
    for kind, size, _, rounds in CASES:
        added = [apart(measured, kind, size, count, 0)[1] for count in (rounds, 10 * rounds)]
        row(kind, f"{rounds:,} and {10 * rounds:,}", ", ".join(map(mebibytes, added)))


def added_by_solve(dtype: str, tol: float) -> float:
    oco.solve_matrix_game(uniform(600), 1e-8)
    table = np.random.default_rng(0).random((4000, 4000), dtype=dtype)
    return peak_growth(lambda: oco.solve_matrix_game(table, tol))[0] / table.nbytes


def copies(options: Namespace) -> None:
    """The memory that a 4000 x 4000 solve adds, in copies of its table."""
    heading("Table", "To 1e-4", "To 1e-6", "To 1e-8")
    for dtype in ("float64", "float32"):
        row(dtype, *(f"{apart(added_by_solve, dtype, tol):.2f}" for tol in (1e-4, 1e-6, 1e-8)))


def reading(options: Namespace) -> None:
    """Reading a file of ten times the cells."""
    heading("File", "Cells", "Time", "Ratio")

    def write(path: Path, rows: int, columns: int) -> None:
        cells = np.random.default_rng(0).uniform(1, 2, (rows, columns)).round(4)
        if path.suffix == ".nfg":
            pairs = " ".join(f"{cell} {-cell}" for cell in cells.T.ravel())
            path.write_text(f'NFG 1 R "" {{ "a" "b" }} {{ {rows} {columns} }}\n{pairs}')
        elif path.stem == "game":
            np.savetxt(path, cells, "%g", ",")
        else:
            days = pd.date_range("1800-01-01", periods=rows, name="date")
            frame = pd.DataFrame(cells, days).add_prefix("stock ")
            frame.to_excel(path) if path.suffix == ".xlsx" else frame.to_csv(path)

    files = [("game.csv", 300, 300), ("game.nfg", 300, 300), ("prices.csv", 5000, 40)]
    with tempfile.TemporaryDirectory() as folder:
        for name, rows, columns in [*files, ("prices.xlsx", 1000, 20)]:
            path, taken = Path(folder, name), []
            read = oco.read_game if path.stem == "game" else oco.read_series
            for factor in (1, 10):
                write(path, factor * rows, columns)
                taken.append(timed(lambda read=read, path=path: read(path), options.repeats)[0])
            cells = f"{rows * columns:,} and {10 * rows * columns:,}"
            row(name, cells, ", ".join(map(seconds, taken)), times(taken[1] / taken[0]))
