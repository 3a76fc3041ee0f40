"""A file that cannot be written does not cost the answer, and starting up costs nothing."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from torch_oco.cli import main

COMMANDS = {
    "online": ["portfolio", "online", "table.csv"],
    "combine": ["combine", "table.csv", "--target", "a"],
    "lp": ["lp", "plan.lp"],
}


@pytest.fixture(autouse=True)
def _inputs(_in_scratch_folder, monkeypatch):
    Path("table.csv").write_text("a,b,c\n10,11,9\n11,10,12\n12,13,11\n")
    Path("plan.lp").write_text("Maximize\n x\nSubject To\n 1.2345 x <= 2\nEnd\n")
    monkeypatch.setattr("torch_oco.cli._commands.report_page", lambda *_: "page")


@pytest.mark.parametrize("command", COMMANDS)
def test_a_full_disk_costs_only_the_files(command, capsys, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    flags = ["--output", "out.csv", "--report", "page.html", "--json", "--no-log"]
    assert main([*COMMANDS[command], *flags]) == 2
    printed = capsys.readouterr()
    assert json.loads(printed.out)["status"] == "optimal"
    for name in ("out.csv", "page.html"):
        assert f"error: {name} was not written (No space left on device)" in printed.err
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(os.listdir()) == ["out.csv", "plan.lp", "table.csv"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")
def test_one_files_fault_does_not_cost_the_other(capsys):
    assert main([*COMMANDS["lp"], "--output", "/dev/full", "--report", "page.html"]) == 2
    assert "robust value" in capsys.readouterr().out
    assert Path("page.html").read_text() == "page"


def test_ctrl_c_while_the_report_is_drawn_leaves_the_answer(capsys, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("torch_oco.cli._commands.report_page", interrupted)
    assert main([*COMMANDS["online"], "--report", "page.html", "--no-log"]) == 3
    assert "Wealth from 1" in capsys.readouterr().out


def as_module(before, *arguments):
    script = f"import runpy, sys\n{before}\nrunpy.run_module('torch_oco', run_name='__main__')"
    return subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )


@pytest.mark.parametrize("words", ["--version", "--help", "portfolio joint -h", "lp --help"])
def test_help_needs_no_library(words):
    ran = as_module("sys.modules.update(torch=None, numpy=None, pandas=None)", *words.split())
    assert (ran.returncode, ran.stderr) == (0, "")
    assert "torch-oco" in ran.stdout


def test_ctrl_c_during_the_load_prints_no_traceback():
    # A library's own start-up may turn the interrupt into another error.
    interrupting = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
class Finder:
    def find_spec(self, name, *_):
        try:
            if name in ("numpy", "torch"):
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("initialization failed")
sys.meta_path.insert(0, Finder())
"""
    ran = as_module(interrupting, "demo")
    assert (ran.returncode, ran.stderr) == (3, "torch-oco: note: interrupted\n")
