import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_oco as oco
from tests.support import curve, events

RANDOM = np.random.default_rng(0)
PRICES = 50 * (1 + 0.03 * RANDOM.normal(size=(40, 3))).cumprod(0)
PRICES[:10, 1] = PRICES[30:, 2] = np.nan
TARGETS = RANDOM.normal(size=40).cumsum()
FORECASTS = TARGETS[:, None] + RANDOM.normal(size=(40, 3)) * [0.1, 1, 2]
FORECASTS[5:9, 0] = TARGETS[20] = TARGETS[-2:] = np.nan


@pytest.mark.parametrize(
    ("name", "wealths"),
    [
        ("djia_relatives.csv", [0.764361, 1.188360, 1.239928, 0.810030]),
        ("msci_relatives.csv", [0.906352, 1.504023, 1.505693, 0.926016]),
        ("nyse_o_relatives.csv.gz", [14.497308, 54.140364, 250.597075, 27.094890]),
    ],
)
def test_the_published_wealth_table(data, name, wealths):
    found = oco.online_portfolio(oco.read_series(data / "portfolio" / name), relatives=True)
    ours = [
        found.buy_and_hold_wealth,
        found.best_stock_wealth,
        found.best_constant_wealth,
        found.wealth,
    ]
    assert ours == pytest.approx(wealths, abs=6e-7, rel=2e-8)
    assert found.best_constant.status == "optimal"


def test_electricity(data):
    found = oco.combine_forecasts(
        pd.read_csv(data / "forecasts/electricity.csv"), "LOAD", log_dir="log"
    )
    assert found.rmse <= 1470
    assert found.best_fixed_rmse == pytest.approx(1442.43, abs=0.005)
    assert found.forecaster_rmse.min() == pytest.approx(1479.80, abs=0.005)
    true, bound, promise = (
        curve(events("log"), f"player/{tag}")[len(found.times)]
        for tag in ("true_regret", "regret", "guarantee")
    )
    assert true == pytest.approx(found.regret, rel=1e-5)
    assert true <= bound <= promise


def test_tracking_beats_every_fixed_mix_on_electricity(data):
    table = oco.read_series(data / "forecasts/electricity.csv")
    assert oco.combine_forecasts(table, "load", method="tracking", log_dir="log").rmse <= 1430


def test_tennis_is_forecast_about_as_well_as_by_the_best_bookmaker(data):
    odds = np.loadtxt(data / "forecasts/tennis1.txt.gz")[:, 3::2]
    found = oco.combine_forecasts(odds, np.ones(len(odds)))
    totals = len(odds) * found.forecaster_rmse**2
    assert totals == pytest.approx([1978.874, 1972.008, 1978.667, 1972.550], abs=1e-3)
    assert len(odds) * found.rmse**2 < totals.mean()


@pytest.mark.parametrize("cut", [1, 10, 11, 30, 35])
def test_later_rows_change_no_earlier_decision(cut):
    prices, forecasts, targets = PRICES.copy(), FORECASTS.copy(), TARGETS.copy()
    prices[cut:], forecasts[cut:], targets[cut - 1 :] = (
        7.0 + np.arange(40 - cut)[:, None],
        -3.0,
        9.0,
    )
    prices[cut, 0] = np.nan
    for lr in (0.5, None):
        before, after = (oco.online_portfolio(table, lr=lr) for table in (PRICES, prices))
        assert before.weights[:cut].tolist() == after.weights[:cut].tolist()
    before, after = (
        oco.combine_forecasts(FORECASTS, TARGETS),
        oco.combine_forecasts(forecasts, targets),
    )
    assert before.forecasts[:cut].tolist() == after.forecasts[:cut].tolist()


def test_late_and_delisted_stocks_and_costs_against_an_account_kept_by_hand():
    found, cash, positions = oco.online_portfolio(PRICES, lr=0.5, cost=0.01), 1.0, None
    assert not found.weights[:10, 1].any()
    assert not found.weights[30:, 2].any()
    assert found.weights[29, 2] > 0
    assert found.weights.sum(1) == pytest.approx(1)
    for t, weights in enumerate(found.weights):
        cash -= 0 if positions is None else 0.01 * np.abs(cash * weights - positions).sum()
        positions = cash * weights * np.nan_to_num(PRICES[t + 1] / PRICES[t], nan=1)
        cash = positions.sum()
    assert found.wealth == pytest.approx(cash)


def test_missing_forecasters_sit_out_and_rows_with_no_target_get_a_forecast():
    found = oco.combine_forecasts(FORECASTS, TARGETS)
    assert not found.weights[5:9, 0].any()
    assert found.forecasts == pytest.approx((found.weights * np.nan_to_num(FORECASTS)).sum(1))
    assert found.weights[20].tolist() == found.weights[21].tolist()
    assert found.rmse == pytest.approx(np.sqrt(np.nanmean((found.forecasts - TARGETS) ** 2)))
    assert oco.combine_forecasts(1e9 * FORECASTS + 5e9, 1e9 * TARGETS + 5e9).rmse == pytest.approx(
        1e9 * found.rmse
    )


def test_a_data_frame_is_read_oldest_first():
    dates = pd.date_range("2024-01-01", periods=40)
    frame, targets = pd.DataFrame(FORECASTS, dates)[::-1], pd.Series(TARGETS, dates)[::-1]
    assert (
        oco.combine_forecasts(frame, targets).rmse == oco.combine_forecasts(FORECASTS, TARGETS).rmse
    )


def test_worst_group_training_on_adult(data, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["worst_group.py", str(data / "adult")])
    runpy.run_path(str(Path(__file__).parents[2] / "scripts/worst_group.py"), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:4]]
    worst = {name: float(accuracy.rstrip("%")) for name, _, accuracy in rows}
    assert worst["plain"] < 58
    assert worst["worst-group"] >= 75
    assert worst["cvar"] > worst["plain"] + 10
