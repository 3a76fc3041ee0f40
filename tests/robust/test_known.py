import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.robust import known


def require_solved(result, value, digits, tol=1e-6):
    assert result.status == "optimal"
    assert result.lower - digits <= value <= result.upper + digits
    assert result.gap <= 1.01 * tol * abs(value)


@pytest.mark.parametrize(("gamma", "value"), [(0, 1.2), (5, 1.1708896), (20, 1.1472806)])
def test_150_stocks(gamma, value, each_method):
    result = known.stock_problem(gamma).maximize()
    require_solved(result, value, 5e-8)
    (p, s), worst = known.stocks(), result.worst_case.objective
    assert (p + s * worst.scenario) @ result.x == pytest.approx(result.lower, rel=1e-6)
    assert worst.bound <= worst.value


def test_150_stocks_with_a_variance_instead():
    p, s = known.stocks()
    problem = oco.RobustProblem(torch.zeros(150), oco.Simplex(), lambda x: p @ x - 5 * s**2 @ x**2)
    require_solved(problem.maximize(), 1.18534, 5e-6)


@pytest.mark.parametrize(("errors", "value"), [((0, 0), 8819.658), ((0.005, 0.02), 8294.567)])
def test_drug_production_in_its_own_units(errors, value, each_method):
    result = known.drug_production(errors).maximize()
    require_solved(result, value, 5e-4)
    r1, r2, d1, d2 = result.x.tolist()
    assert result.violation == 0
    assert 0.01 * (1 - errors[0]) * r1 + 0.02 * (1 - errors[1]) * r2 >= 0.5 * d1 + 0.6 * d2
    if errors[0]:
        assert [r1, r2, d1, d2] == pytest.approx([877.73, 0, 17.467, 0], abs=0.05)


@pytest.mark.parametrize("ready", [True, False])
def test_the_quadratic_program(ready):
    require_solved(known.quadratic_program(4, 10, 10, 10, ready).minimize(), -0.2640020, 5e-8)


def test_the_large_quadratic_program():
    require_solved(known.quadratic_program(4, 600, 15, 25).minimize(1e-3), -1.0032518, 5e-8, 1e-3)


def test_least_squares_and_its_worst_error():
    a, b = torch.tensor([[1.0], [2], [3], [4]]).double(), torch.tensor([3.0, 7, 1, 3]).double()
    result = oco.RobustProblem([0], oco.Box(-10, 10), oco.RobustLeastSquares(a, b)).minimize()
    require_solved(result, 7.233037, 5e-7)
    error = result.worst_case.objective.scenario
    assert error.norm() == pytest.approx(1)
    assert ((a + error[:, :1]) @ result.x - b - error[:, 1]).norm() == pytest.approx(result.value)
    assert result.x.item() == pytest.approx(0.933273, abs=2e-3)


@pytest.mark.parametrize("number", [1, 5])
@pytest.mark.parametrize("line", [0, 300, 1000, 1999])
def test_frontiers(data, number, line):
    problem, variance = known.frontier(data / "portfolio", number, line)
    result = problem.minimize()
    # The published mean is rounded to ten decimals too, which moves the variance by up to 3e-10.
    require_solved(result, variance, 3e-10)
    assert result.violation < 1e-9


def test_the_linear_program_with_balls(each_method):
    result = known.linear_program(200, 500, 10, oco.Ball()).minimize()
    require_solved(result, -16.709709, 5e-7)
    assert result.violation == 0
    assert np.shape(result.scenarios[0]) == (200, 10)


def test_the_linear_program_with_budgets():
    result = known.linear_program(200, 500, 10, oco.Budget(3)).minimize()
    require_solved(result, -16.360393, 5e-7)
