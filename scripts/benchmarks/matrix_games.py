"""solve_matrix_game against HiGHS's interior point, on uniform random tables."""

import argparse

import numpy as np
from measure import print_machine, timed
from scipy.optimize import linprog

import torch_oco as oco


def by_highs(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    m, n = table.shape
    answer = linprog(
        np.r_[np.zeros(n), 1],
        A_ub=np.c_[table, -np.ones(m)],
        b_ub=np.zeros(m),
        A_eq=[np.r_[np.ones(n), 0]],
        b_eq=[1],
        bounds=[(0, None)] * n + [(None, None)],
        method="highs-ipm",
    )
    return -answer.ineqlin.marginals, answer.x[:n]


def by_us(table: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    result = oco.solve_matrix_game(table, tol)
    return result.row.numpy(), result.column.numpy()


def gap(table: np.ndarray, row: np.ndarray, column: np.ndarray) -> float:
    """The gap as a share of the range, computed without either solver."""
    row, column = (np.maximum(p, 0) / np.maximum(p, 0).sum() for p in (row, column))
    return float(((table @ column).max() - (row @ table).min()) / np.ptp(table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 100, 300, 1000])
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print_machine()
    print(
        "| Table | torch_oco | its gap | HiGHS | its gap | HiGHS / torch_oco |\n" + "|---" * 6 + "|"
    )
    for size in arguments.sizes:
        table = np.random.default_rng(0).random((size, size))
        ours, our_pair = timed(lambda t=table: by_us(t, arguments.tol), arguments.repeats)
        theirs, their_pair = timed(lambda t=table: by_highs(t), arguments.repeats)
        print(
            f"| {size} x {size} | {ours:.3f} s | {gap(table, *our_pair):.0e} | {theirs:.3f} s "
            f"| {gap(table, *their_pair):.0e} | {theirs / ours:.2g} |"
        )


if __name__ == "__main__":
    main()
