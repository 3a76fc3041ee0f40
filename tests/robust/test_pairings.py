"""Theorems 6 to 9, the oracles, and bisection."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torch_oco as oco
from tests.support import curve, events, solve

M, N = 4, 3
CENTERS = torch.tensor(np.random.default_rng(0).uniform(-0.4, 0.4, (M, N)))
G_X, G_U = 2.2, 1.5
PAIRINGS = {
    "baseline": oco.Pairing.baseline(),
    "baseline with constants": oco.Pairing.baseline(G_X, G_U, 1000),
    "theorem 7": oco.Pairing.strongly_convex(1, 1),
    "theorem 8": oco.Pairing.smooth_x(1, G_X, 1),
    "theorem 9": oco.Pairing.smooth_u(1, 1),
    "pessimization": oco.Pairing.pessimization(
        lambda x: 0.5 * x.expand(M, N), oco.StronglyConvex(1)
    ),
}


def worst(x):
    """The rows' worst cases in closed form: the best u is x/2."""
    return [cp.sum_squares(x - c) / 2 + cp.sum_squares(x) / 8 for c in CENTERS.numpy()]


_x = cp.Variable(N)
LEAST = solve(cp.Minimize(cp.maximum(*worst(_x))), [])


def problem(room, objective=None, start=0.5):
    def rows(x, u):
        return (x - CENTERS).square().sum(1) / 2 + u @ x / 2 - u.square().sum(1) / 2 - LEAST - room

    constraints = [oco.Uncertain(rows, oco.Ball(), (M, N))]
    return oco.RobustProblem(torch.full((N,), start), oco.Ball(), objective, constraints)


@pytest.mark.parametrize("name", PAIRINGS)
@pytest.mark.parametrize("room", [0.0, -0.02])
def test_each_pairing_decides_within_its_bounds(name, room):
    result = problem(room).check_feasibility(0.01, PAIRINGS[name], log_dir="log")
    assert result.status == ("feasible" if room == 0 else "infeasible")
    assert result.lower - 1e-9 <= -room <= result.upper + 1e-9
    assert (
        max(row.value for row in worst(cp.Constant(result.x.numpy()))) - LEAST - room
        <= result.upper
    )
    assert result.decision_regret <= result.decision_guarantee
    assert result.scenario_regret <= (result.scenario_guarantee or 1e-9)
    assert 0 <= result.tau <= 1
    for tag in ("robust/tau", "scenario/regret", "decision/regret", "decision/guarantee"):
        assert result.rounds in curve(events("log"), tag)


@pytest.mark.parametrize("name", ["theorem 7", "theorem 8", "theorem 9"])
def test_the_guarantees_are_the_papers(name):
    rounds = 50
    result = problem(0, start=0.0).check_feasibility(0, PAIRINGS[name], max_rounds=rounds)
    peak, width = 2 / (rounds + 1), 0.5
    if name == "theorem 8":
        joint = width + 2 * G_X * math.sqrt(width * math.log(M))
        assert result.decision_guarantee == pytest.approx(joint * peak)
    else:
        assert result.decision_guarantee <= G_X**2 * peak
    if name == "theorem 9":
        assert result.scenario_guarantee == pytest.approx(width * peak)
    else:
        assert result.scenario_guarantee <= G_U**2 * peak


@pytest.mark.parametrize("name", ["theorem 7", "theorem 8", "theorem 9", "pessimization"])
def test_rounds_grow_no_faster_than_one_over_eps(name):
    coarse, fine = (problem(0).check_feasibility(eps, PAIRINGS[name]) for eps in (1e-2, 5e-4))
    assert coarse.status == fine.status == "feasible"
    # A twentieth of eps would take 400 times the rounds at the baseline's rate.
    assert fine.rounds <= 30 * coarse.rounds


def test_the_baselines_regret_falls_like_one_over_root_t():
    early, late = (
        problem(0).check_feasibility(0, PAIRINGS["baseline"], max_rounds=t) for t in (50, 800)
    )
    assert early.decision_regret / late.decision_regret == pytest.approx(4, rel=0.5)


def linear_problem(shift):
    random = np.random.default_rng(1)
    a, p = random.normal(size=(5, N)), 0.2 * random.normal(size=(5, 2, N))
    b, cost, calls = a @ np.full(N, 0.5) + shift, np.ones(N), []

    def oracle(scenarios, level=None):
        calls.append(level)
        rows, limits = a + np.einsum("ik,ikn->in", scenarios[0].numpy(), p), b
        if level is not None:
            rows, limits = np.r_[rows, [cost]], np.r_[b, level]
        return linprog(np.zeros(N), A_ub=rows, b_ub=limits, bounds=(-1, 1)).x

    terms = (lambda x: x.sum(), [oco.RobustLinear(a, p, b)])
    return (
        oco.RobustProblem(np.zeros(N), oco.Box(-1, 1), *terms),
        oco.Pairing.nominal(oracle),
        calls,
    )


@pytest.mark.parametrize(("shift", "status"), [(0.4, "feasible"), (-3.0, "infeasible")])
def test_a_nominal_oracle(shift, status):
    linear, pairing, calls = linear_problem(shift)
    assert linear.check_feasibility(0.02, pairing).status == status
    assert calls


def test_a_lying_oracle_is_not_believed():
    linear, _, _ = linear_problem(0.4)
    assert linear.check_feasibility(1e-3, oco.Pairing.nominal(lambda _: None)).status == "feasible"
    lazy = oco.Pairing.pessimization(lambda x: [torch.zeros(M, N)])
    assert problem(-1e-3).check_feasibility(1e-4, lazy, max_rounds=200).status != "feasible"


@pytest.mark.parametrize("name", ["baseline", "theorem 7", "theorem 8"])
def test_bisection(name):
    x = cp.Variable(N)
    value = solve(
        cp.Minimize(cp.sum_squares(x - 0.6) / 2), [row <= LEAST + 0.1 for row in worst(x)]
    )
    curved = problem(0.1, lambda x: (x - 0.6).square().sum() / 2)
    result = curved.minimize(5e-2, pairing=PAIRINGS[name])
    assert (result.status, result.violation) == ("optimal", 0)
    assert result.lower <= value <= result.upper


def test_bisection_with_a_nominal_oracle():
    linear, pairing, calls = linear_problem(0.4)
    result, exact = linear.minimize(0, atol=0.005, pairing=pairing), linear.minimize()
    assert result.status == "optimal"
    assert result.lower <= exact.value <= result.upper
    assert len(set(calls)) > 1


def test_two_players_that_both_answer_are_refused():
    for x, u in [(oco.Smooth(1), oco.Smooth(1)), (print, print), (oco.Smooth(1), print)]:
        with pytest.raises(ValueError, match=r"other's move first.*mirror descent"):
            oco.Pairing(x, u, gradient_bound=1)


@pytest.mark.parametrize(
    ("alphas", "variable"), [((2, 1), "convex in x"), ((1, 2), "concave in u")]
)
def test_an_overstated_modulus_is_caught(alphas, variable):
    with pytest.raises(ValueError, match=f"not 2-strongly {variable}"):
        problem(0).check_feasibility(0.01, oco.Pairing.strongly_convex(*alphas))
