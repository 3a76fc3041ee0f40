"""Problems whose data are far larger than x: best reply against CVXPY, in few evaluations."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import torch_oco as oco

N, D = 1500, 8
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(N, D)) + 0.3 * RANDOM.normal(size=(N, 1))
B = A @ RANDOM.normal(size=D) / 3 + RANDOM.standard_t(5, N)
X, Y = torch.tensor(A), torch.tensor(B)


def cvar(losses, share):
    level = cp.Variable()
    return level + cp.sum(cp.pos(losses - level)) / (share * N)


def chi_square(losses, radius):
    level = cp.Variable()
    return level + np.sqrt((1 + radius) / N) * cp.norm(cp.pos(losses - level))


def over(losses, sets):
    return oco.Uncertain(lambda w, q: q @ losses(w), over=sets, shape=(N,))


def squares(w):
    return (X @ w - Y).square()


def errors(w):
    return (X @ w - Y).abs()


#: Each objective in torch and in CVXPY, and the most evaluations that it should take.
OBJECTIVES = {
    "chi-square": (
        over(squares, oco.ChiSquareBall(0.2)),
        lambda w: chi_square(cp.square(A @ w - B), 0.2),
        40,
    ),
    "CVaR": (over(errors, oco.CVaRSet(0.1)), lambda w: cvar(cp.abs(A @ w - B), 0.1), 250),
    "top k": (
        lambda w: (X @ w - Y).topk(N // 10).values.mean(),
        lambda w: cvar(A @ w - B, 0.1),
        250,
    ),
    "max": (lambda w: errors(w).max(), lambda w: cp.norm_inf(A @ w - B), 250),
    "logsumexp": (lambda w: (X @ w - Y).logsumexp(0), lambda w: cp.log_sum_exp(A @ w - B), 40),
    "ball": (
        oco.Uncertain(lambda w, u: u @ (X @ w - Y), over=oco.Ball(1), shape=(N,)),
        lambda w: cp.norm(A @ w - B),
        40,
    ),
    "budget": (
        oco.Uncertain(lambda w, u: u @ (X @ w - Y), over=oco.Budget(30), shape=(N,)),
        lambda w: 30 * cvar(cp.abs(A @ w - B), 30 / N),
        250,
    ),
}
SETS = {
    "ball": (oco.Ball(0.3), lambda w: [cp.norm(w) <= 0.3]),
    "simplex": (oco.Simplex(), lambda w: [w >= 0, cp.sum(w) == 1]),
    "box": (oco.Box(-0.1, 5), lambda w: [w >= -0.1, w <= 5]),
    "free": (None, lambda w: [cp.abs(w) <= 20]),
}


@functools.cache
def least(objective, constraints):
    w = cp.Variable(D)
    problem = cp.Problem(cp.Minimize(objective(w)), constraints(w))
    return problem.solve(cp.CLARABEL, max_step_fraction=0.8)


def require_solved(result, value):
    assert result.solved
    assert result.method == "best reply"
    assert result.lower - 2e-7 * abs(value) <= value <= result.upper + 2e-7 * abs(value)
    assert result.value == pytest.approx(value, rel=2e-6)


@pytest.mark.parametrize("sets", SETS)
@pytest.mark.parametrize("name", OBJECTIVES)
def test_each_worst_case_on_each_set(name, sets):
    objective, stated, evaluations = OBJECTIVES[name]
    problem = oco.RobustProblem(torch.zeros(D), SETS[sets][0], objective)
    result = problem.minimize(method="players")
    require_solved(result, least(stated, SETS[sets][1]))
    assert result.rounds <= evaluations
    assert sets == "free" or result.proved == ("lower", "upper")


@pytest.mark.parametrize("name", ["chi-square", "CVaR"])
@pytest.mark.parametrize("equality", [False, True])
def test_constraints_and_named_variables(name, equality):
    _, stated, _ = OBJECTIVES[name]
    losses, sets = (
        (squares, oco.ChiSquareBall(0.2)) if name != "CVaR" else (errors, oco.CVaRSet(0.1))
    )

    def whole(x):
        return torch.cat([x["a"], x["b"]])

    result = oco.RobustProblem(
        {"a": torch.zeros(3), "b": torch.zeros(D - 3)},
        {"a": oco.Ball(1), "b": oco.Box(-2, 2)},
        over(lambda x: losses(whole(x)), sets),
        [lambda x: 1e3 * (whole(x).square().sum() - 0.2), lambda x: x["a"][0] - 5],
        [lambda x: whole(x).sum() - 0.5] * equality,
    ).minimize(method="players")
    value = least(stated, lambda w: [cp.sum_squares(w) <= 0.2, *[cp.sum(w) == 0.5] * equality])
    require_solved(result, value)
    assert equality or result.violation == 0
    assert result.rounds <= 600


def test_an_uncertain_constraint_on_a_gain():
    gains = torch.tensor(np.linspace(0.5, 1, D))
    risk = oco.Uncertain(lambda w, q: q @ (X @ w) - 1, over=oco.CVaRSet(0.05), shape=(N,))
    problem = oco.RobustProblem(torch.zeros(D), oco.Box(0, 1), lambda w: gains @ w, [risk])
    value = least(lambda w: -gains.numpy() @ w, lambda w: [w >= 0, w <= 1, cvar(A @ w, 0.05) <= 1])
    require_solved(problem.maximize(method="players"), -value)


def test_an_entry_in_other_units_is_not_overlooked():
    units = torch.tensor([1e9] + [1.0] * (D - 1), dtype=torch.float64)
    objective = over(lambda w: squares(w / units), oco.ChiSquareBall(0.2))
    result = oco.RobustProblem(torch.zeros(D), objective=objective).minimize()
    assert result.solved
    assert result.value == pytest.approx(least(OBJECTIVES["chi-square"][1], lambda w: []), rel=2e-6)


@pytest.mark.parametrize("rounds", [1, 5, 15])
def test_a_stopped_run_keeps_a_true_interval_and_resumes(rounds):
    objective, stated, _ = OBJECTIVES["CVaR"]
    problem = oco.RobustProblem(torch.zeros(D), oco.Box(-0.1, 5), objective)
    value = least(stated, SETS["box"][1])
    first = problem.minimize(method="players", max_rounds=rounds, checkpoint="run.pt")
    assert (first.status, first.rounds) == ("limit", rounds)
    assert -np.inf < first.lower <= value <= first.upper
    stopped = problem.minimize(method="players", max_rounds=0, checkpoint="run.pt")
    assert stopped.upper <= first.upper * (1 + 1e-12)
    require_solved(problem.minimize(method="players", checkpoint="run.pt"), value)


def test_the_default_takes_it_for_a_kl_ball_and_draws_curves(tmp_path):
    labels = Y.sign()
    objective = over(lambda w: softplus(-labels * (X @ w)), oco.KLBall(0.1))
    result = oco.RobustProblem(torch.zeros(D), oco.Ball(10), objective).minimize(log_dir=tmp_path)
    assert (result.status, result.method) == ("optimal", "best reply")
    assert result.rounds <= 25
    assert len(result.history) > 5
    assert list(tmp_path.rglob("events.out.tfevents.*"))
    # The worst case at x, by its dual in one variable, and no x that does better against y.
    losses, temperatures = softplus(-labels * (X @ result.x)), torch.logspace(-2, 1, 3000).double()
    duals = temperatures * ((losses / temperatures[:, None]).logsumexp(1) - np.log(N) + 0.1)
    assert float(duals.min()) == pytest.approx(result.upper, rel=2e-6)
    weights, signed = result.y[0].numpy(), labels.numpy()[:, None] * A
    assert least(lambda w: weights @ cp.logistic(-signed @ w), lambda w: []) >= result.lower - 1e-7


@pytest.mark.parametrize("sets", ["box", "free"])
@pytest.mark.parametrize("name", ["chi-square", "CVaR"])
@pytest.mark.parametrize("mirrored", [False, True])
def test_a_saddle_point_with_a_long_affine_side(name, sets, mirrored):
    objective, stated, evaluations = OBJECTIVES[name]
    sides = [(torch.zeros(D), SETS[sets][0]), (torch.zeros(N), objective.over)]
    (x0, x_map), (y0, y_map) = sides[::-1] if mirrored else sides
    phi = (lambda q, w: -objective.function(w, q)) if mirrored else objective.function
    result = oco.solve_saddle(phi, x0, y0, x_map, y_map, method="players")
    require_solved(result, (-1 if mirrored else 1) * least(stated, SETS[sets][1]))
    assert result.rounds <= evaluations


@pytest.mark.parametrize("name", ["chi-square", "CVaR", "logsumexp", "max"])
def test_the_default_proves_both_ends_for_a_free_x(name):
    objective, stated, _ = OBJECTIVES[name]
    result = oco.RobustProblem(torch.zeros(D), objective=objective).minimize()
    assert (result.status, result.proved) == ("optimal", ("lower", "upper"))
    assert result.value == pytest.approx(least(stated, SETS["free"][1]), rel=2e-6)


@pytest.mark.parametrize("method", ["auto", "players"])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1e6), (0, 1e9), (1.7e9, 1e7)])
def test_a_column_in_large_units_does_not_loosen_the_target(offset, unit, method):
    data = X.clone()
    data[:, 0] = 1
    best = float((data @ torch.linalg.lstsq(data, Y).solution - Y).square().mean())
    data[:, 1] = offset + unit * data[:, 1]

    def loss(w, _=None):
        return (data @ w - Y).square().mean()

    options = {"method": method, "max_rounds": 300}
    results = [
        oco.RobustProblem(torch.zeros(D), objective=loss).minimize(**options),
        oco.solve_saddle(loss, torch.zeros(D), [0.0], None, oco.Box(0, 0), **options),
    ]
    for result in results:
        assert result.solved or method == "players"
        assert not result.solved or result.value == pytest.approx(best, rel=1e-5)


def test_a_tolerance_below_rounding_ends_without_an_error():
    problem = oco.RobustProblem(torch.zeros(D), oco.Ball(9), lambda w: squares(w).mean())
    result = problem.minimize(1e-15, max_rounds=80)
    best = float(squares(torch.linalg.lstsq(X, Y).solution).mean())
    assert result.lower <= best <= result.upper < result.lower + 1e-9
