"""Returns, holidays, the Newton step, large tables, and the modes that a caller may have set."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

import torch_oco as oco
from tests.support import solve
from torch_oco.apps._common import simplex_minimiser

pytestmark = pytest.mark.filterwarnings("ignore::torch_oco.FileWarning")

RANDOM = np.random.default_rng(3)
DAYS = pd.bdate_range("2024-01-01", periods=70)
PRICES = pd.DataFrame(50 * (1 + 0.02 * RANDOM.normal(size=(70, 3))).cumprod(0), DAYS, list("abc"))
RETURNS = PRICES.pct_change()
APPS = {
    "online": lambda table, **kind: oco.online_portfolio(table, **kind).wealth,
    "robust": lambda table, **kind: oco.robust_portfolio(table, **kind).result.value,
    "joint": lambda table, **kind: oco.joint_portfolio(table, **kind).result.value,
}


@pytest.mark.parametrize("app", APPS.values(), ids=APPS)
def test_returns_give_the_answer_of_their_prices(app):
    late = PRICES.assign(c=PRICES.c.mask(DAYS[9] > DAYS))
    returns = late / late.shift() - 1
    assert app(RETURNS, returns=True) == pytest.approx(app(PRICES), rel=1e-5)
    wanted = pytest.approx(app(returns + 1, relatives=True), rel=1e-5)
    assert app((100 * returns).fillna(-99.99).to_numpy(), percent_returns=True) == wanted


@pytest.mark.parametrize("kind", ["returns", "percent_returns"])
def test_percent_signs_count_once(kind):
    RETURNS[1:].map(lambda r: f"{100 * r:.10f}%").to_csv("returns.csv")
    found = oco.online_portfolio(oco.read_series("returns.csv"), **{kind: True})
    assert found.wealth == pytest.approx(oco.online_portfolio(PRICES).wealth)


@pytest.mark.parametrize(
    ("table", "kind", "advice"),
    [
        (RETURNS, {}, "--returns"),
        (100 * RETURNS, {"relatives": True}, "--percent-returns"),
        (100 * RETURNS, {"returns": True}, "pass --percent-returns"),
        (1 + RETURNS, {"returns": True}, "pass --relatives"),
        (PRICES, {"percent_returns": True}, "drop --percent-returns"),
        (RETURNS, {"returns": True, "relatives": True}, "only one of"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_wrong_kind_of_table_is_refused(table, kind, advice):
    with pytest.raises(ValueError, match=advice):
        oco.online_portfolio(table, **kind)


@pytest.mark.parametrize("app", APPS.values(), ids=APPS)
def test_no_move_across_a_holiday_is_lost(app):
    gaps = PRICES.copy()
    gaps.iloc[5, 0] = gaps.iloc[20:27, 1] = gaps.iloc[40] = np.nan
    with pytest.warns(oco.FileWarning, match="Carried the last price"):
        assert app(gaps) == pytest.approx(app(gaps.drop(DAYS[40]).ffill()), rel=1e-5)
    held = (PRICES.iloc[-1] / PRICES.iloc[0]).mean()
    assert oco.online_portfolio(gaps).buy_and_hold_wealth == pytest.approx(held)


def test_an_asset_is_sold_when_a_long_suspension_begins():
    gaps = PRICES.copy()
    gaps.iloc[10:60, 1] = np.nan
    with pytest.warns(oco.FileWarning, match="too long for a holiday"):
        found = oco.online_portfolio(gaps)
    assert found.weights[:40].tolist() == oco.online_portfolio(gaps[:41]).weights.tolist()


@pytest.mark.parametrize(
    ("name", "wealth"),
    [
        ("djia_relatives.csv", 1.53299),
        ("msci_relatives.csv", 0.856043),
        ("nyse_o_relatives.csv.gz", 109.189),
    ],
)
def test_the_newton_step_gives_the_published_wealths(data, name, wealth):
    table = oco.read_series(data / "portfolio" / name)
    found = oco.online_portfolio(table, relatives=True, method="newton")
    assert found.wealth == pytest.approx(wealth, rel=5e-6)


def test_the_newton_step_is_the_uniform_mix_at_one_half():
    assert oco.online_portfolio(PRICES, method="newton", delta=0.5).weights == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    "options", [{"method": "newton", "lr": 0.5}, {"delta": 0.5}, {"method": "best"}], ids=str
)
def test_an_option_of_another_method_is_refused(options):
    with pytest.raises(ValueError, match="method"):
        oco.online_portfolio(PRICES, **options)


@pytest.mark.parametrize("n", [1, 2, 7, 30])
def test_the_active_set_method_against_cvxpy(n):
    random = np.random.default_rng(n)
    root, pull, x = random.normal(size=(n + 2, n)), 3 * random.normal(size=n), cp.Variable(n)
    best = solve(cp.Minimize(cp.sum_squares(root @ x) / 2 - pull @ x), [x >= 0, cp.sum(x) == 1])
    for start in (np.full(n, 1 / n), np.eye(n)[0]):
        found = simplex_minimiser(root.T @ root, pull, start)
        assert found.min() >= 0
        assert np.sum((root @ found) ** 2) / 2 - pull @ found == pytest.approx(best, abs=1e-6)


def test_ten_years_of_500_stocks_are_proved():
    random = np.random.default_rng(0)
    moves = 0.01 * random.normal(size=(2500, 1)) + 0.015 * random.normal(size=(2500, 500))
    found = oco.online_portfolio(np.exp(moves), relatives=True)
    best = found.best_constant
    assert best.status == "optimal"
    assert best.gap < 1e-6
    # At the best mix, no asset grows faster than the mix (Cover and Thomas, Theorem 16.2.1).
    assert (np.exp(moves) / (np.exp(moves) @ best.x.numpy())[:, None]).mean(0).max() < 1 + 1e-9


@pytest.mark.parametrize(
    "mode", [torch.inference_mode, lambda: torch.device("meta")], ids=["inference", "meta"]
)
@pytest.mark.parametrize("name", [*APPS, "combine"])
def test_the_apps_work_under_the_callers_modes(name, mode):
    app = APPS.get(
        name, lambda table: oco.combine_forecasts(table[:, 1:], table[:, 0]).best_fixed_rmse
    )
    wanted = app(PRICES.to_numpy())
    with mode():
        assert app(torch.tensor(PRICES.to_numpy(), device="cpu")) == pytest.approx(wanted, rel=1e-9)
