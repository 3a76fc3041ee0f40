"""Rows split unevenly over two processes, against one process that has them all."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import torch_oco as oco
from tests.ranks import join_the_ranks, run_on_two_ranks

RANDOM = np.random.default_rng(0)
TABLE = RANDOM.normal(size=(40, 30)) * (RANDOM.random((40, 30)) < 0.5)
A, P = torch.tensor(RANDOM.normal(size=(2, 9, 6))), torch.tensor(RANDOM.normal(size=(9, 2, 3, 6)))


def problem(rows, split):
    """Each kind of row: traced, ready-made with an exact worst case, and plain."""
    a, p = A[:, rows], 0.2 * P[rows]
    count = len(p)
    traced = oco.Uncertain(
        lambda x, u: a[0] @ x + (u * (p[:, 0] @ x)).sum(1) - 1, oco.Budget(2), (count, 3)
    )
    curved = oco.RobustQuadratic(p[:, 0], 0.1 * p, c=-0.5)
    terms = [split(traced), split(curved), split(lambda x: a[1] @ x - 1)]
    return oco.RobustProblem(torch.zeros(6), oco.Box(-2, 2), lambda x: x.sum(), terms)


def solve_all(rank, split):
    rows = [slice(0, 13), slice(13, None), slice(None)][rank]
    few = [slice(0, 1), slice(1, None), slice(None)][rank]
    table, mixed = TABLE[rows], [np.array, sparse.csr_array, np.array][rank]
    yield oco.solve_matrix_game(split(table), 1e-9, log_dir="log")
    yield oco.solve_matrix_game(split((table + 1e3).astype("f4")), 1e-6)
    yield oco.solve_matrix_game(split(mixed(table)), 1e-9)
    yield oco.solve_matrix_game(split(aslinearoperator(table)), 1e-9)
    for _ in range(2):
        yield oco.solve_matrix_game(split(table), max_rounds=7, checkpoint=f"game{rank}.pt")
    yield problem(few, split).minimize(1e-5, log_dir="log")
    yield problem(few, split).check_feasibility(0)


def mistakes(rank):
    def failing(x):
        return x[:2] - 1 if rank == 0 or x.sum() < 1 else x.no_such_thing

    def solve(objective, rows):
        oco.RobustProblem(
            torch.zeros(3), oco.Box(-1, 1), objective, [oco.SplitRows(rows)]
        ).minimize()

    for mistake in (
        lambda: oco.solve_matrix_game(oco.SplitRows([[1.0, [0, np.nan][rank]]])),
        lambda: oco.solve_matrix_game(oco.SplitRows(np.ones((2, 2 + rank)))),
        lambda: solve(
            torch.sum, oco.RobustLinear(A[0, :, :3], P[:, 0, :, :3], 1, oco.Ball(1 + rank))
        ),
        lambda: solve(lambda x: x[rank], lambda x: x[:2] - 0.5),
        lambda: solve(lambda x: -x.sum(), failing),
    ):
        with pytest.raises((ValueError, RuntimeError, AttributeError)) as error:
            mistake()
        yield str(error.value)


def summary(result):
    return [str(result.status), result.rounds, result.lower, result.upper, result.x.tolist()]


def test_two_processes_match_one():
    run_on_two_ranks(__file__)
    first, second = torch.load("0.pt"), torch.load("1.pt")
    assert first["results"] == second["results"]
    assert len(list(Path("log").rglob("events.*"))) == 2
    *results, timed = first["results"]
    for (status, rounds, lower, upper, x), one in zip(
        results, solve_all(2, lambda a: a), strict=True
    ):
        assert status == one.status
        assert max(lower, one.lower) <= min(upper, one.upper)
        if status != "feasible":
            assert x == pytest.approx(one.x.tolist(), abs=2e-2)
        if status == "limit":
            assert rounds == one.rounds
    assert [result[0] for result in results].count("optimal") == 5
    assert timed[:2] == ["limit", 0]
    causes = [("rank 1 failed", "nan at"), ("columns",) * 2, ("one kind",) * 2]
    causes += [("different points",) * 2, ("rank 1 failed", "no_such_thing")]
    for cause, *errors in zip(causes, first["errors"], second["errors"], strict=True):
        assert cause[0] in errors[0]
        assert cause[1] in errors[1]


def test_a_split_needs_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        oco.solve_matrix_game(oco.SplitRows(TABLE))


if __name__ == "__main__":
    rank = join_the_ranks()
    errors = list(mistakes(rank))
    results = list(solve_all(rank, oco.SplitRows))
    # One rank's clock stops both.
    results.append(oco.solve_matrix_game(oco.SplitRows(TABLE), time_limit=[None, 0][rank]))
    torch.save({"results": [*map(summary, results)], "errors": errors}, f"{rank}.pt")
    torch.distributed.destroy_process_group()
