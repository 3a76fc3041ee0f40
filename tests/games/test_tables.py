"""Sparse, matrix-free, batched and large tables."""

import math
import tracemalloc

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch.overrides import TorchFunctionMode

import torch_oco as oco
from tests.games.test_matrix import random_table
from tests.support import game_value
from torch_oco.search import Matchers


def on_tensors(table, dtype=torch.float64):
    entries = torch.tensor(table, dtype=dtype)
    return oco.PayoffOperator(table.shape, lambda q: entries @ q, lambda p: p @ entries)


def repeated(table):
    """Each entry is stored as two halves."""
    rows = sparse.csr_array(table / 2)
    return sparse.csr_array(
        (rows.data.repeat(2), rows.indices.repeat(2), 2 * rows.indptr), rows.shape
    )


FORMS = {
    "dense": np.array,
    "by columns": np.asfortranarray,
    "csr": sparse.csr_array,
    "coo": sparse.coo_matrix,
    "repeated": repeated,
    "torch coo": lambda table: torch.tensor(table).to_sparse(),
    "torch csr": lambda table: torch.tensor(table).to_sparse_csr(),
    "scipy operator": aslinearoperator,
    "torch operator": on_tensors,
}


def require_proof(result, table, value):
    assert result.lower - 1e-9 <= value <= result.upper + 1e-9
    assert (result.row.numpy() @ table).min() >= result.lower
    assert (table @ result.column.numpy()).max() <= result.upper


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_holds_the_value_of_highs(form, each_backend):
    random = np.random.default_rng(len(form))
    for _ in range(8):
        table = random_table(random)
        table *= random.random(table.shape) < 0.6
        value = game_value(table)
        for rounds in (0, 1, 25, None):
            result = oco.solve_matrix_game(FORMS[form](table), 1e-8, max_rounds=rounds)
            require_proof(result, table, value)
        assert result.status == "optimal"
        assert result.gap <= 1e-8 * np.ptp(table)


@pytest.mark.parametrize("form", ["csr", "scipy operator"])
def test_a_table_too_large_to_be_dense(form):
    """Hide and seek has the value 1/Σ(1/worth)."""
    worth = np.random.default_rng(0).uniform(1, 2, 100_000)
    result = oco.solve_matrix_game(FORMS[form](sparse.diags_array(worth)), 1e-8)
    assert result.status == "optimal"
    assert result.lower <= 1 / (1 / worth).sum() <= result.upper <= result.lower + 2e-8


def test_a_sparse_table_is_left_as_it_was():
    table = repeated(np.array([[2.0, 0], [0, 1]]))
    oco.solve_matrix_game(table)
    assert table.data.tolist() == [1, 1, 0.5, 0.5]


@pytest.mark.parametrize("hidden", [False, True], ids=["float32", "float32 inside"])
def test_an_operator_in_float32_gets_a_wider_interval(hidden):
    for seed in range(10):
        table = np.random.default_rng(seed).normal(size=(9, 7)).astype("f4") + 3
        dtype = "f8" if hidden else "f4"
        operator = LinearOperator(
            table.shape,
            lambda q, t=table, d=dtype: (t @ q.astype("f4")).astype(d),
            lambda p, t=table, d=dtype: (p.astype("f4") @ t).astype(d),
            dtype=dtype,
        )
        result = oco.solve_matrix_game(operator, 1e-9)
        assert result.status == "limit"
        assert result.gap < 1e-3
        require_proof(result, table.astype("f8"), game_value(table.astype("f8")))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (sparse.csr_array([[0, 1], [math.inf, 0]]), r"inf at index \[1, 0\]"),
        (sparse.csr_array((0, 3)), "shape"),
        (torch.ones(2, 2, 2).to_sparse(), "shape"),
        (np.array([[[1.0]], [[math.nan]]]), r"nan at index \[1, 0, 0\]"),
        (LinearOperator((2, 2), lambda q: q), "no rmatvec"),
        (oco.PayoffOperator((3, 3), lambda q: q.cumsum(0), lambda p: p.cumsum(0)), "transpose"),
        (oco.PayoffOperator((3, 3), lambda q: q**2, lambda p: p**2), "linear"),
        (oco.PayoffOperator((2, 3), lambda q: q, lambda p: p), r"calls for \(2,\)"),
        (oco.PayoffOperator((2, 2), lambda q: q / 0, lambda p: p), "result of matvec holds inf"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_tables_are_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        oco.solve_matrix_game(table)


@pytest.mark.parametrize("shape", [(6, 4), (1, 5), (3, 12)])
def test_a_batch_holds_each_games_value(shape):
    random = np.random.default_rng(0)
    tables = np.stack([random.normal(size=(12, *shape)), random.integers(-1, 2, (12, *shape))])
    tables[0, 0], tables[0, 1, :, 1:] = 5, tables[0, 1, :, 1:] * 1e-4
    values = [[game_value(table) for table in row] for row in tables]
    for rounds in (0, 1, 4, None):
        batch = oco.solve_matrix_game(tables, 1e-8, max_rounds=rounds)
        for i, j in np.ndindex(2, 12):
            require_proof(batch[i][j], tables[i, j], values[i][j])
            narrow = batch[i, j].gap <= 1e-8 * np.ptp(tables[i, j])
            assert batch[i, j].status == ("optimal" if narrow else "limit")
    assert batch.status == "optimal"
    assert batch.row.shape == (2, 12, shape[0])
    assert "solved=24/24" in repr(batch)


def test_each_game_of_a_batch_keeps_its_own_units_and_can_resume():
    scales = np.logspace(-200, 200, 5)
    tables = np.array([[3, 0, -3], [0, 3, -4], [0, 0, 1]]) * scales[:, None, None]
    early = oco.solve_matrix_game(tables, max_rounds=3, checkpoint="saved.pt", log_dir="log")
    again = oco.solve_matrix_game(tables, max_rounds=0, checkpoint="saved.pt")
    assert again.gap.numpy() == pytest.approx(early.gap.numpy(), abs=0)
    batch = oco.solve_matrix_game(tables, 0, checkpoint="saved.pt")
    assert batch.status == "limit"
    assert (batch.lower.numpy() <= scales / 4).all()
    assert batch.upper.numpy() / scales == pytest.approx([0.25] * 5, abs=1e-12)


@pytest.mark.parametrize(("dtype", "offset"), [("f8", 0), ("f4", 0), ("f8", 1e4), ("f4", 100)])
def test_a_dense_solve_holds_less_than_a_copy(dtype, offset, monkeypatch):
    """NumPy's arrays are traced, and torch's large ones are made to come from NumPy."""
    table = np.random.default_rng(0).random((1200, 1200)).astype(dtype) + offset
    table.flags.writeable = False

    def empty(shape, dtype, device):
        return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))

    monkeypatch.setattr(torch, "empty", empty)
    tracemalloc.start()
    result = oco.solve_matrix_game(table, 1e-5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.2 * table.size * 4 < peak < table.size * 4 + (1 << 21)
    assert result.status == "optimal"
    centred = table.astype("f8") - offset
    assert (result.row.numpy() @ centred).min() >= result.lower - offset
    assert (centred @ result.column.numpy()).max() <= result.upper - offset


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", ["dense", "csr", "torch operator"])
def test_rounds_read_nothing_back_from_the_device(form, monkeypatch):
    calls, play = set(), Matchers.play

    class Listener(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            calls.add(function.__name__)
            return function(*args, **kwargs or {})

    monkeypatch.setattr("torch_oco._arrays._NUMPY_DEVICES", set())
    monkeypatch.setattr(Matchers, "play", lambda self: listening(self))

    def listening(search):
        with Listener():
            play(search)

    oco.solve_matrix_game(FORMS[form](np.diag([1.0, 2, 3])), max_rounds=50)
    assert "matmul" in calls
    assert not calls & {"item", "tolist", "numpy", "cpu", "nonzero", "__float__", "__bool__"}
