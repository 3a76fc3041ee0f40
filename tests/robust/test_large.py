"""Set-up on large or many functions: its calls, its memory, its limits, and split samples."""

import math
import time
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import sparse

import torch_oco as oco
from tests.ranks import join_the_ranks, run_on_two_ranks
from tests.robust.known import black_box
from torch_oco.functions import Function, examine, read
from torch_oco.maps import Block
from torch_oco.robust.model import Model, Prober, Term

RANDOM = np.random.default_rng(0)
BOX = oco.Box(-1, 1)
DATA = torch.tensor(RANDOM.normal(size=(60, 3)) + 0.3)


def prepared(source, size):
    decision = Block(BOX, torch.zeros(size), "x0")
    term = Term(source, "objective", decision)
    term.examine(decision)
    model = Model(decision, [term], True)
    Prober(model).start()
    return model


def test_a_large_problem_is_set_up_in_a_few_calls_and_no_random_projection(monkeypatch):
    data, calls, projected = torch.randn(20_000, 50, dtype=torch.float64), [], []
    project = oco.KLBall.project
    monkeypatch.setattr(oco.KLBall, "project", lambda s, q: (projected.append(q), project(s, q))[1])

    def loss(w, q):
        calls.append(None)
        return q @ F.softplus(data @ w)

    with torch.no_grad():
        model = prepared(oco.Uncertain(loss, oco.KLBall(0.1), len(data)), 50)
    assert model.convexity == "proved"
    assert len(calls) <= 10
    assert all(q.std() < 1e-12 for q in projected)


def test_a_long_variable_with_a_kink_is_still_read_in_general_position():
    seen = []

    def worst(q):
        seen.append(q.detach())
        return q.sort().values[-3:].sum()

    block = Block(oco.Simplex(), torch.ones(10_000), "q")
    assert examine(Function(worst, "f"), [block], ["convex"]).convexity == "proved"
    assert len(seen[-1].unique()) == 10_000


@pytest.mark.parametrize("text", ["A @ x", "x @ A.T", "A.T @ (A @ x)", "(A @ x) @ A"])
def test_sizes_and_ranges_through_a_large_matrix(text):
    matrix, x = torch.randn(20_000, 5, dtype=torch.float64), torch.randn(5, dtype=torch.float64)
    function = eval(f"lambda x, A: {text}")
    reading = read(Function(lambda x: function(x, matrix), "f"), [x], [(-x.abs(), x.abs())])
    expected = function(x.abs(), matrix.abs())
    torch.testing.assert_close(reading.size(x), expected)
    np.testing.assert_allclose(reading.intervals(reading.output), [-expected, expected])


def test_a_probed_function_has_a_size_but_no_lifted_form():
    with torch.no_grad():
        data = prepared(lambda w: torch.lgamma(9 + DATA @ w).sum(), 3).data
    assert data.unliftable
    assert DATA.numel() <= data.nonzeros <= DATA.numel() + 5


def test_a_large_sparse_spread_stays_sparse():
    rows, size = 3000, 2000
    places = (np.arange(3 * rows) // 3, (np.arange(3 * rows) * 7) % size)
    a = sparse.csr_array((RANDOM.uniform(1, 2, 3 * rows), places), (rows, size))
    term, x = oco.RobustLinear(a, b=1, spread=0.1 * a, over=oco.Budget(1)), RANDOM.normal(size=size)
    assert term.shape == (rows, 3)
    expected = a @ x - 1 + 0.1 * abs(a.multiply(x)).max(1).toarray().ravel()
    np.testing.assert_allclose(term.worst(torch.tensor(x)), expected, atol=1e-12)


@pytest.mark.parametrize("stop", ["time", "Ctrl-C"])
def test_set_up_can_be_stopped(stop, monkeypatch):
    calls, clock = [], time.monotonic

    def row(x):
        calls.append(None)
        if stop == "Ctrl-C" and len(calls) > 5:
            raise KeyboardInterrupt
        return x.sum() - 1

    # Each call takes a second on this clock.
    monkeypatch.setattr(time, "monotonic", lambda: clock() + len(calls))
    problem = oco.RobustProblem([0, 0], BOX, torch.sum, [row] * 300)
    limit = 5 if stop == "time" else None
    saddle = partial(oco.solve_saddle, lambda x, y: black_box(row)(x) - y @ y, [0], [0], BOX, BOX)
    for solve in (problem.maximize, partial(problem.check_feasibility, 0.1), saddle):
        calls.clear()
        result = solve(time_limit=limit)
        assert (result.status, result.lower, result.upper) == ("limit", -math.inf, math.inf)
        assert ("time limit" if limit else "interrupted") in result.message
        assert len(calls) <= 7


def by_samples(rows, split):
    data = DATA[rows]

    def loss(over):
        return split(oco.Uncertain(lambda w, q: q @ F.softplus(-data @ w), over, len(data)))

    gain = split(oco.Uncertain(lambda w, q: q @ (data @ w), oco.CVaRSet(0.5), len(data)))
    risk = split(oco.Uncertain(lambda w, q: q @ (data @ w).square(), oco.KLBall(0.1), len(data)))
    plain = split(lambda w: (data @ w - 1).square().sum())
    yield oco.RobustProblem(torch.zeros(3), BOX, loss(oco.KLBall(0.02))).minimize(1e-4)
    yield oco.RobustProblem(torch.zeros(3), oco.Simplex(), gain).maximize(1e-2)
    yield oco.RobustProblem(torch.zeros(3), BOX, plain).minimize(1e-4)
    yield oco.RobustProblem(torch.zeros(3), BOX, constraints=[risk]).worst_case([1, 0, 1])


def summary(result):
    if isinstance(result, oco.Audit):
        (case,) = result.constraints
        return ["optimal", case.value.item() - 1e-12, case.bound.item(), len(case.scenario)]
    return [str(result.status), result.lower, result.upper, len(result.x)]


def test_samples_split_over_two_processes_match_one():
    run_on_two_ranks(__file__)
    first, second = torch.load("0.pt"), torch.load("1.pt")
    assert first == second
    whole = map(summary, by_samples(slice(None), lambda term: term))
    for (status, lower, upper, size), one in zip(first, whole, strict=True):
        assert (status, size) == ("optimal", one[3])
        assert max(lower, one[1]) <= min(upper, one[2])


if __name__ == "__main__":
    rank = join_the_ranks()
    results = by_samples([slice(0, 17), slice(17, None)][rank], oco.SplitRows)
    torch.save(list(map(summary, results)), f"{rank}.pt")
    torch.distributed.destroy_process_group()
