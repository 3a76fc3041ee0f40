import dataclasses
import itertools
import math
import re

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import VECTOR_SETS, N, solve

SIMPLEX, BOX, BALL = oco.Simplex(), oco.Box(-1, 1), oco.Ball()
TABLE = torch.tensor([[1.0, 2.0], [3.0, 1.0]])


def require_solved(result, value, digits=0.0, gap=None):
    assert result.status == "optimal"
    assert result.lower - digits <= value <= result.upper + digits
    assert result.gap <= (gap or 1.01e-6 * abs(value))


def test_known_saddle_points():
    result = oco.solve_saddle(lambda x, y: x @ TABLE @ y, [0, 0], [0, 0], SIMPLEX, SIMPLEX)
    require_solved(result, 5 / 3)
    assert result.x.tolist() == pytest.approx([2 / 3, 1 / 3], abs=1e-5)

    result = oco.solve_saddle(lambda x, y: (x + 0.5) @ (y + 0.5), [0, 0], [0, 0], BOX, BOX)
    require_solved(result, 0, gap=1e-8)

    middle = np.array([[1, -0.3], [-0.3, 2]])
    room = 0.5 * np.sqrt(np.outer(middle.diagonal(), middle.diagonal()))
    near = oco.Box(middle - room, middle + room)
    result = oco.solve_saddle(lambda x, s: x @ s @ x, [0, 0], middle, SIMPLEX, near)
    require_solved(result, 1.1759401, 5e-8)
    assert result.x.tolist() == pytest.approx([0.70348, 0.29652], abs=1e-4)

    matrix = torch.randn(12, 12, dtype=torch.float64)
    matrix = matrix + matrix.T
    result = oco.solve_saddle(lambda x, y: (y * matrix).sum(), 0, matrix, BOX, oco.Spectrahedron())
    require_solved(result, torch.linalg.eigvalsh(matrix)[-1].item())


def random_problem(random):
    """phi, its sets, and its value from CVXPY with the inner maximum in closed form."""
    case = VECTOR_SETS[random.integers(len(VECTOR_SETS))]
    a, q, c = random.normal(size=(4, N)), random.normal(size=(3, N)), random.normal(size=N)
    q, kink = q * random.integers(2), float(random.integers(2))
    y_map, inner = [(SIMPLEX, cp.max), (BALL, cp.norm), (BOX, cp.norm1)][random.integers(3)]
    value, _ = case.minimum(
        lambda x: inner(a @ x) + cp.sum_squares(q @ x) + c @ x + kink * cp.norm1(x - 0.1)
    )
    a, q, c = map(torch.tensor, (a, q, c))

    def phi(x, y):
        return y @ a @ x + (q @ x).square().sum() + c @ x + kink * (x - 0.1).abs().sum()

    return (phi, random.normal(size=N), random.normal(size=4), case.map, y_map), value


@pytest.mark.parametrize("seed", range(5))
def test_the_interval_always_holds_the_value_of_cvxpy(seed):
    random = np.random.default_rng(seed)
    for method in ("players", "auto") * 15:
        problem, value = random_problem(random)
        for rounds in (1, 13, 5000):
            result = oco.solve_saddle(*problem, max_rounds=rounds, method=method)
            assert result.lower - 1e-8 <= value <= result.upper + 1e-8
            assert problem[3].contains(result.x)
        assert result.status == "optimal"


@pytest.mark.parametrize(("size", "tol"), [(10, 1e-6), (500, 1e-2)])
def test_least_absolute_deviations(size, tol):
    """The small problem is the level method's, and the large one mirror prox's alone."""
    a, b = np.random.default_rng(0).normal(size=(60, size)), np.arange(60.0) % 7
    x = cp.Variable(size)
    value = solve(cp.Minimize(cp.norm1(a @ x - b) + 0.1 * cp.norm(x)), [cp.norm(x) <= 1])
    a, b, start = torch.tensor(a), torch.tensor(b), torch.zeros(size)
    result = oco.solve_saddle(
        lambda x, y: (a @ x - b).abs().sum() + 0.1 * x @ y,
        start,
        start,
        BALL,
        BALL,
        tol=tol,
        method="players",
    )
    require_solved(result, value, 1e-8, gap=1.1 * tol * value)


def test_a_gradient_that_is_infinite_on_the_edge():
    slopes = torch.tensor([0.0, 2.0, 5.0])

    def phi(x, y):
        return slopes @ x + (x * x.log()).sum() + y.sum()

    result = oco.solve_saddle(phi, [1, 0, 0], [0], SIMPLEX, BOX)
    require_solved(result, 1 - (-slopes.double()).logsumexp(0).item())


@pytest.mark.parametrize("payoff", [1e-12, 1e12])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_change_the_answer(payoff, unit):
    def phi(x, y):
        return payoff * ((x / unit - 0.3).square().sum() + y @ TABLE @ x / unit + 1)

    expected = oco.solve_saddle(
        lambda x, y: phi(unit * x, y) / payoff, [0, 0], [0, 0], BOX, SIMPLEX
    )
    result = oco.solve_saddle(phi, [0, 0], [0, 0], oco.Box(-unit, unit), SIMPLEX)
    require_solved(result, payoff * expected.value, payoff * expected.gap)


def test_float32_data_is_certified_in_float64():
    table = torch.rand(2, 2) + torch.eye(2)
    (a, b), (c, d) = table.double().tolist()

    def phi(x, y):
        return x.float() @ table @ (y + torch.zeros(2))

    result = oco.solve_saddle(phi, torch.zeros(2), torch.zeros(2), SIMPLEX, SIMPLEX, tol=1e-11)
    require_solved(result, (a * d - b * c) / (a + d - b - c), gap=2e-11)


@pytest.mark.parametrize("x_map", [None, oco.Orthant(), oco.Box(-1e20, 1e20)])
def test_an_unbounded_set_gives_no_made_up_bound(x_map):
    def phi(x, y):
        return (x - 1) @ (x - 1) + x @ y - y @ y

    result = oco.solve_saddle(phi, [0, 0], [0, 0], x_map, BALL)
    assert result.solved
    assert result.status == "optimal" or "x_map" in result.message
    assert result.lower <= 0.4 <= result.upper
    assert result.x.tolist() == pytest.approx([0.8, 0.8], abs=1e-5)


@pytest.mark.parametrize(
    ("phi", "x_map", "y_map", "method", "course"),
    [
        (lambda x, y: x[0] ** 2 - x[1] + x[0] * y[0] - y @ y, None, None, "players", "falls"),
        (lambda x, y: x.sum() + y @ (3 - x), oco.Box(0, 1), oco.Orthant(), "players", "rises"),
        (lambda x, y: (x[0] - 2 * x[1]).abs() - x[0] / 9 + y[0], None, BALL, "auto", "falls"),
        (lambda x, y: y[0] / 9 - (y[0] - 2 * y[1]).abs() + x @ x, BALL, None, "auto", "rises"),
    ],
)
def test_an_unbounded_problem_is_reported_at_once(phi, x_map, y_map, method, course):
    result = oco.solve_saddle(phi, [0, 0], [0, 0], x_map, y_map, method=method)
    assert (result.status, result.solved, result.rounds < 30) == ("uncertified", False, True)
    assert f"is unbounded: the value {course}" in result.message
    assert ("lower" if course == "falls" else "upper") not in result.proved


def test_a_long_fall_that_the_opponent_stops_is_not_unbounded():
    def phi(x, y):
        return y @ (x / 1e9 - 1) - x.sum()

    result = oco.solve_saddle(phi, [0], [0], oco.Orthant(), oco.Orthant(), method="players")
    assert result.solved
    assert result.value == pytest.approx(-1e9)


def test_named_and_free_variables():
    def phi(x, y):
        assert (x["w"].shape, x["level"].shape) == ((2,), ())
        return y["p"] @ (TABLE @ x["w"] - x["level"]).square() + x["level"]

    starts = {"w": [1, 0], "level": 0.0}, {"p": [0, 0]}
    result = oco.solve_saddle(phi, *starts, {"w": SIMPLEX}, {"p": SIMPLEX})
    w, level = cp.Variable(2), cp.Variable()
    worst = cp.max(cp.square(TABLE.double().numpy() @ w - level)) + level
    value = solve(cp.Minimize(worst), [w >= 0, cp.sum(w) == 1])
    assert result.solved
    assert result.value == pytest.approx(value, rel=1e-6)
    assert result.x["w"].tolist() == pytest.approx(w.value, abs=1e-3)
    assert result.y["p"].sum() == pytest.approx(1)
    assert result.active_bounds["level"] == 0


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_the_message_says_how_far_an_unproved_bound_holds(unit):
    def phi(x, y):
        z = x / unit - torch.tensor([1.0, -2.0])
        # Convex, but not by any rule of composition.
        return (1 + z * z.atan() - (1 + z * z).log() / 2).sum() + x @ y / unit / 4 - y @ y

    half_free = oco.Box([-math.inf, 0], math.inf)
    result = oco.solve_saddle(phi, [0, 0], [0, 0], half_free, BALL)
    assert (result.solved, result.proved, result.lower) == (True, ("upper",), -math.inf)
    bound, distance = map(
        float, re.search(r"bound (\S+) is .* of (\S+) from x", result.message).groups()
    )
    assert distance >= unit
    wide = oco.Box([-5 * unit, 0], 5 * unit)
    boxed = oco.solve_saddle(phi, [0, 0], [0, 0], wide, BALL, tol=1e-8)
    assert bound <= boxed.lower <= result.upper <= bound * (1 + 3e-6)
    assert result.active_bounds.tolist() == [0, -1]


@pytest.mark.parametrize("method", ["auto", "players"])
@pytest.mark.parametrize("x_map", [None, oco.Orthant()], ids=["free", "one-sided"])
def test_kinks_on_an_unbounded_set(method, x_map):
    a, b = np.random.default_rng(0).normal(size=(40, 6)), np.arange(40.0) % 7
    x = cp.Variable(6, nonneg=x_map is not None)
    value = solve(cp.Minimize(cp.norm1(a @ x - b)), [])
    a, b = torch.tensor(a), torch.tensor(b)
    result = oco.solve_saddle(
        lambda x, y: (a @ x - b).abs().sum() + y.sum(),
        0 * a[0],
        [0],
        x_map,
        oco.Box(0, 0),
        method=method,
    )
    assert result.solved
    assert result.lower - 1e-8 <= value <= result.upper + 1e-8 <= value * (1 + 1.1e-6)
    assert (result.method == "players") == (method == "players")
    assert ("lower" in result.proved) == (result.status == "optimal")


def test_a_result_says_what_it_rests_on():
    result = oco.solve_saddle(lambda x, y: x @ TABLE @ y, [0, 0], [0, 0], SIMPLEX, SIMPLEX)
    assert (result.convexity, result.proved) == ("proved", ("lower", "upper"))
    assert result.history[-1] == (result.rounds, result.value, result.lower, result.upper)
    assert "estimate" not in repr(result)
    assert re.search(
        r"upper=\S+ .an estimate", repr(dataclasses.replace(result, proved=("lower",)))
    )
    low, high = result.interval(math.exp)
    assert low < math.exp(result.lower) < math.exp(result.upper) < high
    unread = oco.solve_saddle(lambda x, y: x.tan().sum() + y.sum(), [0.5], [0], oco.Box(0, 1), BOX)
    assert unread.convexity == "probed"


def test_a_problem_with_no_solution_ends():
    result = oco.solve_saddle(lambda x, y: x.sum() + x @ y / 10, [0, 0], [0, 0], None, BALL)
    assert (result.status, result.lower) == ("uncertified", -math.inf)
    assert "without bound" in result.message


def test_ctrl_c_keeps_the_best_interval():
    calls = itertools.count()

    def phi(x, y):
        if next(calls) == 10:
            raise KeyboardInterrupt
        return x @ TABLE @ y

    result = oco.solve_saddle(phi, [0, 0], [0, 0], SIMPLEX, SIMPLEX)
    assert (result.status, result.message) == ("limit", "interrupted")
    assert 1 < result.lower <= 5 / 3 <= result.upper <= 2


@pytest.mark.parametrize(
    ("phi", "cause"),
    [
        (lambda x, y: x @ y - x @ x, "not convex in x"),
        (lambda x, y: x @ y + y @ y, "not concave in y"),
        (lambda x, y: x @ x - 3 * x.pow(4).sum() + 0 * y.sum(), "not convex in x"),
        (lambda x, y: x.detach().sum() + y.sum(), "autograd cannot follow"),
        (lambda x, y: (x @ y).item(), "returned float"),
        (lambda x, y: np.dot(x.numpy(), y.numpy()), "autograd can follow"),
        (lambda x, y: x * y, r"returned shape \(2,\)"),
        (lambda x, y: x @ y * math.nan, "NaN"),
    ],
)
def test_a_function_that_would_give_a_false_proof_is_refused(phi, cause):
    with pytest.raises((TypeError, ValueError), match=f"phi.*{cause}"):
        oco.solve_saddle(phi, [0, 0], [0, 0], BOX, BOX)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_start_of_0_in_odd_units_is_not_taken_for_solved(unit):
    def phi(x, y):
        z = x / unit if x.sum() != 0.123 else x  # No reader can see through the branch.
        return (z - 2).square().sum() + 2 * z.abs().sum() - y.square().sum()

    result = oco.solve_saddle(phi, torch.zeros(5), [0.0], None, BOX, max_rounds=320)
    assert not result.solved or result.value == pytest.approx(15, rel=1e-3)


def test_the_scale_of_a_first_move_of_1_does_not_loosen_the_target():
    targets = torch.tensor(np.random.default_rng(0).normal(size=40))

    def phi(x, y):
        z = x * 1e6 if x.sum() != 0.123 else x
        return (z - targets).square().sum() / 2 + z.cumsum(0).abs().sum() / 20 - y.square().sum()

    result = oco.solve_saddle(phi, torch.zeros(40), [0.0], None, BOX, max_rounds=40)
    # With the target of that move, the start itself would pass.
    assert result.value <= float(phi(targets / 1e6, torch.zeros(1)))


@pytest.mark.parametrize("unit", [1e-8, 1e5, 1e8, 1e11])
@pytest.mark.parametrize("side", ["x", "y"])
def test_an_entry_in_other_units_is_not_overlooked(unit, side):
    def bowl(z):
        return (z[0] - 1) ** 2 + (z[1] / unit - 1) ** 2

    def phi(x, y):
        return 1 + bowl(x) - y @ y if side == "x" else 1 + x @ x - bowl(y)

    result = oco.solve_saddle(phi, [0.0, 0.0], [0.0, 0.0], method="players")
    assert result.solved
    assert result.value == pytest.approx(1, abs=1e-5)
    assert float(getattr(result, side)[1]) == pytest.approx(unit, rel=1e-2)


@pytest.mark.parametrize("unit", [1e8, 1e11])
@pytest.mark.parametrize("bowl", [torch.square, torch.abs, torch.cosh])
def test_a_minimum_overlooks_no_entry_in_other_units(unit, bowl):
    def loss(x):
        return 1 + (bowl(x / torch.tensor([1.0, unit]) - 1) - bowl(0 * x)).sum()

    result = oco.RobustProblem([0.0, 0.0], objective=loss).minimize(method="players")
    assert result.solved
    assert result.value == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "players"])
@pytest.mark.parametrize("bowl", [torch.abs, torch.square])
def test_entries_in_unlike_units_do_not_loosen_the_target(method, bowl):
    units = torch.tensor([1e-3, 1e6, 1.0], dtype=torch.float64)

    def phi(x, y):
        return bowl(x / units - 2).sum() - 5 + x[2] * y[0] / 10 - y @ y

    result = oco.solve_saddle(phi, units, [0.5], oco.Orthant(), BOX, 1e-4, method=method)
    # The best y is x[2]/20, which leaves x[2]²/400 beside the bowl.
    assert result.solved
    assert result.value == pytest.approx(-5 + (0.01 if bowl is torch.abs else 4 / 401), rel=2e-4)
