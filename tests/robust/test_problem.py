"""Audits, ready-made terms, edge cases and misuse."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.robust import known
from tests.robust.known import black_box

BOX, BALL = oco.Box(-1, 1), oco.Ball()


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def minimum(objective, constraints=(), equalities=(), x_map=BOX, **options):
    return oco.RobustProblem([0.3, -0.2], x_map, objective, constraints, equalities).minimize(
        **options
    )


def test_an_audit_of_curved_kinked_and_plain_functions():
    slopes = randn(4, 3)
    curved = oco.Uncertain(
        lambda x, u: (u * slopes).sum(1) * x[0] - u.square().sum(1), oco.Ball(9), (4, 3)
    )
    kinked = oco.Uncertain(lambda x, u: x[1] - (u - 0.3).abs().sum(), BOX, (2,))
    problem = oco.RobustProblem([0, 0], BOX, None, [curved, kinked, torch.square], [torch.sum])
    report = problem.worst_case([2.0, 0.5], tol=1e-7)
    expected = [
        slopes.square().sum(1),
        torch.tensor(0.5).double(),
        torch.tensor([4, 0.25]).double(),
    ]
    for case, value in zip(report.constraints, expected, strict=True):
        assert (case.value <= value + 1e-12).all()
        assert (case.bound >= value - 1e-12).all()
        assert_close(case.bound, value, atol=1e-4, rtol=0)
    assert_close(report.constraints[0].scenario, slopes, atol=1e-4, rtol=0)
    assert (report.equalities[0], report.in_set) == (2.5, False)
    assert report.violation == pytest.approx(max(4, slopes.square().sum(1).max().item()), abs=1e-4)


def test_an_audit_takes_the_direction_of_the_latest_solve():
    problem, x = known.stock_problem(5), torch.full((150,), 1 / 150)
    problem.maximize(max_rounds=1)
    assert (
        problem.worst_case(x).objective.value
        < problem.worst_case(x, maximize=False).objective.value
    )


@pytest.mark.parametrize("kind", ["dense", "scipy", "torch", "spread"])
def test_linear_rows_equal_the_function_written_out(kind):
    a, spread, b = randn(4, 2), randn(4, 2).abs() * torch.tensor([0.3, 0]), torch.ones(4) / 2
    p, over = spread.diag_embed(), oco.Budget(1.5)
    ready = {
        "dense": lambda: oco.RobustLinear(a, p, b, over),
        "scipy": lambda: oco.RobustLinear(
            *(scipy.sparse.csr_array(t.view(-1, 2)) for t in (a, p)), b, over
        ),
        "torch": lambda: oco.RobustLinear(a.to_sparse(), p.view(-1, 2).to_sparse(), b, over),
        "spread": lambda: oco.RobustLinear(a, b=b, over=over, spread=spread),
    }[kind]()
    written = oco.Uncertain(lambda x, u: (a + spread * u) @ x - b, over, (4, 2))
    assert minimum(torch.sum, [ready]).value == pytest.approx(
        minimum(torch.sum, [written]).value, rel=2e-6
    )


@pytest.mark.parametrize("hard", [False, True])
def test_a_quadratics_worst_case_is_exact_and_on_the_sphere(hard):
    a, p, shifts, x = randn(3, 4, 2) * (not hard), randn(3, 2, 4, 2), randn(3, 2, 4), randn(2)
    problem = oco.RobustProblem(x, BALL, constraints=oco.RobustQuadratic(a, p, shifts=shifts))
    (case,) = problem.worst_case(x).constraints

    def true(u):
        return (a @ x + (u[..., None] * (p @ x + shifts)).sum(-2)).square().sum(-1)

    angles = torch.linspace(0, 2 * math.pi, 20_001).double()
    circle = torch.stack([angles.cos(), angles.sin()], -1)[:, None]
    assert_close(case.bound, true(circle).amax(0), rtol=1e-6, atol=0)
    assert_close(true(case.scenario), case.bound)
    assert_close(case.scenario.norm(dim=-1), torch.ones(3).double())


def test_a_set_for_each_constraint_and_one_number_for_each_row():
    rows = [
        oco.Uncertain(lambda x, u: -x + u - 0.5, oco.Box(0, [0.1, 0.2]), (2,)),
        oco.Uncertain(lambda x, u: -(1 + u) @ x - 0.5, oco.Ball(0.0), (2,)),
        lambda x: 0 * x,
    ]
    result = minimum(lambda x: 2 * x[0] + x[1], rows)
    assert (result.status, result.violation) == ("optimal", 0)
    assert result.lower <= -0.9 <= result.upper
    assert torch.cat([m.reshape(-1) for m in result.multipliers[:2]]).tolist() == pytest.approx(
        [1, 0, 1], abs=1e-3
    )


def test_equalities():
    result = minimum(lambda x: x @ x, [lambda x: 0.6 - x[0]], [lambda x: x.sum() - 1])
    assert result.status == "optimal"
    assert result.lower <= 0.52 <= result.upper + 1e-9
    assert result.violation < 1e-7
    assert float(result.multipliers[1]) == pytest.approx(-0.8, abs=1e-2)
    result = minimum(torch.sum, equalities=[lambda x: x.sum() - 2.001])
    assert (result.status, result.lower) == ("infeasible", math.inf)


def test_constraints_with_no_interior():
    result = minimum(lambda x: x @ x, [lambda x: x.sum() - 1, lambda x: 1 - x.sum()])
    assert result.status == "optimal"
    assert result.lower <= 0.5 <= result.upper + 1e-9
    assert result.violation < 1e-7


@pytest.mark.parametrize("x_map", [None, oco.Box(-1e20, 1e20), oco.Box(0, math.inf)])
def test_an_unbounded_set_is_proved_if_read_and_otherwise_gets_no_made_up_bound(x_map):
    row = oco.Uncertain(lambda x, u: (1 + u) @ x - 1, oco.Box(-0.25, 0.25), (2,))
    result = minimum(lambda x: (x - 1) @ (x - 1), [row], x_map=x_map)
    assert (result.status, result.proved) == ("optimal", ("lower", "upper"))
    assert result.lower <= 0.72 <= result.upper
    result = minimum(black_box(lambda x: (x - 1) @ (x - 1)), [row], x_map=x_map)
    assert (result.status, result.solved) == ("uncertified", True)
    assert "within a distance of" in result.message
    assert "Ball or a Box" in result.message
    assert result.lower <= 0.72 <= result.upper <= 0.7201
    assert result.violation == 0
    assert minimum(torch.sum, [lambda x: x @ x + 1], x_map=x_map).status in (
        "uncertified",
        "infeasible",
    )


def test_an_unbounded_scenario_is_proved_if_read_and_otherwise_gives_no_upper_bound():
    loss = oco.Uncertain(lambda x, u: (x - 1) @ (x - 1) + u @ x - u @ u, oco.Euclidean(), (2,))
    result = oco.RobustProblem([0, 0], BOX, loss).minimize()
    assert result.status == "optimal"
    assert result.lower <= 0.4 <= result.upper
    loss.function = black_box(loss.function)
    result = oco.RobustProblem([0, 0], BOX, loss).minimize()
    assert (result.status, result.upper) == ("uncertified", math.inf)
    assert [*result.x.tolist(), result.value] == pytest.approx([0.8, 0.8, 0.4], abs=1e-4)


def test_a_generous_box_does_not_loosen_the_tolerance():
    row = oco.Uncertain(lambda x, u: (1 + u) @ x - 1, oco.Box(-0.25, 0.25), (2,))
    result = minimum(lambda x: (x - 1) @ (x - 1), [row], x_map=oco.Box(-1e6, 1e6), max_rounds=500)
    assert result.lower <= 0.72 <= result.upper
    assert result.status == "limit" or result.gap < 1e-6
    assert result.value == pytest.approx(0.72)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_each_row_do_not_matter(scale):
    rows = [
        oco.Uncertain(lambda x, u: scale * (-(1 + u) @ x - 1), oco.Ball(0.5), (2,)),
        lambda x: (x[0] + 0.4) / scale,
    ]
    result = minimum(lambda x: x.sum() * scale, rows)
    plain = [
        oco.Uncertain(lambda x, u: -(1 + u) @ x - 1, oco.Ball(0.5), (2,)),
        lambda x: x[0] + 0.4,
    ]
    assert result.status == "optimal"
    assert result.value / scale == pytest.approx(minimum(torch.sum, plain).value, rel=3e-6)


def test_a_warm_start_saves_rounds():
    problem = known.linear_program(20, 40, 3, BALL)
    cold = problem.minimize()
    warm = problem.minimize(warm_start=cold)
    assert warm.status == problem.minimize(warm_start=cold.x).status == "optimal"
    assert warm.rounds <= cold.rounds / 3
    with pytest.raises(ValueError, match="warm_start has shape"):
        problem.minimize(warm_start=[0])


def leaky(x, u):
    return u @ x + 1e-3 * u[2, 0] * torch.tensor([1.0, 0, 0])


@pytest.mark.parametrize(
    ("function", "shape", "cause"),
    [
        (lambda x, u: (u @ x) ** 2, (2,), "not concave in u"),
        (lambda x, u: u @ x - x @ x, (2,), "not convex in x"),
        (lambda x, u: u @ x + torch.tensor([9.0, 9, -0.1]) * (x @ x), (3, 2), "not convex in x"),
        (leaky, (3, 2), r"\(leaky\) changes with other rows"),
        (lambda x, u: u * x, (2,), "scenario of its own"),
        (lambda x, u: u * x, (3, 2), r"returned shape \(3, 2\)"),
        (lambda x, u: u @ x, (5,), "failed on tensors of shape"),
        (lambda x, u: u @ x * math.nan, (2,), "NaN"),
        (lambda x, u: u @ x - x[0].log(), (2,), "NaN"),
        (lambda x, u: u.detach() @ x, (2,), "autograd cannot follow"),
        (lambda x, u: u @ x.detach(), (2,), "autograd cannot follow"),
        (lambda x, u: float((u @ x).detach()), (2,), "returned float"),
        (lambda x, u: torch.tensor(np.dot(u.numpy(), x.numpy())), (2,), "autograd can follow"),
    ],
)
def test_misuse_names_the_function(function, shape, cause):
    with pytest.raises((TypeError, ValueError), match=rf"constraints\[1\].*{cause}"):
        minimum(torch.sum, [torch.sum, oco.Uncertain(function, BALL, shape)])


def test_other_misuse():
    with pytest.raises(ValueError, match=r"equalities\[0\] is not affine"):
        minimum(torch.sum, equalities=[lambda x: x @ x - 1])
    with pytest.raises(ValueError, match=r"objective.*returned 2 values"):
        minimum(torch.square)
    with pytest.raises(ValueError, match="objective is not concave in x"):
        oco.RobustProblem([0, 0], BOX, lambda x: x @ x).maximize()
    with pytest.raises(ValueError, match="no objective"):
        minimum(None, [torch.sum])
