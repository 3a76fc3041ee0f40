"""Too large a file is refused before its memory is taken."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import torch_oco as oco
from torch_oco.cli import main
from torch_oco.files._cells import Grid


@pytest.fixture
def limit(monkeypatch):
    for module in ("_source", "_cells"):
        monkeypatch.setattr(f"torch_oco.files.{module}.MOST_CELLS", 1_000_000)


@pytest.mark.usefixtures("limit")
@pytest.mark.parametrize(("delimiter", "width"), [(",", 1000), (";", 2), ("\t", 1)])
def test_cells_are_counted_before_they_are_kept(delimiter, width, monkeypatch):
    monkeypatch.setattr("torch_oco.files._source.MOST_BYTES", 1 << 23)
    size = Path("table.csv").write_text(
        (delimiter.join(["1.25"] * width) + "\n") * (1_000_000 // width + 1)
    )
    tracemalloc.start()
    with pytest.raises(oco.FileError, match="limit of 1,000,000 cells"):
        oco.read_series("table.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * size


@pytest.mark.usefixtures("limit")
def test_a_delimiter_inside_quotes_is_no_cell():
    Path("game.csv").write_text((",".join(['"1,000,000.5"'] * 10) + "\n") * 34_000)
    assert Grid("game.csv", Path("game.csv").read_bytes(), oco.FileFormat()).rows[-1].line == 34_000


def test_an_npy_file_that_does_not_fit_is_one_line(monkeypatch):
    def refuse(*_, **__):
        raise MemoryError

    np.save("game.npy", np.eye(3, dtype=np.int8))
    assert oco.read_game("game.npy").payoffs.tolist() == np.eye(3).tolist()
    monkeypatch.setattr(np, "empty", refuse)
    with pytest.raises(oco.FileError, match=r"3 x 3 entries.*more memory than is free"):
        oco.read_game("game.npy")


@pytest.mark.parametrize(
    "error",
    [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")],
    ids=["python", "torch"],
)
def test_running_out_of_memory_later_is_one_line(error, monkeypatch, capsys):
    def refuse(*_, **__):
        raise error

    Path("prices.csv").write_text("a,b\n10,20\n11,19\n")
    monkeypatch.setattr("torch_oco.cli._commands.online_portfolio", refuse)
    assert main(["portfolio", "online", "prices.csv"]) == 2
    assert capsys.readouterr().err.splitlines() == [
        "torch-oco: error: ran out of memory; use a smaller input, or a machine with more"
    ]
    assert not Path("runs").exists()
