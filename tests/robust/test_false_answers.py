"""Valid but awkward inputs, each kind in several spellings, with values worked out by hand."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_oco as oco
from tests.games.kinked import by_game, by_solver
from tests.robust.known import black_box
from torch_oco.robust.model._scenarios import CutSet

BOX, UNIT, RIGHT = oco.Box(-1, 1), oco.Box(0, 1), oco.Box(1, 2)


def tensor(data):
    return torch.tensor(data, dtype=torch.float64)


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype)


def require_solved(result, value, tol=1e-6):
    assert result.status == "optimal"
    assert result.lower - 1e-12 <= value <= result.upper + 1e-12
    assert result.upper - result.lower <= 2 * tol * max(abs(value), 1)


def spelled(text, *arguments, **names):
    return eval(f"lambda {', '.join(arguments)}: {text}", {**globals(), "F": F, **names})


# A factor of a singular matrix must not curve where the matrix does not.


@pytest.mark.parametrize(
    ("form", "size"),
    [
        ("x @ L @ x", 5),
        ("x @ L @ x", 40),
        ("x @ (L.to_sparse() @ x)", 5),
        ("x @ (0.1 * L.double()).to_sparse().mv(x)", 7),
        ("(x[:, None] * L * x).sum()", 6),
        ("len(x) * x @ x - x.sum() ** 2", 5),
    ],
)
def test_a_singular_quadratic_with_a_tiny_slope_has_no_lower_end(form, size):
    b = normal(size, dtype=torch.float32)
    b = (b - b.mean()).double()
    b += (1e-7 - b.sum()) / size
    function = spelled(f"{form} - b @ x", "x", L=size * torch.eye(size) - 1, b=b)
    result = oco.RobustProblem(torch.zeros(size), None, function).minimize(max_rounds=30)
    assert result.lower == -math.inf
    if size == 5:
        saddle = oco.solve_saddle(lambda x, y: x @ x - function(y), [1], 0 * b, max_rounds=40)
        assert saddle.upper == math.inf


def test_a_singular_quadratic_is_solved_on_a_plane_and_bounded_in_a_wide_box():
    laplacian, b = 5 * torch.eye(5) - 1, tensor([2, -1, 0, -1, 2**-20])

    def cost(x):
        return x @ laplacian @ x - b @ x

    level = oco.RobustProblem(torch.zeros(5), None, cost, [], [torch.sum]).minimize()
    require_solved(level, float(-(b - b.mean()).square().sum() / 20))
    wide = oco.RobustProblem(torch.zeros(5), oco.Box(-1e10, 1e10), cost).minimize(max_rounds=60)
    assert wide.lower <= -1e10 * 2**-20


@pytest.mark.parametrize(("size", "digits"), [(6, "%.8e"), (6, "%.5e"), (6, "%.10f")])
def test_a_singular_covariance_that_was_printed_is_solved(size, digits):
    loadings, mean = 0.01 * normal(size, size // 3).numpy(), 0.01 * np.cos(np.arange(size))
    printed = tensor([[float(digits % entry) for entry in row] for row in loadings @ loadings.T])
    assert torch.linalg.eigvalsh(printed)[0] < 0
    w = cp.Variable(size)
    gain = mean @ w - 20 * cp.sum_squares(loadings.T @ w)
    best = cp.Problem(cp.Maximize(gain), [cp.abs(w) <= 2, cp.sum(w) == 1]).solve(cp.CLARABEL)
    result = oco.RobustProblem(
        torch.zeros(size),
        oco.Box(-2, 2),
        lambda w: tensor(mean) @ w - 20 * w @ printed @ w,
        equalities=[lambda w: w.sum() - 1],
    ).maximize(1e-4)
    assert (result.value, result.convexity) == (pytest.approx(best, rel=2e-4), "probed")


def test_few_digits_do_not_excuse_an_indefinite_matrix():
    matrix = tensor([[1, 1.001], [1.001, 1]])
    with pytest.raises(ValueError, match="not convex"):
        oco.RobustProblem([0, 0], BOX, lambda x: x @ matrix @ x).minimize()


# A function that is affine on its set need not be so outside it, nor smooth on its edge.

SAME_ON_UNIT = ["u.clamp(max=1)", "u.abs()", "torch.where(u > 1, 1, u)", "1 - (1 - u).relu()"]


@pytest.mark.parametrize(
    ("text", "method"), list(zip(SAME_ON_UNIT, ["auto", "players"] * 2, strict=True))
)
def test_shared_rows_are_not_sampled_outside_their_set(text, method):
    table = tensor([[1, 0], [0, 1], [1, -1]])
    rows = oco.Uncertain(spelled(f"A @ ({text}) - x", "x", "u", A=table), UNIT, 2, shared=True)
    problem = oco.RobustProblem(torch.zeros(3), oco.Box(0, 10), torch.sum, [rows])
    require_solved(problem.minimize(1e-3, method=method), 3, 1e-3)
    assert problem.worst_case([0, 0, 0]).constraints[0].value.tolist() == pytest.approx([1, 1, 1])


def test_nothing_is_evaluated_outside_a_cut_set():
    def cost(x, u):
        assert u.sum() <= 0.5 + 1e-9
        return x @ u

    objective = oco.Uncertain(cost, UNIT, 2, where=lambda u: u.sum() - 0.5)
    problem = oco.RobustProblem([1, 0], oco.Simplex(), objective)
    assert problem.worst_case([1, 0]).objective.bound.item() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "over", "where"),
    [
        ("u.abs()", oco.Orthant(), lambda u: u - 1),
        ("u.relu()", UNIT, ()),
        ("u.abs()", BOX, lambda u: -u),
        ("(u - 0.3).abs()", oco.Box(-1, 1.3), lambda u: 0.3 - u),
        ("torch.where(u > 0, u, 0)", oco.Orthant(), lambda u: u - 1),
    ],
)
def test_a_kink_on_the_edge_of_the_scenarios(text, over, where):
    cost = oco.Uncertain(spelled(f"x @ {text} - 3 * x.sum()", "x", "u"), over, 1, where=where)
    problem = oco.RobustProblem([0], BOX, cost)
    require_solved(problem.minimize(1e-3, method="players"), -2, 1e-3)
    assert problem.worst_case([1]).objective.bound >= -2


# Autograd's answer at a tie, and beside one.

ONES, SITES = torch.ones(1, 2).double(), 100 + normal(40, 3)
WEIGHTS = torch.ones(40).double().index_fill(0, torch.tensor(0), 50)
NEAR_TIE, CENTRING = [0.1 + 0.2, 0.3, 0.3], (torch.eye(3).double() * 3 - 1)
AT_TIES = {
    "torch.cdist(x[None], ONES, p=math.inf).sum() + 0.75 * x.sum()": (oco.Box(-1, 0), [0, 0], 0.5),
    "torch.pdist(torch.cat([x[None], ONES]), math.inf).sum() + 0.75 * x.sum()": (
        oco.Box(-1, 0),
        [0, 0],
        0.5,
    ),
    "x.std() - 0.3 * x[0]": (UNIT, NEAR_TIE, -0.3),
    "x.var(0).sqrt() - 0.3 * x[0]": (UNIT, NEAR_TIE, -0.3),
    "torch.std_mean(x[None], 1, correction=1)[0].sum() - 0.3 * x[0]": (UNIT, NEAR_TIE, -0.3),
    "(x @ CENTRING @ x / 6).sqrt() - 0.3 * x[0]": (UNIT, NEAR_TIE, -0.3),
    "(x @ CENTRING @ x / 6).relu().sqrt() - 0.3 * x[0]": (UNIT, NEAR_TIE, -0.3),
    "torch.cdist(x[None], SITES)[0] @ WEIGHTS": (
        oco.Box(95, 105),
        SITES[0].tolist(),
        float((SITES - SITES[0]).norm(dim=1) @ WEIGHTS),
    ),
}


@pytest.mark.parametrize("text", AT_TIES)
def test_kernels_that_mislead_at_a_tie(text):
    (over, start, value), function = AT_TIES[text], spelled(text, "x")
    problem = oco.RobustProblem(start, over, function)
    require_solved(problem.minimize(), value)
    results = [
        problem.minimize(method="players", max_rounds=3),
        by_solver(function, over, tensor(start), 3),
        by_game(function, over, tensor(start), 1),
    ]
    if "CENTRING" not in text:
        results.append(oco.RobustProblem(start, over, black_box(function)).minimize(max_rounds=3))
    for result in results:
        assert result.proved == ("lower", "upper")
        assert result.lower - 1e-12 <= value <= result.upper + 1e-12


@pytest.mark.parametrize(
    "text",
    ["torch.cdist(z[None], 0 * z[None], math.inf)", "F.pdist(torch.stack([z, 0 * z]), math.inf)"],
)
def test_a_tie_that_fills_the_set(text):
    distance = spelled(text, "z")
    problem = oco.RobustProblem([1], UNIT, lambda x: (distance(x[[0, 0, 0]]) - 2 * x).sum())
    require_solved(problem.minimize(method="players"), -1)


def test_a_norm_whose_powers_underflow():
    result = by_solver(lambda x: x.norm(50) - 0.5 * x.sum(), BOX, tensor([3.45e-7] * 2), 12)
    assert result.lower <= 0 <= result.upper


def test_a_tie_in_the_scenario():
    gain = spelled(
        "x.sum() - torch.cdist(u[None], ONES, p=math.inf).sum() - 0.75 * u.sum()", "x", "u"
    )
    problem = oco.RobustProblem([0], UNIT, oco.Uncertain(gain, oco.Box(-1, 0), 2))
    result = problem.minimize(method="players", max_rounds=3)
    assert result.lower <= -0.5 <= result.upper


# A condition's own domain cuts the set too.


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(u**1.5).sum() - 1", 2 ** (1 / 3)),
        ("u @ u.sqrt() - 1", 2 ** (1 / 3)),
        ("(u**1.5).sum() ** (2 / 3) - 1", 2 ** (1 / 3)),
        ("0.5 - u.sqrt().sum()", 2**0.5),
        ("torch.xlogy(u, u).sum() - 1", 2**0.5),
        ("(u + 0.5)[1] ** 2.5 - 9", 1 + 1.5**0.5),
        ("(u**1.5)[0] - 1", 6**0.5),
    ],
)
def test_where_keeps_only_the_points_at_which_it_is_defined(text, value):
    where = spelled(text, "u")
    cost = oco.Uncertain(lambda x, u: x[0] * (tensor([1, -2, 1]) @ u), oco.Ball(), 3, where=where)
    result = oco.RobustProblem([1.5], RIGHT, cost).minimize()
    require_solved(result, value)
    assert where(result.worst_case.objective.scenario) <= 1e-9


def test_a_condition_may_be_convex_only_where_the_others_hold():
    cost = oco.Uncertain(lambda x, u: (x - u).sum(), BOX, 1, where=[lambda u: 1 / u - 2, torch.neg])
    require_solved(oco.RobustProblem([1], RIGHT, cost).minimize(), 0.5)


# worst() gives a value, of a function that is affine on its set.


@pytest.mark.parametrize(
    ("text", "method"), [("u * u.log() - 0.5", "players"), ("-u.sqrt() + u - 1", "auto")]
)
def test_worst_is_a_value_and_not_a_bound(text, method):
    cost = oco.Uncertain(lambda x, u: -x @ u, BOX, 1, where=spelled(text, "u"))
    problem = oco.RobustProblem([1], RIGHT, lambda x: cost.worst(x) + x.sum())
    require_solved(problem.minimize(method=method), 1)


def test_worst_refuses_to_pass_off_a_loose_bound(monkeypatch):
    support = CutSet.support
    monkeypatch.setattr(CutSet, "support", lambda *given: support(*given) + 0.1)
    cost = oco.Uncertain(lambda x, u: x @ u, BOX, 2, where=lambda u: u.sum() - 1)
    with pytest.raises(ValueError, match=r"known only to lie in \[1, 1.1"):
        cost.worst(torch.ones(2))


@pytest.mark.parametrize("wrapped", [lambda function: function, black_box])
@pytest.mark.parametrize(
    "text",
    [
        "10 * (u.sum() - 2.5).relu()",
        "(u.min() - 0.99).clamp(min=0) * x[0]",
        "(u[0] - u[1] - 0.9).relu() - 2 * (u[0] - u[1] - 0.95).relu()",
        "u.prod()",
    ],
)
def test_worst_refuses_a_bend_in_a_corner(text, wrapped):
    cost = oco.Uncertain(wrapped(spelled(f"x.sum() + {text}", "x", "u")), UNIT, 3)
    with pytest.raises(ValueError, match="affine in u"):
        oco.RobustProblem([1], RIGHT, cost.worst).minimize()


@pytest.mark.parametrize("bend", [F.relu, lambda z: F.softplus(500 * z)])
def test_worst_refuses_a_bend_in_a_small_cap_of_a_ball(bend):
    cost = oco.Uncertain(lambda x, u: x.sum() + bend(u.sum() - 4.4), oco.Ball(), 20)
    with pytest.raises(ValueError, match="affine in u"):
        cost.worst(torch.ones(1))


@pytest.mark.parametrize("text", SAME_ON_UNIT)
def test_worst_takes_a_function_that_is_affine_on_its_set_alone(text):
    cost = oco.Uncertain(spelled(f"x @ ({text})", "x", "u"), UNIT, 2)
    assert cost.worst(tensor([2, -1])).item() == pytest.approx(2)
    problem = oco.RobustProblem([1, 1], BOX, lambda x: cost.worst(x) - 2 * x.sum())
    require_solved(problem.minimize(), -2)


def test_worst_takes_a_function_whose_terms_cancel():
    rows = oco.Uncertain(lambda x, u: (u * 3 * x).sum(1) - (u * 0.3).sum(1), BOX, (2, 3))
    assert rows.worst(torch.full((3,), 0.1, dtype=torch.float64)).abs().max() < 1e-15


def test_worst_over_a_set_with_no_conic_form():
    class Interval(oco.EuclideanMap):
        def project(self, point):
            return point.clamp(-1, 1)

        def support(self, direction):
            return direction.abs().sum(-1)

    cost = oco.Uncertain(lambda x, u: (x - 0.3) @ u, Interval(), 2)
    result = oco.RobustProblem([1, -1], BOX, lambda x: 1 + cost.worst(x)).minimize()
    require_solved(result, 1)


def test_worst_of_an_unread_function_is_only_probed():
    cost = oco.Uncertain(lambda x, u: x @ u + (u.sum() - 1.5).relu(), oco.Simplex(), 2)
    result = oco.RobustProblem([1, 1], RIGHT, cost.worst).minimize()
    require_solved(result, 1)
    assert result.convexity == "probed"


def test_a_piece_with_a_kink_in_a_corner_is_refused():
    loss = oco.Wasserstein(lambda x, z: z @ x + (z.amin(1) - 5).relu(), normal(3, 20), 1.0)
    with pytest.raises(ValueError, match="not affine in z"):
        oco.RobustProblem(torch.zeros(20), BOX, loss).minimize()


# What is known of a set, and what is known only on it.


@pytest.mark.parametrize("least", [-1, -0.05])
def test_matrices_with_a_negative_floor_are_not_semidefinite(least):
    def cost(x, s):
        return x @ s @ x - 100 * (s - least * torch.eye(2) / 2).square().sum()

    over = oco.PositiveSemidefinite(least)
    with pytest.raises(ValueError, match="not convex in x"):
        oco.RobustProblem([0, 0], BOX, oco.Uncertain(cost, over, (2, 2))).minimize()
    with pytest.raises(ValueError, match="not convex in x"):
        oco.solve_saddle(cost, [0, 0], torch.eye(2), BOX, over)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x @ u**2", 1),
        ("-x @ u.abs() + 0.1 * u.sum()", 1.1),
        ("x.abs() @ u - x.relu() @ u - u @ u", 0.25),
        ("-x.abs() @ u**2 + u.sum()", 0.25),
    ],
)
def test_an_audit_outside_the_set_examines_afresh(text, value):
    cost = oco.Uncertain(spelled(text, "x", "u"), BOX, 1)
    case = oco.RobustProblem([1], oco.Box(0, 2), cost).worst_case([-1]).objective
    assert case.value - 1e-9 <= value <= case.bound
    assert value >= 1 or case.bound < value + 1e-6


def test_the_slack_of_a_worst_case_passes_through_what_reads_it():
    cost = oco.Uncertain(lambda x, u: -x @ u, BOX, 1, where=lambda u: torch.xlogy(u, u) - 0.5)
    nested = oco.RobustProblem([2], RIGHT, lambda x: (1e6 * cost.worst(x) + x).relu().sum())
    saddle = oco.solve_saddle(lambda x, y: cost.worst(x) + x.sum() - y @ y, [2], [0], RIGHT, BOX)
    for result in (nested.minimize(1e-4), saddle):
        assert result.lower <= 1 <= result.upper < 1.001


@pytest.mark.parametrize("spelling", ["sum", "product"])
def test_a_coefficient_that_lifting_rounds_away_proves_no_infeasibility(spelling):
    factors = torch.tensor([1e8, -1e-9], dtype=torch.float64)

    def row(x):
        terms = torch.stack([x[1] - x[0], x[0]])
        return 1 + (factors @ terms if spelling == "product" else 1e8 * terms[0] - 1e-9 * terms[1])

    assert row(torch.tensor([2e9, 2e9], dtype=torch.float64)) < 0
    rows = [lambda x: x[0] - x[1], row]
    result = oco.RobustProblem(torch.zeros(2), None, lambda x: x.abs().sum(), rows).minimize(
        max_rounds=60
    )
    assert result.status != "infeasible"
    assert result.lower <= 2e9
