"""OnlineLinear, against batch solutions."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torch_oco as oco
from tests.support import curve, events, through_disk

losses = pytest.mark.parametrize("loss", ["logistic", "squared"])
TRUTH = np.array([1.0, -2.0, 0.5, 1.0, 0.0])


def stream(loss, rows=300):
    """Three normal columns, a rare category and a constant."""
    random = np.random.default_rng(0)
    x = np.c_[random.normal(size=(rows, 3)), random.random(rows) < 0.05, np.full(rows, 7.0)]
    noisy = x @ TRUTH + 0.5 + random.logistic(size=rows)
    return x, noisy > 0 if loss == "logistic" else noisy


def margins(model, x, y):
    return np.array([(model.predict(a), model.learn(a, b))[0] for a, b in zip(x, y, strict=True)])


def mean_loss(margins, y, loss):
    if loss == "squared":
        return np.mean((margins - y) ** 2) / 2
    return np.logaddexp(0, -(2.0 * y - 1) * margins).mean()


@losses
@pytest.mark.parametrize("forgetting", [1.0, 0.98])
def test_units_and_origins_change_no_prediction(loss, forgetting):
    x, y = stream(loss)
    moved = x * [1e6, -1e-6, 3, 50, 1] + [1e8, 0, -2000, 1, -7]
    found = [margins(oco.OnlineLinear(5, loss, forgetting=forgetting), z, y) for z in (x, moved)]
    assert_close(*found, atol=1e-6, rtol=0)


@pytest.mark.parametrize("forgetting", [1.0, 0.9])
def test_least_squares_is_ridge_regression(forgetting):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(80, 3)) * [1, 10, 100] + 5, random.normal(size=80) + 30
    model = oco.OnlineLinear(3, "squared", forgetting=forgetting)
    model.learn(x, y)
    roots = forgetting ** (np.arange(80)[::-1] / 2)
    ridge = x.std(0) * np.clip(np.e * forgetting**80, 1e-3, 1)
    design = np.r_[
        np.c_[x, np.ones(80)] * roots[:, None],
        np.c_[np.diag(ridge), np.zeros(3)],
    ]
    exact = np.linalg.lstsq(design, np.r_[y * roots, np.zeros(3)], rcond=None)[0]
    assert [*model.weights.tolist(), model.intercept] == pytest.approx(exact, rel=1e-4)


@losses
def test_it_nears_the_batch_fit_and_regret_bounds_the_difference(loss):
    (x, y), model = stream(loss, 1500), oco.OnlineLinear(5, loss)
    ours, design = mean_loss(margins(model, x, y), y, loss), np.c_[x, np.ones(len(x))]
    best = minimize(lambda w: mean_loss(design @ w, y, loss), np.zeros(6))
    assert model.weights[:3].tolist() == pytest.approx(best.x[:3], rel=0.1)
    assert ours - best.fun <= model.regret(best.x) < 4 * (ours - best.fun) < 0.3
    assert ours <= model.regret() == pytest.approx(ours)
    assert model.guarantee() is None


def test_forgetting_follows_a_change():
    x, y = stream("squared", 800)
    y[400:] *= -1
    plain, fading = (
        mean_loss(
            margins(oco.OnlineLinear(5, "squared", forgetting=f), x, y)[600:], y[600:], "squared"
        )
        for f in (1, 0.98)
    )
    assert fading < 2 < 4 < plain


def recursive_least_squares(x, y, forgetting):
    """Each row's forecast, from the exact fit to the rows before it."""
    design, forecasts = np.c_[x - x[0], np.ones(len(x))], []
    for t in range(len(x) // 2, len(x)):
        roots = forgetting ** (np.arange(t)[::-1] / 2)
        fit = np.linalg.lstsq(design[:t] * roots[:, None], y[:t] * roots, rcond=None)[0]
        forecasts.append(design[t] @ fit)
    return np.array(forecasts)


@pytest.mark.parametrize("kind", ["plain", "quiet", "far", "trend", "twins", "noise"])
@pytest.mark.parametrize("forgetting", [0.9, 0.95])
def test_forgetting_does_not_shrink_the_fit(kind, forgetting):
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 2))
    x[:, 0] += {"trend": np.arange(300), "twins": 30 * x[:, 1]}.get(kind, 0)
    noise = {"quiet": 1e-3, "noise": 30}.get(kind, 0.1)
    y = x @ [3, -2] + 1e7 * (kind == "far") + noise * random.normal(size=300)
    ours = margins(oco.OnlineLinear(2, "squared", forgetting=forgetting), x, y)[150:]
    theirs = recursive_least_squares(x, y, forgetting)
    assert np.linalg.norm(ours - y[150:]) < 1.05 * np.linalg.norm(theirs - y[150:])


def test_soft_labels_are_fitted_by_their_cross_entropy():
    x, _ = stream("logistic", 600)
    chances, model = 1 / (1 + np.exp(-(x @ TRUTH + 0.5))), oco.OnlineLinear(5)
    found = margins(model, x, chances)
    assert model.weights[:3].tolist() == pytest.approx(TRUTH[:3], rel=0.1)
    ours, best = (np.mean(np.logaddexp(0, m) - chances * m) for m in (found, x @ TRUTH + 0.5))
    assert model.regret() == pytest.approx(ours)
    assert ours - best <= model.regret([*TRUTH, 0.5]) < 0.05


def test_inversions_are_rare_enough_to_cost_d_squared_a_row(monkeypatch):
    calls, invert = [], np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda matrix: calls.append(1) or invert(matrix))
    random = np.random.default_rng(0)
    oco.OnlineLinear(100).learn(np.eye(100)[random.integers(100, size=1000)], np.arange(1000) % 2)
    assert len(calls) <= 15 + 4 * 1000 / 100


@losses
@pytest.mark.parametrize("way", ["disk", "deepcopy", "pickle"])
def test_a_resumed_run_is_bit_identical(loss, way):
    (x, y), unbroken = stream(loss, 40), oco.OnlineLinear(5, loss)
    unbroken.learn(x[:20], y[:20])
    resumed = copy.deepcopy(unbroken) if way == "deepcopy" else pickle.loads(pickle.dumps(unbroken))
    if way == "disk":
        resumed = oco.OnlineLinear(5, loss)
        resumed.load_state_dict(through_disk(unbroken.state_dict()))
    assert margins(resumed, x[20:], y[20:]).tolist() == margins(unbroken, x[20:], y[20:]).tolist()
    assert (resumed.rounds, resumed.regret()) == (40, unbroken.regret())


def test_any_kind_of_row_and_either_kind_of_label():
    (x, y), models = stream("logistic", 30), [oco.OnlineLinear(5) for _ in range(3)]
    models[0].learn(pd.DataFrame(x), pd.Series(y))
    models[1].learn(torch.tensor(x, requires_grad=True), 2 * torch.tensor(y) - 1)
    with oco.watch(models[2], "log"), torch.device("meta"), torch.inference_mode():
        margins(models[2], x.tolist(), y.tolist())
    for model in models[1:]:
        assert_close(model.predict(x), models[0].predict(x))
    assert curve(events("log"), "player/regret")[30] == pytest.approx(models[0].regret())


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        ([[1, 2], [1, np.nan]], [0, 1], "x holds nan"),
        ([1, 2, 3], 1, "row of 2 features"),
        ([[1, 2], [3, 4]], [1, 2], "y holds 2"),
        ([1, 2], -0.5, "y holds -0.5"),
        ([1, 2], [0, 1], "one a row"),
        (["a", "b"], 1, "real numbers"),
    ],
)
def test_bad_input_changes_nothing(x, y, cause):
    model = oco.OnlineLinear(2)
    with pytest.raises(ValueError, match=cause):
        model.learn(x, y)
    assert (model.rounds, model.predict([1, 1])) == (0, 0)
    with pytest.raises(ValueError, match="squared"):
        model.load_state_dict(oco.OnlineLinear(2, "squared").state_dict())
