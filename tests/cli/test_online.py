import csv
import json
from pathlib import Path

import pytest

from torch_oco.cli import main

TABLE = "date,=cmd(),b,c\n2024-01-03,12,21,\n2024-01-02,11,19,15\n2024-01-01,10,20,14\n"


def rows(path):
    return list(csv.reader(Path(path).read_text().splitlines()))


def test_online_portfolio_writes_each_periods_weights_as_safe_csv(capsys):
    Path("prices.csv").write_text(TABLE)
    assert (
        main(["portfolio", "online", "prices.csv", "--json", "--output", "out.csv", "--lr", "0"])
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert report["wealth"] == pytest.approx((1.1 + 0.95 + 15 / 14) * (12 / 11 + 21 / 19 + 1) / 9)
    assert report["best_constant_lower"] <= 1.2 <= report["best_constant_upper"]
    assert report["weights"] == pytest.approx({"=cmd()": 0.5, "b": 0.5, "c": 0})
    assert [row[0] for row in rows("out.csv")] == ["period", "2024-01-02", "2024-01-03"]
    assert rows("out.csv")[0][1] == "'=cmd()"


@pytest.mark.parametrize("flags", [["--json"], []])
def test_combine_forecasts_the_rows_with_no_target(capsys, flags):
    Path("table.csv").write_text(TABLE)
    assert main(["combine", "table.csv", "--target", "C", "--output", "out.csv", *flags]) == 0
    printed, (header, *_, last) = capsys.readouterr().out, rows("out.csv")
    assert header[:3] == ["row", "forecast", "target"]
    assert 12 < float(last[1]) < 21
    assert last[2] == ""
    assert last[1][:6] in printed


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--target", "d"], "no single column 'd'"),
        (["--target", "c", "--output", "table.csv"], "the input itself"),
        (["--target", "c", "--output", "absent/out.csv"], "cannot be written"),
    ],
)
def test_bad_arguments_leave_the_files_as_they_were(capsys, flags, cause):
    Path("table.csv").write_text(TABLE)
    assert main(["combine", "table.csv", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert [path.read_text() for path in Path().iterdir()] == [TABLE]
