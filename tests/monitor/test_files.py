"""Logs and checkpoints harm no other run or file."""

import errno
import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torch_oco as oco
from torch_oco._atomic import replacing
from torch_oco.cli import main

TABLE = torch.rand(30, 30, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("address", ["s3://bucket/run", "gs://bucket", Path("s3://bucket/run")])
def test_an_address_is_refused_and_makes_no_folder(address):
    with pytest.raises(ValueError, match=r"not a local folder.*SummaryWriter"):
        oco.solve_matrix_game(TABLE, log_dir=address)
    assert not os.listdir()


def test_a_command_refuses_an_address(capsys):
    Path("game.csv").write_text("1,2\n3,1\n")
    assert main(["game", "game.csv", "--log-dir", "s3://bucket/run"]) == 2
    assert "not a local folder" in capsys.readouterr().err
    assert os.listdir() == ["game.csv"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_a_rewritten_file_keeps_its_mode(mode):
    oco.solve_matrix_game(TABLE, max_rounds=1, checkpoint="saved.pt")
    Path("plain").touch()
    assert os.stat("saved.pt").st_mode == os.stat("plain").st_mode
    os.chmod("saved.pt", mode)
    assert oco.solve_matrix_game(TABLE, max_rounds=1, checkpoint="saved.pt").rounds == 2
    assert stat.S_IMODE(os.stat("saved.pt").st_mode) == mode
    with replacing(Path("saved.pt")) as draft:
        assert stat.S_IMODE(os.fstat(draft.fileno()).st_mode) == mode


def refuse_replacing(monkeypatch, times):
    real, calls = Path.replace, iter(range(10**6))

    def replace(draft, target):
        if next(calls) < times:
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(draft, target)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr("torch_oco._atomic._PAUSES", (0, 0))
    monkeypatch.setattr("torch_oco.loop._saving._PERIOD", 0.0)


@pytest.mark.filterwarnings("error")
def test_a_brief_lock_is_waited_out(monkeypatch):
    refuse_replacing(monkeypatch, 2)
    oco.solve_matrix_game(TABLE, max_rounds=3, checkpoint="saved.pt")
    assert oco.solve_matrix_game(TABLE, max_rounds=0, checkpoint="saved.pt").rounds == 3


def test_a_locked_checkpoint_does_not_end_the_solve(monkeypatch):
    refuse_replacing(monkeypatch, 7)
    with pytest.warns(UserWarning, match="Access is denied.*goes on") as told:
        oco.solve_matrix_game(TABLE, max_rounds=5, checkpoint="saved.pt")
    assert len(told) == 1
    assert oco.solve_matrix_game(TABLE, max_rounds=0, checkpoint="saved.pt").rounds == 5
    assert os.listdir() == ["saved.pt"]


def test_a_failed_last_save_still_gives_the_answer(monkeypatch):
    refuse_replacing(monkeypatch, 10**6)
    with pytest.warns(UserWarning, match="cannot save") as told:
        assert oco.solve_matrix_game(TABLE, checkpoint="saved.pt").status == "optimal"
    assert "lacks the end" in str(told[-1].message)
    assert not os.listdir()


@pytest.mark.skipif(os.name == "nt", reason="an open file cannot be removed there anyway")
def test_a_later_save_removes_abandoned_drafts_and_no_other_file():
    others = [".other.pt.7.7.part", ".saved.pt.notes.part"]
    for name in (*others, ".saved.pt.7.7.part"):
        Path(name).write_text("half")
    with replacing(Path("saved.pt")) as draft, ThreadPoolExecutor(1) as pool:
        pool.submit(write, "saved.pt").result()
        draft.write(b"the later")
    assert sorted(os.listdir()) == [*others, "saved.pt"]
    assert Path("saved.pt").read_bytes() == b"the later"


def write(name):
    with replacing(Path(name)) as file:
        file.write(b"the earlier")


@pytest.mark.parametrize("option", ["log_dir", "checkpoint"])
def test_a_folder_that_denies_new_files_is_tried_once(option, monkeypatch):
    """Windows denies them though `os.access` allows them, and `tempfile` then tries for ever."""
    tries = []

    def denied(path, *_, **__):
        tries.append(path)
        assert len(tries) < 10
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr("tempfile._os", SimpleNamespace(**vars(os) | {"name": "nt", "open": denied}))
        patch.setattr(os, "open", denied)
        with pytest.raises(OSError, match=r"out.*Access is denied"):
            oco.solve_matrix_game(TABLE, **{option: "out"})
    assert len(tries) == 1
