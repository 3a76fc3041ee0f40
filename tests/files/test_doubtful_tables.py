"""Tables whose columns are not what they seem: the right answer, or a note with the cause."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_oco as oco
from torch_oco.files import read_amounts

EXPORTS = Path(__file__).with_name("exports")
RANDOM = np.random.default_rng(0)
DAYS = pd.bdate_range("2023-01-02", periods=20, name="date")
ASH, YEW, FIR = (np.exp(RANDOM.normal(0, 0.01, (3, 20)).cumsum(1)) * [[20], [55], [90]]).round(2)
AFTER = np.arange(20) >= 12


def noted(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        found = function(*arguments, **options)
    return found, " ".join(str(note.message) for note in notes)


def read(cells, **options):
    pd.DataFrame(cells, DAYS).to_csv("table.csv")
    return noted(oco.read_series, "table.csv", **options)


@pytest.mark.parametrize(
    ("name", "note"), [("fund", "Took 'NAV'"), ("security", "Divided 'PRC' by 'CFACPR'")]
)
def test_the_sample_of_one_assets_fields_has_its_wealth(name, note):
    table, notes = noted(oco.read_series, EXPORTS / f"{name}.csv")
    assert oco.online_portfolio(table).wealth == pytest.approx(1.05486284)
    assert note in notes


def test_a_funds_fields_in_other_words():
    units = 1e5 * YEW
    table, _ = read({"Net Asset Value per Unit": ASH, "Units in Issue": units, "AUM": ASH * units})
    assert table.values.ravel().tolist() == ASH.tolist()
    _, notes = read({"Anteilswert": ASH, "Anteile": units, "Fondsvermögen": (ASH * YEW).round(1)})
    assert "'Fondsvermögen' is 'Anteilswert' times 'Anteile'; if they describe one asset" in notes
    assert "one asset" in read({"Share price": ASH, "Holders": YEW})[1]
    assert "move as one" in read({"Ausgabe": (1.05 * FIR).round(2), "Rücknahme": FIR})[1]
    assert (
        read({"Value": ASH, "Growth": YEW})[1]
        == read({"Ash price": ASH, "Yew price": YEW})[1]
        == ""
    )
    assert read({"ash": ASH, "yew": YEW, "fir": FIR})[1] == ""
    assert read({"NAV": ASH, "YEW": YEW})[1] == ""


def test_each_securitys_prices_are_adjusted_by_its_own_factor():
    factor = np.where(AFTER, 1, 1.5)
    parts = [
        pd.DataFrame({"tic": "ASH", "prccd": ASH * factor, "ajexdi": factor}, DAYS),
        pd.DataFrame({"tic": "YEW", "prccd": YEW, "ajexdi": 1.0}, DAYS),
    ]
    table, _ = noted(oco.read_series, pd.concat(parts)[::-1])
    np.testing.assert_allclose(table.values, np.c_[YEW, ASH])


@pytest.mark.parametrize(
    ("name", "factor"),
    [("adj_factor", np.where(AFTER, 1.5, 1)), ("Split Ratio", 1 + (np.arange(20) == 12))],
)
def test_a_split_factor_of_unknown_meaning_is_told_of(name, factor):
    table, notes = read({"close": ASH, name: factor})
    assert table.names == ["close"]
    assert f"'{name}' records a split" in notes
    assert "records" not in read({"close": ASH, name: 1})[1]
    assert "records" not in read({"close": ASH, "adj close": YEW, name: factor})[1]


@pytest.mark.parametrize(
    ("factor", "words"),
    [(100, "up by a factor of 99.9"), (1e-3, "down"), (0.5, "down by a factor of 2 ")],
)
def test_a_move_that_no_market_makes_is_told_of(factor, words):
    prices = pd.DataFrame({"ash": ASH, "yew": YEW * np.where(AFTER, factor, 1)}, DAYS)
    for given, kind in ((prices, {}), (np.log(prices).diff()[1:], {"log_returns": True})):
        _, notes = noted(oco.online_portfolio, given, **kind)
        assert "'yew' jumps " + words in notes
        assert "at 2023-01-18" in notes


def test_the_sample_in_two_units_has_its_wealth_once_mended():
    prices = pd.read_csv(EXPORTS / "pence.csv", index_col=0)
    notes = noted(oco.online_portfolio, prices)[1]
    assert "'HOLLY' jumps down by a factor of 97.5 at 2022-05-09, and there is 1 more" in notes
    found, notes = noted(oco.online_portfolio, prices.where(prices > 1, 100 * prices))
    assert (found.wealth, notes) == (pytest.approx(0.99163615), "")


def test_a_real_crash_is_no_jump(data):
    # One of these stocks lost 52% on 29 September 2000.
    prices = pd.read_csv(data / "portfolio/stock_prices.csv.gz", index_col=0)
    assert (prices / prices.shift()).min().min() < 0.5
    assert "jumps" not in noted(oco.robust_portfolio, prices)[1]
    dow = oco.read_series(data / "portfolio/djia_relatives.csv")
    assert noted(oco.robust_portfolio, dow, relatives=True)[1] == ""


def test_the_sample_in_two_time_zones_has_a_row_a_day():
    table, notes = noted(oco.read_series, EXPORTS / "zones.csv")
    assert oco.robust_portfolio(table).periods == 13
    assert "same day" in notes


@pytest.mark.parametrize("hour", [0, 16])
@pytest.mark.parametrize("layout", ["utc", "local", "long"])
def test_the_days_of_three_markets_are_joined(layout, hour):
    zones = {"ash": (ASH, "Asia/Tokyo"), "yew": (YEW, "Europe/Paris"), "fir": (FIR, "US/Eastern")}
    parts = []
    for name, (prices, zone) in zones.items():
        times = (DAYS + pd.Timedelta(hours=hour)).tz_localize(zone)
        times = times if layout == "local" else times.tz_convert("UTC")
        cells = {"ticker": name, "close": prices} if layout == "long" else {name: prices}
        parts.append(pd.DataFrame(cells, times.astype(str)))
    pd.concat(parts).to_csv("table.csv")
    assert noted(oco.read_series, "table.csv")[0].values.tolist() == np.c_[ASH, YEW, FIR].tolist()


def test_rows_that_share_a_day_stay_apart_if_a_series_has_both():
    hours = "date,a,b\n2024-01-02 10:00,1,\n2024-01-02 11:00,,2\n2024-01-02 12:00,3,\n"
    Path("table.csv").write_text(hours)
    assert len(oco.read_series("table.csv").times) == 3
    Path("table.csv").write_text("date,a,b\n2024-01-02,1,\n2024-01-02,2,5\n2024-01-03,3,6\n")
    with pytest.raises(oco.FileError, match=r"row 3.*also in row 2"):
        oco.read_series("table.csv")


def test_the_samples_interval_is_no_forecaster():
    table, _ = noted(oco.read_series, EXPORTS / "bands.csv", target="actual")
    assert table.names == ["actual", "Point Forecast", "naive"]


@pytest.mark.parametrize(
    "ends",
    [
        ("lwr", "upr"),
        ("Lo.95", "Hi.95"),
        ("mean_ci_lower", "mean_ci_upper"),
        ("Lower Confidence Bound(Sales)", "Upper Confidence Bound(Sales)"),
        ("conf.low", "conf.high"),
        ("L95", "U95"),
        ("lowerbound", "upperbound"),
        ("fc_5%", "fc_95%"),
        ("p10", "p90"),
        ("q0.05", "q0.95"),
        ("2.5%", "97.5%"),
        ("0.1", "0.9"),
    ],
    ids=lambda ends: ends[0],
)
def test_the_ends_of_an_interval_are_left_out(ends):
    guess = ASH + RANDOM.normal(0, 0.2, 20)
    columns = {"y": ASH, "p50": guess, ends[0]: guess - 0.3, ends[1]: guess + 0.5, "naive": ASH[0]}
    assert read(columns, target="y")[0].names == ["y", "p50", "naive"]
    assert ends[0] in read(columns, target="y", columns=["p50", ends[0]])[0].names
    # Under the same headings, forecasters that cross the others are kept.
    columns |= {end: ASH + RANDOM.normal(0, 0.2, 20) for end in ends}
    assert len(read(columns, target="y")[0].names) == 5


def test_an_interval_under_other_headings_is_told_of():
    columns = {"y": ASH, "Prognose": ASH[::-1], "unten": ASH[::-1] - 1, "oben": ASH[::-1] + 1}
    assert "'unten' and 'oben', though they look like the ends" in read(columns, target="y")[1]


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_forecasts_that_are_exactly_right_are_solved(scale):
    sample = pd.read_csv(EXPORTS / "exact.csv", index_col=0)
    assert oco.combine_forecasts(scale * sample, "actual").best_fixed.status == "optimal"
    for columns in ([ASH, ASH], [YEW, ASH * (1 + 1e-15), FIR], [ASH + YEW, ASH - 2 * YEW, FIR]):
        found = oco.combine_forecasts(scale * np.array(columns).T, scale * ASH)
        assert found.best_fixed.status == "optimal"
        assert found.best_fixed.lower <= 1e-20 * scale**2
        assert found.best_fixed_rmse <= 1e-5 * scale


@pytest.mark.parametrize("app", [oco.online_portfolio, oco.robust_portfolio, oco.joint_portfolio])
def test_log_returns_give_the_answer_of_their_prices(app):
    prices = np.c_[ASH, YEW, FIR]
    logs = np.diff(np.log(prices), axis=0)
    np.testing.assert_allclose(app(logs, log_returns=True).weights, app(prices).weights, atol=1e-4)
    for wrong, cause in ((100 * logs, "divide them by 100"), (prices, "looks like prices")):
        with pytest.raises(oco.FileError, match=cause):
            app(wrong, log_returns=True)


def test_the_periods_in_a_year():
    months = pd.DataFrame({"ash": ASH}, pd.date_range("2020-01-01", periods=20, freq="MS"))
    found, notes = noted(oco.joint_portfolio, months, periods_per_year=12)
    assert (found.variance, notes) == (pytest.approx(12 * months.ash.pct_change().var()), "")
    assert "about 12; pass --periods-per-year" in noted(oco.joint_portfolio, months)[1]
    assert noted(oco.joint_portfolio, months.set_axis(DAYS))[1] == ""
    with pytest.raises(ValueError, match="periods_per_year must be finite and above 0"):
        oco.joint_portfolio(months, periods_per_year=0)


@pytest.mark.parametrize(
    "text",
    ["ash,3\nyew,1\n", "amount,name\n3,ash\n1,yew\n", "name,kind,amount\nash,a,３\nyew,b,１\n"],
)
def test_holdings_in_any_order_of_columns(text):
    Path("held.csv").write_text(text, encoding="utf-8")
    assert read_amounts("held.csv", oco.FileFormat()) == {"ash": 3, "yew": 1}


def test_holdings_with_two_columns_of_numbers_are_refused():
    Path("held.csv").write_text("name,units,worth\nash,3,30\nyew,1,50\n")
    with pytest.raises(oco.FileError, match="just one of amounts"):
        read_amounts("held.csv", oco.FileFormat())
