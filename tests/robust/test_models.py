"""The field's models as people write them, against published values and CVXPY."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import pytest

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


def test_mean_cvar():
    model, w = script("mean_cvar"), cp.Variable(30, nonneg=True)
    returns = model.scenarios(100, 30)
    risk = cp.mean(-returns @ w) + cp.sum_largest(-returns @ w, 5) / 5
    assert_solved(model.solve(returns), solve(cp.Minimize(risk), [cp.sum(w) == 1]))
