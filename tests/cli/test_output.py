import dataclasses
import json
from pathlib import Path

import pytest

import torch_oco as oco
from torch_oco.cli import _output, main

QUOTES = 'Date,Open,"Close, USD",Volume\n2024-01-02,{0},{0}.5,900\n2024-01-03,{1},{1}.5,700\n'
RESULT = oco.Result(x=0, y=0, value=1.5, lower=1.0, upper=2.0, rounds=1, status=oco.Status.LIMIT)


def test_several_files_and_a_pattern_that_the_shell_left(capsys):
    Path("ash.csv").write_text(QUOTES.format(10, 12))
    Path("yew.csv").write_text(QUOTES.format(20, 18))
    command = ["portfolio", "online", "--json", "--no-log"]
    assert main([*command, "--columns", "Open", "*.csv"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert list(report["weights"]) == ["ash", "yew"]
    assert report["wealth"] == pytest.approx(1.05)
    assert (report["proved"], report["convexity"]) == (["lower", "upper"], "proved")
    assert (
        main([*command, "ash.csv", "yew.csv", "--columns", '"Close, USD"', "--method", "newton"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["wealth"] == pytest.approx(
        (12.5 / 10.5 + 18.5 / 20.5) / 2
    )
    assert main([*command, "ash.csv", "yew.csv", "--output", "yew.csv"]) == 2
    assert "the input itself" in capsys.readouterr().err


def test_an_exit_with_3_says_why(capsys, monkeypatch):
    def stopped(problem, *_, **__):
        return maximize(problem, 0.0, atol=0.0, max_rounds=0)

    maximize = oco.RobustProblem.maximize
    monkeypatch.setattr(oco.RobustProblem, "maximize", stopped)
    Path("prices.csv").write_text("a,b\n10,10\n20,10\n11,10\n")
    assert main(["portfolio", "online", "prices.csv", "--no-log"]) == 3
    assert "wider than usual, because its solver stopped at a gap" in capsys.readouterr().out


def test_an_end_that_is_no_proof_is_called_an_estimate(capsys):
    assert _output.within(RESULT, 1, 2) == "proven within [1, 2]"
    half = dataclasses.replace(RESULT, proved=("lower",))
    assert _output.within(half, 1, 2) == "within [1, 2]; the upper end is only an estimate"
    _output.print_summary(half)
    assert "the upper end is only an estimate" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "line"),
    [
        (
            [r".venv\Scripts\tensorboard.exe", r"runs\a-1"],
            r".venv\Scripts\tensorboard.exe runs\a-1",
        ),
        (["tensorboard", r"C:\R&D\my runs"], r'tensorboard "C:\R&D\my runs"'),
        ([r"C:\Program Files\py\tensorboard.exe", "runs"], "tensorboard runs"),
    ],
)
def test_a_command_is_quoted_for_windows(words, line):
    assert _output.shell_line(words, windows=True) == line
