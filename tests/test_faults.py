"""Ctrl-C, kills and wrong checkpoints lose nothing."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import events, game_value
from torch_oco.cli import main

TABLE = np.random.default_rng(0).normal(size=(30, 30))


def test_ctrl_c_prints_the_best_interval():
    np.save("game.npy", np.random.default_rng(0).random((2500, 2500), dtype=np.float32))
    command = [sys.executable, "-m", "torch_oco", "game", "game.npy", "--json", "--log-dir", "log"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(Path().glob("log/events.*")):
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        report = json.load(process.stdout)
    assert (process.returncode, report["status"], report["message"]) == (3, "limit", "interrupted")
    assert 0.4 < report["lower"] < 0.5001
    assert 0.4999 < report["upper"] < 0.6


def test_a_kill_in_the_middle_of_a_save_leaves_the_last_checkpoint():
    np.save("game.npy", TABLE)
    oco.solve_matrix_game(TABLE, max_rounds=5, checkpoint="saved.pt")
    dying = """
import os, numpy, torch, torch_oco
def save(state, file):
    file.write(b"half"), file.flush(), os._exit(9)
torch.save = save
torch_oco.solve_matrix_game(numpy.load("game.npy"), max_rounds=5, checkpoint="saved.pt")
"""
    assert subprocess.run([sys.executable, "-c", dying]).returncode == 9
    assert list(Path().glob(".saved.pt.*"))
    assert oco.solve_matrix_game(TABLE, max_rounds=0, checkpoint="saved.pt").rounds == 5
    assert not list(Path().glob(".saved.pt.*"))
    assert main(["game", "game.npy", "--checkpoint", "saved.pt"]) == 0


def test_a_resumed_solve_equals_an_unbroken_one_and_continues_its_curves(monkeypatch):
    monkeypatch.setattr("torch_oco.loop._saving._PERIOD", 0.0)
    for _ in range(2):
        resumed = oco.solve_matrix_game(TABLE, max_rounds=4, checkpoint="saved.pt", log_dir="log")
    assert resumed.gap <= oco.solve_matrix_game(TABLE, max_rounds=8).gap
    assert resumed.lower <= game_value(TABLE) <= resumed.upper
    assert [event.step for event in events("log").Scalars("game/gap")] == list(range(1, 9))


def test_a_wrong_checkpoint_is_refused_by_name_and_kept():
    oco.solve_matrix_game(TABLE, max_rounds=1, checkpoint="saved.pt")
    saved = torch.load("saved.pt")
    torch.save(saved | {"torch_oco": saved["torch_oco"] | {"format": 2}}, "newer.pt")
    Path("notes.txt").write_text("mine")
    for solve, cause in [
        (lambda: oco.solve_matrix_game(TABLE[1:], checkpoint="saved.pt"), "30 x 30.*29 x 30"),
        (lambda: oco.solve_matrix_game(2 * TABLE, checkpoint="saved.pt"), "checksum"),
        (lambda: oco.solve_saddle(torch.dot, [0], [0], checkpoint="saved.pt"), "solve_matrix_game"),
        (lambda: oco.solve_matrix_game(TABLE, checkpoint="newer.pt"), "format 2"),
        (lambda: oco.solve_matrix_game(TABLE, checkpoint="notes.txt"), "not a checkpoint"),
        (lambda: oco.solve_matrix_game(TABLE, checkpoint="absent/saved.pt"), "cannot be written"),
    ]:
        with pytest.raises((ValueError, OSError), match=cause):
            solve()
    assert Path("notes.txt").read_text() == "mine"


def test_help_shows_an_example_of_each_command(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    printed = capsys.readouterr().out
    for command in (
        "demo",
        "game",
        "portfolio robust",
        "portfolio joint",
        "portfolio online",
        "combine",
    ):
        assert f"\n  torch-oco {command}" in printed


def test_json_has_null_for_an_infinite_bound(capsys):
    from torch_oco.cli._output import print_json

    print_json({"upper": float("inf"), "weights": {"a": float("nan")}})
    assert json.loads(capsys.readouterr().out) == {
        "format": 1,
        "upper": None,
        "weights": {"a": None},
    }
