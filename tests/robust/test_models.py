"""The field's models as people write them, against published values and CVXPY."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import solve

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts" / "models"
OPTIMA = {
    "drug_production": 8294.56684,
    "inventory": 44272.8275,
    "lot_sizing": 1584.69635,
    "facility_location": 618.528068,
    "antenna": 0.06440662,
    "bellman_update": 0.542237145,
    "robust_svm": 0.05531364,
    "kl_logistic": 0.16073217,
    "wasserstein_portfolio": -1.13620736,
    "wasserstein_newsvendor": -71.751594,
}


def script(name):
    return SimpleNamespace(**runpy.run_path(str(SCRIPTS / f"{name}.py")))


def assert_solved(result, optimum, known_to=2e-8):
    doubt = known_to * abs(optimum)
    assert result.solved, result
    assert result.value == pytest.approx(optimum, rel=1e-6 + known_to)
    assert "lower" not in result.proved or result.lower <= optimum + doubt
    assert "upper" not in result.proved or result.upper >= optimum - doubt


@pytest.mark.parametrize("name", OPTIMA)
def test_a_script_finds_the_known_optimum(name):
    names = runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    assert_solved(names["result"], OPTIMA[name], known_to=2e-7)


def test_bonds(data):
    assert_solved(script("bonds").solve(data / "bonds"), 15.3169794)


def test_least_absolute_deviations():
    model = script("least_absolute_deviations")
    features, targets = model.samples(120, 20)
    optimum = solve(cp.Minimize(cp.norm1(features @ cp.Variable(20) - targets)), [])
    assert_solved(model.solve(features, targets), optimum)


def test_l1_svm():
    model, w = script("l1_svm"), cp.Variable(30)
    features, labels = model.samples(120, 30)
    hinge = cp.pos(1 - cp.multiply(labels, features @ w + cp.Variable()))
    optimum = solve(cp.Minimize(cp.mean(hinge) + model.PENALTY * cp.norm1(w)), [])
    assert_solved(model.solve(features, labels), optimum)


def test_l1_logistic():
    model, w = script("l1_logistic"), cp.Variable(80)
    table, outcomes = model.samples(150, 80)
    losses = cp.logistic(cp.multiply(1 - 2 * outcomes, table @ w + cp.Variable()))
    optimum = solve(cp.Minimize(cp.mean(losses) + model.PENALTY * cp.norm1(w)), [])
    assert_solved(model.solve(table, outcomes), optimum)


def test_mean_cvar():
    model, w = script("mean_cvar"), cp.Variable(30, nonneg=True)
    returns = model.scenarios(100, 30)
    risk = cp.mean(-returns @ w) + cp.sum_largest(-returns @ w, 5) / 5
    assert_solved(model.solve(returns), solve(cp.Minimize(risk), [cp.sum(w) == 1]))


def test_a_shortest_path_with_two_delays():
    random, nodes = np.random.default_rng(0), 12
    tails, heads = np.array([(i, j) for j in range(nodes) for i in range(max(j - 3, 0), j)]).T
    length, delay = random.uniform(1, 5, len(tails)), random.uniform(0, 4, len(tails))
    ends = np.eye(nodes)[0] - np.eye(nodes)[-1]

    def imbalance(flow):
        out = flow.new_zeros(nodes).index_add(0, torch.tensor(tails), flow)
        return out.index_add(0, torch.tensor(heads), -flow) - torch.tensor(ends)

    def duration(flow, u):
        return (torch.tensor(length) + torch.tensor(delay) * u) @ flow

    trip = oco.Uncertain(duration, oco.Budget(2), len(tails))
    problem = oco.RobustProblem(0 * length, oco.Orthant(), trip, equalities=[imbalance])
    x, incidence = cp.Variable(len(tails), nonneg=True), np.eye(nodes)[tails] - np.eye(nodes)[heads]
    worst = length @ x + cp.sum_largest(cp.multiply(delay, x), 2)
    assert_solved(problem.minimize(), solve(cp.Minimize(worst), [x @ incidence == ends]))


def test_bertsimas_and_thieles_inventory():
    def excesses(x, u):
        stock = (x["orders"] - 100 - 40 * u).cumsum(0)
        return torch.cat([4 * stock - x["costs"], -6 * stock - x["costs"]])

    problem = oco.RobustProblem(
        {"orders": torch.zeros(10), "costs": torch.zeros(10)},
        {"orders": oco.Orthant()},
        lambda x: x["orders"].sum() + x["costs"].sum(),
        [oco.Uncertain(excesses, oco.Budget(3.5), 10, shared=True)],
    )
    # The best stock is a fifth of the demand's swing, where holding and backlog cost the same.
    swings = 40 * np.minimum(np.arange(1, 11), 3.5)
    assert_solved(problem.minimize(), 1000 + swings[-1] / 5 + 4.8 * swings.sum())


def test_kelly_betting_on_uncertain_chances():
    payouts = np.random.default_rng(0).uniform(0.3, 2, (20, 5))
    growth = oco.Uncertain(
        lambda bets, chances: chances @ (torch.tensor(payouts) @ bets).log(),
        oco.Simplex(),
        20,
        where=[lambda chances: (chances - 0.05).abs() - 0.015],
    )
    bets, logs = cp.Variable(5, nonneg=True), cp.Variable(20)
    worst = cp.mean(logs) - 0.015 * cp.norm1(logs - cp.Variable())
    optimum = solve(cp.Maximize(worst), [logs <= cp.log(payouts @ bets), cp.sum(bets) == 1])
    result = oco.RobustProblem(torch.zeros(5), oco.Simplex(), growth).maximize()
    assert_solved(result, optimum, known_to=2e-7)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_quantile_regression_in_any_units(unit):
    features, targets = script("least_absolute_deviations").samples(60, 8)
    scaled = torch.tensor(features * 10.0 ** np.arange(-4, 4))

    def pinball(w):
        residuals = scaled @ w - unit * torch.tensor(targets)
        return (residuals * (0.9 - (residuals < 0).double())).mean()

    misses = features @ cp.Variable(8) - targets
    optimum = solve(cp.Minimize(cp.mean(cp.maximum(0.9 * misses, -0.1 * misses))), [])
    assert_solved(oco.RobustProblem(torch.zeros(8), objective=pinball).minimize(), unit * optimum)


def test_quadratic_costs_far_from_the_start():
    random = np.random.default_rng(0)
    a, b, load = random.uniform(1e-3, 1e-2, 8), random.uniform(10, 40, 8), 1e5 * random.random(6)
    p = cp.Variable((6, 8), nonneg=True)
    optimum = solve(cp.Minimize(cp.sum(cp.square(p) @ a + p @ b)), [cp.sum(p, 1) == load])
    a, b, load = map(torch.tensor, (a, b, load))
    result = oco.RobustProblem(
        torch.zeros(6, 8),
        oco.Orthant(),
        lambda p: (a * p**2 + b * p).sum(),
        equalities=lambda p: p.sum(1) - load,
    ).minimize()
    assert (result.status, result.method) == ("optimal", "Clarabel")
    assert_solved(result, optimum, known_to=2e-7)


@pytest.mark.filterwarnings("error")
def test_a_filter_designed_with_complex_numbers():
    angles = np.linspace(0, 1, 20)
    waves, wanted = np.exp(-1j * np.outer(angles, range(3))), np.exp(-0.5j * angles)
    optimum = solve(cp.Minimize(cp.max(cp.abs(waves @ cp.Variable(3) - wanted))), [])
    waves, wanted = torch.tensor(waves), torch.tensor(wanted)
    problem = oco.RobustProblem(
        torch.zeros(3), oco.Box(-2, 2), lambda h: (waves @ h.to(waves) - wanted).abs().max()
    )
    assert_solved(problem.minimize(), optimum, known_to=2e-6)
