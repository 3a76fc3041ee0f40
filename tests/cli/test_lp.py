import csv
import json
from pathlib import Path

import numpy as np
import pytest

import torch_oco as oco
from torch_oco.cli import main

# At u = 1 a chair takes 2.469 of the wood, so 50 are made in place of 100.
CHAIRS = """\
Maximize
 profit: 3 chairs + 7
Subject To
 wood: 1.2345 chairs <= 123.45
 staff: 0.25 chairs <= 26
End
"""


def run(capsys, text, *flags, status=0):
    Path("plan.lp").write_text(text, encoding="utf-8")
    assert main(["lp", "plan.lp", "--no-log", *flags]) == status
    printed = capsys.readouterr()
    return json.loads(printed.out) if "--json" in flags else printed.out + printed.err


@pytest.mark.parametrize(
    ("name", "flags", "nominal", "robust"),
    [
        ("afiro", [], -464.753143, -464.696182),
        ("kb2", [], -1749.90013, -1749.63481),
        ("kb2", ["--set", "budget"], -1749.90013, -1749.73290),
        ("kb2", ["--set", "ball", "--radius", "1"], -1749.90013, -1749.75410),
        ("adlittle", ["--budget", "2"], 225494.963, 225747.556),
        ("e226", ["--error", "0.001"], -11.6389291, -11.5877968),
        ("forplan", [], -664.218961, -664.218961),
    ],
)
def test_netlib_programs_have_their_known_values(name, flags, nominal, robust, data, capsys):
    path = data / f"netlib/{name}.mps.gz"
    assert main(["lp", str(path), "--json", "--no-log", *flags]) == 0
    report, program = json.loads(capsys.readouterr().out), oco.read_mps(path)
    assert report["value"] == pytest.approx(robust, rel=1e-6)
    assert report["nominal_value"] == pytest.approx(nominal, rel=1e-6)
    assert report["lower"] is None or report["lower"] <= robust + 1e-8 * abs(robust)
    x = np.array([report["x"][column] for column in program.columns])
    assert program.cost @ x + program.constant == pytest.approx(robust, rel=1e-6)
    slack = 1e-7 * (1 + abs(program.matrix) @ abs(x))
    assert (program.matrix @ x <= program.row_high + slack).all()
    assert (program.matrix @ x >= program.row_low - slack).all()
    assert bool(report["rows_at_risk"]) == (nominal != robust)


def test_the_values_the_price_and_the_rows_at_risk(capsys):
    report = run(capsys, CHAIRS, "--error", "1", "--json", "--output", "plan.csv")
    figures = [report[key] for key in ("nominal_value", "value", "price_of_robustness")]
    assert figures == pytest.approx([307, 157, 150], rel=1e-6)
    assert report["x"] == {"chairs": pytest.approx(50)}
    assert report["rows_at_risk"] == [{"row": "wood", "violation": pytest.approx(1, rel=1e-5)}]
    header, (name, *values) = csv.reader(Path("plan.csv").read_text().splitlines())
    assert (header, name) == (["variable", "robust", "nominal"], "chairs")
    assert list(map(float, values)) == pytest.approx([50, 100])
    printed = " ".join(run(capsys, CHAIRS, "--error", "1").split())
    assert "price of robustness 150 (48.9%)" in printed
    assert "wood 100%" in printed


def test_simple_fractions_are_exact_unless_all_are_doubted(capsys):
    report = run(capsys, CHAIRS, "--error", "0.1", "--all-coefficients", "--json")
    assert report["uncertain_coefficients"] == 2
    assert report["rows_at_risk"][1] == {"row": "staff", "violation": pytest.approx(1.5 / 26, 1e-4)}
    assert "--all-coefficients" in run(capsys, CHAIRS.replace("1.2345", "1.25"))


@pytest.mark.parametrize(("sense", "best"), [("MIN", -4 / 1.1), ("MAX", -2 / 0.9)])
def test_both_ends_of_a_ranged_row_are_protected_at_a_negative_point(sense, best, capsys):
    lines = f"OBJSENSE {sense}|ROWS| N z| L r|COLUMNS| x z 1 r -1|RHS| r 4|RANGES| r 2|BOUNDS| FR x"
    text = lines.replace("|", "\n") + "\nENDATA\n"
    report = run(capsys, text, "--error", "0.1", "--all-coefficients", "--json")
    assert report["value"] == pytest.approx(best, rel=1e-6)


def test_rows_of_very_different_lengths_give_the_same_answer_in_groups(data, monkeypatch):
    monkeypatch.setattr("torch_oco.apps._robust_lp._MOST_PADDED", 1)
    found = oco.robust_lp(oco.read_mps(data / "netlib/e226.mps.gz"), over=oco.Budget(2))
    assert len(found.result.worst_case.constraints) > 2
    assert found.result.value == pytest.approx(-11.5978757, rel=1e-6)
    assert found.violations.max() < 1e-6 < found.nominal_violations.max()


def test_a_program_with_no_robust_solution_says_so_and_writes_nothing(capsys):
    text = CHAIRS.replace("End", " orders: chairs >= 99\nEnd")
    report = run(capsys, text, "--error", "0.1", "--json", "--output", "plan.csv", status=3)
    assert (report["status"], report["x"], report["value"]) == ("infeasible", None, None)
    assert report["nominal_value"] == pytest.approx(307)
    assert not Path("plan.csv").exists()


def test_an_unbounded_program_says_so(capsys):
    printed = run(capsys, CHAIRS.replace("<=", ">="), status=3)
    assert "robust value unbounded" in " ".join(printed.split())


def test_a_program_may_lack_rows_or_an_objective(capsys):
    assert run(capsys, "Maximize\n x\nBounds\n x <= 2\nEnd\n", "--json")["value"] == pytest.approx(
        2
    )
    report = run(capsys, "Minimize\nSubject To\n 1.2345 x >= 1\nEnd\n", "--json")
    assert 0.999 * 1.2345 * report["x"]["x"] >= 1 - 1e-8


def test_bad_input_is_one_line_and_leaves_nothing(capsys):
    integer = CHAIRS.replace("End", "General\n chairs\nEnd")
    assert "'chairs'" in run(capsys, integer, status=2)
    assert run(capsys, integer, "--relax", "--json")["relaxed"] == ["chairs"]
    assert "line 5" in run(capsys, CHAIRS.replace("<= 26", "<= many"), status=2)
    assert "--set ball" in run(capsys, CHAIRS, "--set", "box", "--radius", "2", status=2)
    assert "input itself" in run(capsys, CHAIRS, "--output", "plan.lp", status=2)
    assert [path.name for path in Path().iterdir()] == ["plan.lp"]


def test_a_solve_that_the_time_limit_stops_says_so(capsys, data):
    path = str(data / "netlib/25fv47.mps.gz")
    assert main(["lp", path, "--time-limit", "1e-06", "--json", "--no-log"]) == 3
    report = json.loads(capsys.readouterr().out)
    assert report["status"] == "limit"
    assert "time limit of 1e-06 s" in report["message"]
    assert "Box" not in report["message"]


RING = (Path(__file__).parents[1] / "files/programs/ring.lp").read_text()
# Free flows that must bring in more than they take out, with a measured row beside them.
FLOWS = """\
Minimize
 a + 2 b + c
Subject To
 north: 0.3 a - 0.3 b = 0.6
 south: b - c >= 1
 back: 1.5 c - 1.5 a >= -4
 load: 1.2345 a + c <= 900
Bounds
 a free
 b free
 c free
End
"""


@pytest.mark.parametrize("text", [RING, FLOWS], ids=["ring", "flows"])
def test_rows_that_contradict_each_other_are_proved_infeasible(text, capsys):
    report = run(capsys, text, "--json", status=3)
    assert (report["nominal_status"], report["status"]) == ("infeasible", "infeasible")
