import math
from fractions import Fraction

import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import game_value

FILES = {
    "nfg/oneill.nfg": -0.2,
    "nfg/2x2const.nfg": 2 / 3,
    "nfg/csg1.nfg": 0,
    "nfg/csg2.nfg": 0,
    "nfg/csg3.nfg": 2,
    "nfg/csg4.nfg": 2,
    "nfg/mixdom.nfg": 4,
    "nfg/mixdom2.nfg": 4,
    "nfg/e07.nfg": 8.8,
    "nfg/zero.nfg": 0,
    "nfg/const_sum_game.nfg": 1,
    "blotto_10_3.npy": 0,
    "blotto_10_4.npy": 0,
    "kuhn_poker.npy": 0,
    "parity_3move.npy": 0,
    "soccer.txt": 0.5,
    "rps_bots.csv": 0.3342515788,
}


def require_solved(table, value, digits=0.0):
    result = oco.solve_matrix_game(table, tol=1e-8)
    assert result.status == "optimal"
    assert result.lower - digits <= value <= result.upper + digits
    assert result.gap <= 1e-8 * np.ptp(table)
    return result


@pytest.mark.parametrize("name", FILES)
def test_published_games(data, name):
    result = require_solved(oco.read_game(data / "games" / name).payoffs, FILES[name], 5e-11)
    if name == "soccer.txt":
        assert result.row[[1, 8, 9]].tolist() == pytest.approx([0.5218, 0.3308, 0.1474], abs=1e-4)


@pytest.mark.parametrize(
    ("table", "value"),
    [
        ([[113, 65, 112], [141, 93, -56], [120, 73, -76]], 502 / 7),
        ([[3, 0, -3], [0, 3, -4], [0, 0, 1]], 1 / 4),
        ([[2, 1, 5], [-3, -4, -2]], 1),
        ([[7.5] * 3] * 2, 7.5),
        ([[4, -2, 9]], -2),
        ([[4], [-2], [9]], 9),
        (oco.kuhn_poker().payoffs, -1 / 18),
    ],
)
def test_small_games(table, value):
    require_solved(table, value)


def random_table(random):
    m, n = random.integers(1, 25, 2)
    return [
        lambda: random.normal(size=(m, n)),
        lambda: random.integers(-1, 2, (m, n)).astype(float),
        lambda: random.normal(size=(m, 2)) @ random.normal(size=(2, n)),
        lambda: random.normal(size=(m, n)) * np.logspace(-3, 0, n),
        lambda: random.normal(size=(m, n))[random.integers(m, size=m + 3)],
    ][random.integers(5)]()


@pytest.mark.parametrize("seed", range(6))
def test_the_interval_always_holds_the_value_of_highs(seed):
    random = np.random.default_rng(seed)
    for _ in range(40):
        table = random_table(random)
        value = game_value(table)
        for rounds in (1, 7, None):
            result = oco.solve_matrix_game(table, tol=1e-8, max_rounds=rounds)
            assert result.lower - 1e-9 <= value <= result.upper + 1e-9
            assert (result.row.numpy() @ table).min() >= result.lower
            assert (table @ result.column.numpy()).max() <= result.upper
        assert result.status == "optimal"


@pytest.mark.parametrize("scale", [1e-300, 1e-12, 1.0, 1e12, 1e300])
@pytest.mark.parametrize("offset", [0.0, 1e6, -1e13])
def test_the_bounds_hold_in_exact_arithmetic(scale, offset):
    table = (
        np.random.default_rng(1).normal(size=(5, 6)) + (offset if scale < 1e300 else 0)
    ) * scale
    result = oco.solve_matrix_game(table, tol=0)
    exact = np.vectorize(Fraction)
    row, column = exact(result.row.numpy()), exact(result.column.numpy())
    assert Fraction(result.lower) <= (row @ exact(table)).min() / row.sum()
    assert Fraction(result.upper) >= (exact(table) @ column).max() / column.sum()
    assert result.gap <= 1e-12 * np.abs(table).max()
    assert result.rounds < 1000


def test_a_large_game_is_finished_on_part_of_the_table():
    table = torch.rand(300, 400, generator=torch.Generator().manual_seed(0))
    require_solved(table.numpy(), game_value(table.double().numpy()), 1e-9)


def test_limits_keep_an_interval():
    table = oco.colonel_blotto().payoffs
    result = oco.solve_matrix_game(table, time_limit=0)
    assert result.status == "limit"
    assert result.lower <= game_value(table) <= result.upper


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ([[1, math.nan]], r"nan at index \[0, 1\]"),
        ([[1, 2], [3]], "rectangular"),
        ([1, 2], "shape"),
        ([[]], "shape"),
        ([["a"]], "real numbers"),
    ],
)
def test_bad_tables_are_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        oco.solve_matrix_game(table)


def test_a_masked_payoff_is_refused_and_an_empty_mask_is_not():
    with pytest.raises(ValueError, match=r"masked at index \[0, 1\].*filled"):
        oco.solve_matrix_game(np.ma.masked_equal([[1, -999], [0, 1]], -999))
    assert oco.solve_matrix_game(np.ma.masked_equal(np.eye(2), -999)).value == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore:Sparse:UserWarning")
def test_a_boolean_entry_that_is_listed_twice_counts_once():
    from scipy import sparse

    true, places = [True] * 3, [0, 0, 1]
    for table in (
        sparse.coo_array((true, (places, places))),
        sparse.csr_array((true, places, [0, 2, 3])),
        torch.sparse_coo_tensor([places, places], true, check_invariants=True),
    ):
        assert oco.solve_matrix_game(table).value == pytest.approx(0.5, abs=1e-6)
