"""Sparse tables that are too large for a dense finish."""

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_oco as oco
from tests.support import game_value


@pytest.fixture(autouse=True)
def _no_dense_finish(monkeypatch):
    monkeypatch.setattr("torch_oco.games.matrix._tables.Table.largest_part", 0)


@pytest.fixture
def _no_library(monkeypatch):
    monkeypatch.setattr("torch_oco.search.bilinear._libraries._LARGEST_PROGRAM", 0)


def table():
    random = np.random.default_rng(0)
    entries = random.normal(size=(150, 170)) * (random.random((150, 170)) < 0.1)
    return sparse.csr_array(entries * random.uniform(0.1, 1, (150, 1)))


@pytest.mark.usefixtures("_no_library", "each_backend")
def test_pdhg_reaches_what_regret_matching_cannot():
    result = oco.solve_matrix_game(table(), 1e-10, max_rounds=30_000)
    assert (result.status, result.method) == ("optimal", "PDHG")
    assert result.value == pytest.approx(game_value(table().toarray()), abs=1e-8)


def test_highs_finishes_and_is_named(monkeypatch):
    monkeypatch.setattr("torch_oco.search.bilinear._libraries._LEAST_SECONDS", 60)
    result = oco.solve_matrix_game(table(), 1e-11)
    assert (result.status, result.method) == ("optimal", "HiGHS")
    assert result.value == pytest.approx(game_value(table().toarray()), abs=1e-9)


@pytest.mark.usefixtures("_no_library")
def test_pdhg_honours_limits_and_resumes():
    first, second = (
        oco.solve_matrix_game(table(), 0, max_rounds=1500, checkpoint="run.pt") for _ in range(2)
    )
    assert (first.rounds, second.rounds) == (1500, 3000)
    assert first.lower <= second.lower <= game_value(table().toarray()) <= second.upper
    assert second.gap < first.gap


@pytest.mark.parametrize("kind", ["dense", "sparse", "batch", "operator"])
def test_torchs_modes_do_not_matter(kind):
    dense = torch.from_numpy(table().toarray())
    operator = oco.PayoffOperator(dense.shape, lambda q: dense @ q, lambda p: p @ dense)
    given = {"dense": dense, "sparse": table(), "batch": dense[None, :9], "operator": operator}
    with torch.inference_mode(), torch.device("meta"):
        result = oco.solve_matrix_game(given[kind], 1e-5)
    assert (result.status, result.row.device.type) == ("optimal", "cpu")
    assert result.convexity == ("probed" if kind == "operator" else "proved")


def test_a_long_ring_is_solved_to_rounding(monkeypatch):
    monkeypatch.setattr("torch_oco.search.bilinear._libraries._LEAST_SECONDS", 60)
    worth = np.random.default_rng(0).uniform(0.5, 1, 8000)
    places = np.arange(len(worth))
    ring = sparse.diags_array(worth) - sparse.csr_array(
        (0.999 * worth, (places, (places + 1) % 8000))
    )
    result = oco.solve_matrix_game(ring, 1e-11, max_rounds=5000)
    assert (result.status, result.method) == ("optimal", "Clarabel")
    # Rows in proportion to 1/worth earn the same in every column, and all rows are in use.
    assert result.value == pytest.approx(0.001 / (1 / worth).sum(), abs=2e-11)


def test_clarabel_is_kept_from_a_table_that_would_fill_in(monkeypatch):
    monkeypatch.setattr("torch_oco.search.bilinear._libraries.by_clarabel", None)
    monkeypatch.setattr("torch_oco.search.bilinear._libraries._LEAST_SECONDS", 0.0)
    random = np.random.default_rng(0)
    scattered = sparse.random_array((5000, 5000), density=0.001, rng=random) + sparse.eye_array(
        5000
    )
    assert oco.solve_matrix_game(scattered, 0, max_rounds=1300).rounds == 1300
