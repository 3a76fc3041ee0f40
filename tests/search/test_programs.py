"""The libraries' answers come back in the program's own units and signs."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse

from torch_oco.search import Program, solve_program


def production(unit):
    """max 3a + 5b with a + b + c = 7, 3a + 2b ≤ 18 and b ≤ 6, with a measured in `unit`."""
    matrix = sparse.csr_array([[unit, 1.0, 1.0], [-3 * unit, -2.0, 0.0]])
    low, high = np.array([0, 0, -1e12]), np.array([np.inf, 6, np.inf])
    return Program(np.array([-3 * unit, -5, 0]), matrix, np.array([-7.0, 18]), low, high, 1, 1)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize("method", ["HiGHS", "Clarabel"])
def test_points_and_duals_in_any_units(unit, method):
    program = production(unit)
    if method == "Clarabel":
        program = dataclasses.replace(program, curvature=np.zeros(3))
    answer = solve_program(program)
    assert (answer.status, answer.method) == ("solved", method)
    assert answer.point * [unit, 1, 1] == pytest.approx([2, 6, -1], rel=1e-7)
    assert answer.duals == pytest.approx([0, 1], abs=1e-7)


@pytest.mark.parametrize("curved", [False, True])
def test_an_interrupt_stops_a_solve(curved):
    random = np.random.default_rng(0)
    matrix, ones = sparse.csr_array(random.normal(size=(60, 40))), np.ones(40)
    program = Program(random.normal(size=40), matrix, np.ones(60), -ones, ones, 0, 60)
    program = dataclasses.replace(program, curvature=ones if curved else None)
    assert solve_program(program, interrupted=lambda: True).status == "stopped"
    assert solve_program(program, seconds=0.0).status == "stopped"
