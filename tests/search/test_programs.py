"""The libraries' answers come back in the program's own units and signs."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, sparse, special

from scripts.benchmarks import shapes
from torch_oco.search import Program, solve_program
from torch_oco.search.conic._presolve import SharedNorms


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


@pytest.mark.parametrize("curved", [False, True])
def test_an_exception_in_a_callback_reaches_the_caller(curved, monkeypatch):
    # Or the library may be done before it is first polled.
    monkeypatch.setattr("torch_oco.search.conic._stopping._POLL_SECONDS", 0)
    program, polls = shapes.inequalities(400, 60, np.random.default_rng(0)), iter([False] * curved)
    program = dataclasses.replace(program, curvature=np.ones(60) if curved else None)

    def interrupted():
        if next(polls, True):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve_program(program, interrupted=interrupted)


def widened(program):
    ends = program.low.clip(min=-1e13), program.high.clip(max=1e13)
    return dataclasses.replace(program, low=ends[0], high=ends[1])


def holds_in_any_units(program, optimum):
    for unit, other in [
        (1, program),
        shapes.in_units(widened(program), np.random.default_rng(0), 6),
    ]:
        answer = solve_program(other)
        assert answer.status == "solved"
        assert shapes.value(other, answer) / unit == pytest.approx(optimum, rel=1e-8)


@pytest.mark.parametrize("shape", [shapes.svm, shapes.robust_svm, shapes.ridge_svm, shapes.kernel])
def test_a_very_wide_box_changes_nothing(shape):
    program = shape(60, 15, np.random.default_rng(0))
    answer = solve_program(program)
    assert max(shapes.errors(program, answer)) < 1e-9
    holds_in_any_units(program, shapes.value(program, answer))


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("offset", [0, 1e-17, 1])
def test_only_the_bounds_give_the_size_of_a_solution(curved, offset):
    """The rows hold a cone, or nearly so beside a box this wide."""
    program, width = shapes.inequalities(20, 30, np.random.default_rng(0)), 1e12**offset
    optimum = optimize.linprog(program.cost, -program.matrix, np.zeros(20), bounds=(-1, 1)).fun
    program = dataclasses.replace(
        program,
        offset=offset * program.offset,
        low=width * program.low,
        high=width * program.high,
        curvature=np.zeros(30) if curved else None,
    )
    holds_in_any_units(program, width * optimum)


@pytest.mark.parametrize("p", [1.1, 4, 8])
def test_power_cones(p):
    """Clarabel's default steps stall on the higher powers."""
    random, builder, zeros = np.random.default_rng(0), shapes.Builder(), np.zeros(300)
    a, b = random.normal(size=(300, 30)), random.normal(size=300)
    builder.variable("x", 30), builder.variable("t", 300)
    builder.triples((zeros, {"t": 1}), (zeros + 1, {}), (-b, {"x": a}))

    def loss(x):
        errors = a @ x - b
        return np.mean(abs(errors) ** p), p * (np.sign(errors) * abs(errors) ** (p - 1)) @ a / 300

    optimum = optimize.minimize(loss, np.zeros(30), jac=True, tol=1e-12).fun
    program = dataclasses.replace(builder.minimise(t=1 / 300), power=[1 / p] * 300)
    holds_in_any_units(program, optimum)


def test_exponential_cones():
    """The least c·x + Σ x log x on the simplex is -log Σ exp(-c)."""
    builder, zeros, cost = shapes.Builder(), np.zeros(50), np.linspace(0, 30, 50)
    builder.variable("x", 50), builder.variable("t", 50), builder.add("=", -1.0, x=1)
    builder.triples((zeros, {"t": -1}), (zeros, {"x": 1}), (zeros + 1, {}))
    program = dataclasses.replace(builder.minimise(x=cost, t=1), exponential=50)
    holds_in_any_units(program, -special.logsumexp(-cost))


def test_a_tall_thin_linear_program_goes_to_clarabel():
    program = shapes.deviations(1000, 3, np.random.default_rng(0))
    answer = solve_program(program)
    assert answer.method == "Clarabel"
    assert max(shapes.errors(program, answer)) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_repeated_norm_is_stated_once(seed, monkeypatch):
    """Multiples of two norms, one of them nearly repeated by a third, among other cones."""
    random, builder = np.random.default_rng(seed), shapes.Builder()
    builder.variable("x", 6, -1, 1), builder.add("=", -0.1, x=1)
    bodies = [random.normal(size=(size, 7)) for size in (4, 8, 4, 2)]
    bodies[2] = bodies[0] + 1e-6 * bodies[2]
    for body in [bodies[k] for k in random.permutation([0, 1] * 6 + [2, 3])]:
        body = 0.3 * random.normal() * body
        builder.add("cone", 2.0, x=random.normal(size=6))
        builder.add("cone", body[:, 0], x=body[:, 1:]), builder.cones.append(1 + len(body))
    program = builder.minimise(x=random.normal(size=6))
    assert sorted(SharedNorms(program).program.second_order) == [3, 5, 5, 9]
    answer = solve_program(program)
    assert max(shapes.errors(program, answer)) < 1e-8
    monkeypatch.setattr("torch_oco.search.conic._presolve._LEAST_SAVING", 1)
    assert shapes.value(program, answer) == pytest.approx(
        shapes.value(program, solve_program(program))
    )


def test_a_mostly_linear_program_is_crossed_over_to_a_vertex():
    random, builder = np.random.default_rng(0), shapes.Builder()
    builder.variable("x", 30, 0)
    planes = random.random((10, 30))
    builder.add("=", -planes.sum(1), x=planes)
    for row in random.random((4, 30)):
        builder.add("cone", row.sum(), x=-row)
        builder.add("cone", np.zeros(5), x=1e-3 * np.diag(row)[:5]), builder.cones.append(6)
    program = builder.minimise(x=random.normal(size=30))
    answer = solve_program(program)
    assert answer.method == "HiGHS"
    assert (answer.point == 0).sum() >= 14
    assert max(shapes.errors(program, answer)) < 1e-10
    like = dataclasses.replace(program, cost=program.cost + 0.1 * random.normal(size=30))
    assert max(shapes.errors(like, solve_program(like, basis=answer.basis))) < 1e-10
