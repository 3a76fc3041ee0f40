"""Each invented table in exports/ gives the answer of its clean twin, with a note."""

import json
from pathlib import Path

import pandas as pd
import pytest

import torch_oco as oco
from torch_oco.cli import main

EXPORTS = Path(__file__).with_name("exports")
ONLINE, COMBINE, GAME = ["portfolio", "online"], ["combine", "--target", "y"], ["game"]
CASES = {
    "ohlcv": (ONLINE, "Took 'Adj Close' as the price"),
    "holiday-gap": (ONLINE, "rows with no numbers"),
    "numeric-clock": (ONLINE, "'yyyymm' as the time"),
    "newest-first-unseen-date": (ONLINE, "reversed"),
    "dates-sorted-as-numbers": (ONLINE, "mm.yyyy"),
    "dates-across": (ONLINE, "along the header"),
    "two-level-header": (ONLINE, "as one header"),
    "long-prices": (ONLINE, "for each 'ticker'"),
    "missing-mark": (ONLINE, "'.' as missing"),
    "footer": (ONLINE, "text below the table"),
    "returns-table": (ONLINE, "another table"),
    "counter-as-forecaster": (COMBINE, "'unique_id', 'cutoff'"),
    "total-row": (COMBINE, "'Total'"),
    "cross-validation": (COMBINE, "'cutoff'"),
    "period-spelling": (COMBINE, "month and year"),
    "two-column-clock": (COMBINE, "together as the time"),
    "summary-column": (GAME, "'Overall'"),
    "empty-diagonal": (GAME, "diagonal with 50"),
    "payoff-pairs": (GAME, "both players' payoffs"),
    "long-game": (GAME, "a line for each pair"),
}


@pytest.mark.parametrize("name", CASES)
def test_an_export_gives_the_answer_of_its_clean_twin(capsys, name):
    command, note = CASES[name]
    flags = [["--percent-returns"], ["--relatives"]] if name == "returns-table" else [[], []]
    runs = []
    for ending, own in zip((".csv", ".clean.csv"), flags, strict=True):
        assert main([*command, str(EXPORTS / (name + ending)), "--json", "--no-log", *own]) == 0
        runs.append(capsys.readouterr())
    found, clean = (json.loads(run.out) for run in runs)
    for key in {"wealth", "best_constant_wealth", "periods", "rmse", "weights", "value"} & {*clean}:
        assert found[key] == pytest.approx(clean[key], rel=1e-9)
    assert note in runs[0].err
    assert runs[1].err == ""


@pytest.mark.filterwarnings("ignore::torch_oco.FileWarning")
@pytest.mark.parametrize("index", [0, None], ids=["indexed", "flat"])
@pytest.mark.parametrize(
    "name",
    ["frame-text-dates", *(n for n in CASES if CASES[n][0] != GAME and n != "returns-table")],
)
def test_a_data_frame_is_laid_out_as_its_file_is(name, index):
    frame, clean = (
        pd.read_csv(EXPORTS / f"{name}.csv", index_col=index),
        oco.read_series(EXPORTS / f"{name}.clean.csv"),
    )
    if "y" in clean.names:
        assert oco.combine_forecasts(frame, "y").rmse == pytest.approx(
            oco.combine_forecasts(clean, "y").rmse, rel=1e-12
        )
    else:
        found, wanted = oco.online_portfolio(frame), oco.online_portfolio(clean)
        assert sorted(found.names) == sorted(wanted.names)
        assert found.wealth == pytest.approx(wanted.wealth, rel=1e-12)
