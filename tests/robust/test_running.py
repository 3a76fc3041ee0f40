"""Models over many periods, written with cumsum and cummax."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from torch_oco.functions import Function, evaluate, read
from torch_oco.search.conic import _lifted

N = 101
RANDOM = np.random.default_rng(0)
PRICES, DEMAND = RANDOM.uniform(1, 3, N), RANDOM.uniform(0, 2, N)
P, D = torch.tensor(PRICES), torch.tensor(DEMAND)
BOX = oco.Box(0, 4)


def stock(x):
    return (x - D).cumsum(0)


def backlog(x):
    s = cp.cumsum(x - DEMAND)
    problem = oco.RobustProblem(0 * D, BOX, lambda x: P @ x + stock(x).abs().sum() / 5)
    return problem, PRICES @ x + cp.norm1(s) / 5, [x >= 0, x <= 4]


def cyclic(x):
    s, rows = cp.cumsum(x - DEMAND), [lambda x: [-stock(x), stock(x) - 5]]
    problem = oco.RobustProblem(0 * D, BOX, lambda x: P @ x, rows, lambda x: stock(x)[-1] - 2)
    return problem, PRICES @ x, [x >= 0, x <= 4, s >= 0, s <= 5, s[-1] == 2]


def twice(x):
    def cost(x):
        return (x.cumsum(0).cumsum(0) / 10 - D).square().sum() + x.abs().sum()

    its_twin = cp.sum_squares(cp.cumsum(cp.cumsum(x)) / 10 - DEMAND) + cp.norm1(x)
    return oco.RobustProblem(0 * D, None, cost), its_twin, []


def convex(x):
    rows = [lambda x: (x.square() - D).cumsum(0)]
    problem = oco.RobustProblem(0 * D, oco.Orthant(), lambda x: -P @ x, rows)
    return problem, -PRICES @ x, [x >= 0, cp.cumsum(cp.square(x) - DEMAND) <= 0]


def concave(x):
    rows = [lambda x: -(x.clamp(max=2) - D).cumsum(0)]
    problem = oco.RobustProblem(0 * D, BOX, lambda x: P @ x, rows)
    return problem, PRICES @ x, [x >= 0, x <= 4, cp.cumsum(cp.minimum(x, 2) - DEMAND) >= 0]


def uncertain(x):
    short = oco.Uncertain(lambda x, u: (D + u - x).cumsum(0), oco.Ball(0.5), N, shared=True)
    limits = cp.cumsum(DEMAND - x) + 0.5 * np.arange(1, N + 1) ** 0.5 <= 0
    problem = oco.RobustProblem(0 * D, BOX, lambda x: P @ x, [short])
    return problem, PRICES @ x, [x >= 0, x <= 4, limits]


def drawdown(x):
    def cost(x):
        return (stock(x).cummax(0).values - stock(x)).max() + P @ x / 50

    s, peak = cp.cumsum(x - DEMAND), cp.Variable(N)
    limits = [x >= 0, x <= 4, peak >= s, cp.diff(peak) >= 0]
    return oco.RobustProblem(0 * D, BOX, cost), cp.max(peak - s) + PRICES @ x / 50, limits


@pytest.mark.parametrize("model", [backlog, cyclic, twice, convex, concave, uncertain, drawdown])
def test_running_sums_are_solved_and_no_solver_can_make_their_bounds_false(model, monkeypatch):
    problem, cost, limits = model(cp.Variable(N))
    options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    best = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL, **options)
    result, random = problem.minimize(), np.random.default_rng(1)
    assert (result.status, result.proved) == ("optimal", ("lower", "upper"))

    def erring(*arguments, solve=_lifted.solve_program):
        answer = solve(*arguments)
        point, duals = (v + 1e-4 * random.normal(size=len(v)) for v in answer[1:3])
        return answer._replace(point=point, duals=duals)

    monkeypatch.setattr(_lifted, "solve_program", erring)
    for found in (result, problem.minimize(max_rounds=11)):
        assert found.lower <= best + 1e-7
        assert "upper" not in found.proved or found.upper >= best - 1e-7


def test_memory_follows_the_number_of_periods():
    demand = torch.ones(1, 4000)
    problem = oco.RobustProblem(0 * demand, BOX, torch.sum, lambda x: (demand - x).cumsum(1))
    tracemalloc.start()
    try:
        result = problem.minimize()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.value == pytest.approx(4000)
    assert peak < 5e7  # Spelled out, the sums take 1e8 bytes.


@pytest.mark.parametrize("length", [1, 2, 3, 4, 7, 10, 33])
def test_running_extremes_are_read_exactly(length):
    def function(x):
        return x.cummax(1).values - x.cummin(0).values + x.logcumsumexp(1)

    here, there = torch.tensor(RANDOM.normal(size=(2, 3, length)))
    reading = read(Function(function, "f"), [here])
    assert reading.proves(["convex"])
    torch.testing.assert_close(evaluate(reading.output, [there]), function(there))
