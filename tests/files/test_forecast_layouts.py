"""Forecasts beside ids, horizons and totals, and several series in one file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_oco as oco
from torch_oco.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torch_oco.FileWarning")

RANDOM = np.random.default_rng(1)
DAYS = pd.date_range("2024-01-01", periods=18)


def forecasts(level, noise):
    sales = level + RANDOM.normal(size=18).cumsum()
    guesses = sales[:, None] + RANDOM.normal(size=(18, 2)) * noise
    return pd.DataFrame(np.c_[sales, guesses].round(2), columns=["sales", "low", "last_week"])


NORTH, SOUTH = forecasts(200, [0.3, 3]), forecasts(50, [3, 0.3])
CSV = NORTH.to_csv(index=False)
BOTH = pd.concat([NORTH.assign(ds=DAYS, unique_id="N"), SOUTH.assign(ds=DAYS, unique_id="S")])


def read(text):
    Path("forecasts.csv").write_text(text)
    return oco.read_series("forecasts.csv", target="sales")


def beside(**columns):
    return NORTH.assign(**columns).to_csv(index=False)


def total(frame, label, sums):
    return frame.to_csv() + ",".join([label, *(f"{value:.1f}" for value in sums)]) + "\n"


LAYOUTS = {
    "a horizon": beside(h=[1, 2, 3] * 6),
    "a step that goes round": beside(step=[1, 2, 3] * 6, fold=np.repeat(range(6), 3)),
    "a horizon by any name": beside(vorlauf=[1, 2, 3] * 6),
    "a constant id": beside(store=4711, sku_id=200),
    "a constant by any name": beside(filiale=12),
    "a count by any name": beside(lfd=range(501, 519)),
    "a count among the outcomes": beside(lfd=range(192, 210)),
    "intervals": beside(**{"low-lo-90": NORTH.low - 1, "last_week_upper": NORTH.low + 9}),
    "ids with gaps": beside(ticket=RANDOM.integers(1, 50, 18).cumsum() + 9000),
    "ids in no order": beside(record_id=RANDOM.permutation(18) * 977),
    "ids as floats": beside(item_id=3.0),
    "calendar features": beside(date=DAYS, dow=DAYS.weekday, is_weekend=(DAYS.weekday > 4) * 1),
    "an origin before the date": NORTH.assign(origin=DAYS[::-1], target_date=DAYS)[::-1].to_csv(),
    "windows": beside(cutoff=np.repeat(DAYS[::3], 3) - pd.Timedelta("1D"), ds=DAYS, unique_id="H1"),
    "Grand Total": total(NORTH, "Grand Total", NORTH.sum()),
    "Mean": total(NORTH.set_axis(DAYS), "Mean", NORTH.mean()),
    "a total in any language": total(NORTH, "Yhteensä", NORTH.sum()),
    "a total with no label": total(NORTH.set_axis(DAYS), "", NORTH.sum()),
    "a total with no labels at all": CSV + ",".join(f"{v:.1f}" for v in NORTH.sum()),
    "a total beside labels": total(
        NORTH.rename(index=lambda k: f"run {'abcdefghijklmnopqr'[k]}"), "TOTAL", NORTH.sum()
    ),
    "a total on top": NORTH.set_axis(DAYS)
    .to_csv()
    .replace("week\n", "week\nTotal,3600.5,3601.5,3602.5\n"),
    "subtotals": NORTH.set_axis(DAYS)
    .to_csv()
    .replace("2024-01-08", "Week 1 Total,1,2,3\n2024-01-08"),
    "errors below": NORTH.to_csv() + "RMSE,,0.3,3.1\nMAE,,0.2,2.5\n",
    "a line for each forecaster": NORTH.assign(date=DAYS)
    .melt(["date", "sales"], var_name="model")
    .to_csv(index=False),
    "a line for each number": NORTH.assign(date=DAYS).melt("date").to_csv(index=False),
    "across": NORTH.set_axis(DAYS).T.to_csv(),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_forecasts(name):
    table = read(LAYOUTS[name])
    assert table.names == list(NORTH)
    assert not table.histories
    np.testing.assert_array_equal(table.values, NORTH)


def test_forecasters_in_whole_numbers_stay_forecasters():
    counts = pd.DataFrame({"sales": [3, 0, 2, 5, 1, 4] * 3, "zero": 0, "mean": 2})
    counts = counts.assign(lag=counts.sales.shift(fill_value=3), day_ahead=[2, 1, 2, 4, 2, 3] * 3)
    assert read(counts.to_csv(index=False)).names == list(counts)
    trend = NORTH.round().astype(int).assign(drift=range(192, 210), week=NORTH.low)
    assert read(trend.to_csv(index=False)).names == list(trend)


def test_a_column_nowhere_near_the_outcomes_is_kept_aloud():
    assert "Kept 'celsius', though nowhere near 'sales'" in read(beside(celsius=12.5)).notes[1]


SEVERAL = {
    "one after the other": BOTH,
    "interleaved, newest first": BOTH.sort_values(["ds", "unique_id"], ascending=[False, True]),
    "whole-number ids and steps": BOTH.assign(unique_id=np.repeat([7, 9], 18), ds=[*range(18)] * 2),
    "any names": BOTH.rename(columns={"unique_id": "gebiet", "ds": "wann"}),
    "no dates": BOTH.drop(columns="ds").rename(columns={"unique_id": "store"}),
    "dates that do not overlap": BOTH.assign(ds=pd.date_range("2024-01-01", periods=36)),
    "with cutoffs": BOTH.assign(cutoff=BOTH.ds - pd.Timedelta("1D")),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_several_series_learn_apart(name):
    alone = [oco.combine_forecasts(frame, "sales") for frame in (NORTH, SOUTH)]
    for given in (read(SEVERAL[name].to_csv(index=False)), SEVERAL[name]):
        found = oco.combine_forecasts(given, "sales")
        assert found.forecasts.tolist() == [f for each in alone for f in each.forecasts]
        assert found.next_weights.tolist() == [each.next_weights.tolist() for each in alone]
        assert list(found.series_rmse.values()) == pytest.approx([each.rmse for each in alone])
        assert found.best_fixed.status == "optimal"
        assert found.best_fixed.value == pytest.approx(np.mean([e.best_fixed.value for e in alone]))


def test_series_told_apart_by_two_columns():
    table = read(pd.concat([BOTH.assign(item=1), BOTH.assign(item=2)]).to_csv(index=False))
    assert list(dict.fromkeys(table.histories)) == ["N, 1", "S, 1", "N, 2", "S, 2"]


def test_overlapping_windows_never_teach_an_outcome_before_forecasting_it():
    dated = NORTH.assign(ds=DAYS)
    table = read(
        pd.concat(
            dated[k : k + 2].assign(cutoff=DAYS[k] - pd.Timedelta("1D")) for k in range(17)
        ).to_csv(index=False)
    )
    assert table.histories == ("1 ahead",) * 17 + ("2 ahead",) * 17
    np.testing.assert_array_equal(table.values, pd.concat([NORTH[:17], NORTH[1:]]))


def test_the_command_reports_each_series(capsys):
    BOTH.assign(sales=BOTH.sales.mask(BOTH.ds == DAYS[-1])).to_csv("both.csv", index=False)
    command = ["combine", "both.csv", "--target", "sales", "--no-log"]
    assert main([*command, "--json", "--output", "out.csv"]) == 0
    report, written = json.loads(capsys.readouterr().out), pd.read_csv("out.csv")
    assert report["weights"]["N"]["low"] > 0.5 > report["weights"]["S"]["low"]
    assert report["forecasts"]["S"] == {"2024-01-18": pytest.approx(written.forecast.iloc[-1])}
    assert written.series.tolist() == BOTH.unique_id.tolist()
    assert main(command) == 0
    assert "S 2024-01-18" in capsys.readouterr().out
