"""The dense interior-point method, against the conditions of optimality and against Clarabel."""

import dataclasses
import itertools

import numpy as np
import pytest
import torch

from scripts.benchmarks import shapes
from torch_oco.search import solve_program
from torch_oco.search.interior import dense_part, split


@pytest.fixture
def always(monkeypatch):
    """Use the method on programs that are too small for it to pay."""
    monkeypatch.setattr("torch_oco.search.conic._solve._LIBRARY_SECONDS", 1.0)


@pytest.mark.parametrize("shape", shapes.SHAPES)
def test_each_shape_in_any_units(shape, monkeypatch):
    random = np.random.default_rng(1)
    program = shape(*((100, 70) if shape is shapes.basis_pursuit else (120, 25)), random)
    library = solve_program(program)
    assert library.method != "interior point"
    monkeypatch.setattr("torch_oco.search.conic._solve._LIBRARY_SECONDS", 1.0)
    answer = solve_program(program)
    assert (answer.status, answer.method) == ("solved", "interior point")
    assert max(shapes.errors(program, answer)) < 1e-9
    optimum = shapes.value(program, library)
    assert shapes.value(program, answer) == pytest.approx(optimum, rel=1e-8)
    unit, other = shapes.in_units(program, random, 6)
    answer = solve_program(other)
    assert (answer.status, answer.method) == ("solved", "interior point")
    assert shapes.value(other, answer) / unit == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("shape", [shapes.quantile, shapes.chebyshev, shapes.largest_errors])
def test_rows_that_repeat_are_stored_once(shape):
    random = np.random.default_rng(0)
    matrix = shape(100, 20, random).matrix
    parts = split(matrix, *dense_part(matrix)[:2])
    assert parts.dense.shape == (100, 20)
    z, y = (random.normal(size=size) for size in matrix.shape[::-1])
    assert parts.times(z) == pytest.approx(matrix @ z, abs=1e-11)
    assert parts.combined(y) == pytest.approx(y @ matrix, abs=1e-11)


def test_the_method_is_chosen_for_a_large_dense_block_alone():
    random = np.random.default_rng(0)
    assert solve_program(shapes.deviations(800, 150, random)).method == "interior point"
    assert solve_program(shapes.inequalities(1000, 20, random)).method == "HiGHS"


@pytest.mark.usefixtures("always")
def test_a_library_says_what_is_infeasible_or_unbounded():
    program = shapes.deviations(100, 20, np.random.default_rng(0))
    capped = dataclasses.replace(program, high=np.r_[program.high[:-1], 0.01])
    assert solve_program(capped).status == "infeasible"
    assert solve_program(dataclasses.replace(program, cost=-program.cost)).status == "unbounded"


@pytest.mark.usefixtures("always")
def test_far_bounds_that_bind():
    program = shapes.inequalities(70, 70, np.random.default_rng(0))
    wide = dataclasses.replace(program, low=1e12 * program.low, high=1e12 * program.high)
    answer = solve_program(wide)
    assert answer.method == "interior point"
    cone = dataclasses.replace(program, offset=0 * program.offset)
    assert shapes.value(wide, answer) == pytest.approx(
        1e12 * shapes.value(cone, solve_program(cone))
    )


@pytest.mark.usefixtures("always")
def test_a_stop_is_noticed_at_each_step():
    program, polls = shapes.deviations(100, 20, np.random.default_rng(0)), itertools.count()
    answer = solve_program(program, interrupted=lambda: next(polls) >= 5)
    assert (answer.status, answer.method, next(polls)) == ("stopped", "interior point", 6)
    assert answer.point.any()
    assert solve_program(program, seconds=0.0).status == "stopped"


@pytest.mark.usefixtures("always")
@pytest.mark.parametrize("shape", [shapes.svm, shapes.capped, shapes.robust_rows])
@pytest.mark.parametrize("change", [1e-7, 0.5])
def test_a_like_program_starts_from_an_answer(shape, change):
    random = np.random.default_rng(0)
    program = shape(120, 25, random)
    offset = program.offset * (1 + change * random.random(len(program.offset)))
    offset[: program.equalities] = program.offset[: program.equalities]
    like = dataclasses.replace(program, cost=program.cost * (1 + change), offset=offset)
    steps = []
    for basis in (None, solve_program(program).basis):
        polls = itertools.count()
        answer = solve_program(like, interrupted=lambda polls=polls: next(polls) < 0, basis=basis)
        assert answer.method == "interior point"
        assert max(shapes.errors(like, answer)) < 1e-9
        steps.append(next(polls))
    assert steps[1] < 0.7 * steps[0] or change > 0.1


@pytest.mark.usefixtures("always")
def test_torchs_modes_change_nothing():
    program = shapes.lasso(100, 20, np.random.default_rng(0))
    with torch.inference_mode(), torch.device("meta"), torch.autocast("cpu"):
        answer = solve_program(program)
    assert answer.method == "interior point"
    assert np.array_equal(answer.point, solve_program(program).point)
