"""Faults that generated cases found. Those that would not be cut down are in found.txt."""

import math
import re
from pathlib import Path

import pytest

import torch_oco as oco
from tests.generated.vocabulary import NAMES, f64

TEXT = Path(__file__).with_name("found.txt").read_text("utf-8")
PROGRAMS = dict(re.findall(r"^# (.*)\n((?:.+\n)+)", TEXT, re.M))


def test_worst_takes_an_affine_function_where_its_terms_cancel():
    slopes, x = f64([[0.1, -1.0, 3.0], [-1.0, -1.5, 0.7]]), f64([2.0, 0.3, 0.7])
    term = oco.Uncertain(
        lambda z, u: u @ (slopes @ z) - u @ (slopes @ x * (1 + 1e-15)), oco.Simplex(), 2
    )
    assert abs(term.worst(x)) < 1e-14


@pytest.mark.parametrize("size", [10, 999, 1e6])
def test_a_capped_simplex_keeps_its_sum_after_a_long_step(size):
    point = 0.25 - size * f64([0.43899457794712154] + [0.8225551147996366] * 3)
    assert abs(oco.CVaRSet(1 / 3).project(point).sum() - 1) < 2e-15


def test_a_kl_ball_holds_a_point_on_its_edge():
    point = f64([0.28289018609529337, 0.7167688098906626, 0.0003410040140439395])
    assert (point * (3 * point).log()).sum() <= 0.5
    assert oco.KLBall(0.5).contains(point)


@pytest.mark.parametrize("method", ["auto", "players"])
def test_an_entry_in_large_units_does_not_loosen_a_saddles_tolerance(method):
    def phi(x, y):
        return x @ y[:1] + x @ x - (y[0] - 1) ** 2 - (y[1] / 1e8 - 2) ** 2

    result = oco.solve_saddle(phi, [1], [0, 1e8], oco.Box(-1, 1), method=method, max_rounds=30)
    assert not result.solved or result.value == pytest.approx(-0.2, abs=1e-5)


def test_margins_grow_away_from_a_start_a_hair_beside_0():
    hair = -1e-17

    def cost(x):
        return (x[0] - hair - x[1]).abs() / 2 + (x[0] - x[1]) / 2 + hair / 2

    problem = oco.RobustProblem([hair, 0], oco.Box(-1, 1), cost)
    result = problem.minimize(method="players", max_rounds=3)
    assert result.lower <= hair <= result.upper


def test_a_warm_start_may_lie_on_an_edge_where_the_function_is_nan():
    problem = oco.RobustProblem([0.5, 0.5], oco.Box(0, 1), lambda x: x @ x.log())
    result = problem.minimize(1e-4, method="players", warm_start=[0, 1])
    assert result.status == "optimal"
    assert result.lower <= -2 / math.e <= result.upper


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_that_showed_a_fault(name):
    exec(PROGRAMS[name], dict(NAMES))
