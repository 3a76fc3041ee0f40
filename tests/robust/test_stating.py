"""Named variables, shared scenarios, cut sets, `worst`, and variables without bounds."""

import math
import os
import re
import signal

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.robust import known
from tests.robust.known import black_box

BOX = oco.Box(-1, 1)
RANDOM = np.random.default_rng(0)
A, B = torch.tensor(RANDOM.normal(size=(30, 4))), torch.tensor(RANDOM.normal(size=30))


def least_deviations():
    w = cp.Variable(4)
    return cp.Problem(cp.Minimize(cp.norm1(A.numpy() @ w - B.numpy()))).solve(cp.HIGHS)


def test_named_variables_each_in_its_own_set(each_method):
    problem = oco.RobustProblem(
        {"w": torch.zeros(3), "scale": torch.zeros(2, 2), "tau": 0.0},
        {"w": oco.Simplex(), "scale": oco.Box(0, 2), "tau": BOX},
        lambda x: x["w"] @ torch.tensor([3.0, 1, 2]) - x["scale"].sum() + (x["tau"] - 0.5) ** 2,
    )
    result = problem.minimize()
    assert result.status == "optimal"
    assert result.lower <= -7 <= result.upper
    assert_close(result.x["tau"], torch.tensor(0.5).double(), atol=3e-3, rtol=0)
    assert result.active_bounds["w"].tolist() == [-1, 1, -1]
    assert (result.active_bounds["scale"] == 1).all()
    assert result.active_bounds["tau"] == 0
    assert problem.worst_case(result.x).objective.value == pytest.approx(result.value)
    assert problem.minimize(warm_start=result).status == "optimal"


@pytest.mark.parametrize(
    ("x0", "x_map", "cause"),
    [
        ({"w": 0.0}, {"v": BOX}, "names 'v', but x0 has only"),
        ({"w": 0.0}, BOX, "x_map must too"),
        ([0.0], {"w": BOX}, "dict of starts"),
        ({"w": torch.zeros(3)}, {"w": oco.Box(0, [1, 1])}, r"x0\['w'\]"),
    ],
)
def test_names_that_do_not_match(x0, x_map, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        oco.RobustProblem(x0, x_map, torch.sum)


@pytest.mark.parametrize("rows", [2, 7])
def test_each_row_of_a_shared_scenario_has_its_own_worst_case(each_method, rows):
    moves, x = A[:rows, :3].reshape(rows, 1, 3), cp.Variable(3)
    shared = oco.Uncertain(lambda x, u: (1 + moves * u) @ x - 1, oco.Ball(0.3), 3, shared=True)
    result = oco.RobustProblem(torch.zeros(3), oco.Box(0, 1), torch.sum, [shared]).maximize(1e-5)
    limits = [cp.sum(x) + 0.3 * cp.norm(cp.multiply(m, x)) <= 1 for m in moves[:, 0].numpy()]
    best = cp.Problem(cp.Maximize(cp.sum(x)), [*limits, x >= 0]).solve(cp.CLARABEL)
    assert result.status == "optimal"
    assert result.lower - 1e-7 <= best <= result.upper + 1e-7
    case = result.worst_case.constraints[0]
    assert case.scenario.shape == (rows, 1, 3)
    assert_close(case.value, shared.worst(result.x))
    assert_close(case.value[1], shared.function(result.x, case.scenario[1, 0])[1])


@pytest.mark.parametrize("over", [BOX, oco.Euclidean()])
def test_conditions_make_the_budget_set(over):
    p, s = known.stocks()
    p, s = p[::10], s[::10]
    where = [lambda u: u.abs().sum() - 2.5, lambda u: u.abs() - 1]
    results = [
        oco.RobustProblem(
            torch.zeros(15),
            oco.Simplex(),
            oco.Uncertain(lambda x, u: (p + s * u) @ x, *given[:2], where=given[2]),
        ).maximize()
        for given in ((over, 15, where), (oco.Budget(2.5), 15, ()))
    ]
    assert (results[0].status, results[0].proved) == ("optimal", ("lower", "upper"))
    assert results[0].lower <= results[1].upper
    assert results[1].lower <= results[0].upper
    assert results[0].y[0].abs().sum() <= 2.5 + 1e-12


def test_the_players_can_play_on_a_cut_set():
    loss = oco.Uncertain(lambda x, u: u @ x, oco.Box(0, 1), 2, where=lambda u: u.sum() - 1)
    result = oco.RobustProblem([1, 0], oco.Simplex(), loss).minimize(1e-2, method="players")
    assert (result.status, result.method) == ("optimal", "players")
    assert result.lower <= 0.5 <= result.upper


def test_conditions_are_read_afresh_and_checked():
    budget = torch.tensor(1.0)
    loss = oco.Uncertain(lambda x, u: u @ x, oco.Box(0, 1), 4, where=lambda u: u.sum() - budget)
    assert loss.worst(torch.ones(4)) == pytest.approx(1)
    budget.fill_(3)
    assert loss.worst(torch.ones(4)) == pytest.approx(3)
    budget.fill_(-1)
    with pytest.raises(ValueError, match="the set is empty"):
        loss.worst(torch.ones(4))
    with pytest.raises(ValueError, match=r"where\[0\]"):
        oco.Uncertain(loss.function, BOX, 4, where=lambda u: 1 - u @ u).worst(torch.ones(4))


def test_worst_is_the_closed_form_with_its_gradient():
    w = torch.tensor([1.0, -2.0, 0.5, 3.0], requires_grad=True)
    rows = oco.Uncertain(lambda w, u: ((A.float() + u) * w).sum(1), oco.Ball(0.1), (30, 4))
    closed = A.float() @ w + 0.1 * w.norm()
    assert_close(rows.worst(w), closed)
    assert_close(rows.worst(w, maximize=True), closed - 0.2 * w.norm())
    assert_close(*(torch.autograd.grad(v.relu().sum(), w) for v in (rows.worst(w), closed)))
    with torch.inference_mode():
        assert_close(rows.worst(w.detach().clone()), closed)
    with pytest.raises(ValueError, match="affine in u"):
        oco.Uncertain(lambda w, u: (u @ w).abs(), BOX, 4).worst(w)


@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("x_map", [None, oco.Box(-1e12, 1e12)])
def test_free_variables_in_any_units(units, x_map):
    scaled = A * torch.tensor([1, units, 1, 1 / units])
    result = oco.RobustProblem(
        torch.zeros(4), x_map, lambda w: (scaled @ w - B).abs().sum()
    ).minimize()
    assert (result.status, result.proved, result.method) == ("optimal", ("lower", "upper"), "HiGHS")
    assert result.lower - 1e-9 <= least_deviations() <= result.upper + 1e-9


def test_a_black_box_on_free_variables_is_solved_and_says_how_far_its_bound_holds():
    scaled = A * torch.tensor([1, 1e-4, 1, 1e3])
    loss = black_box(lambda w: (scaled @ w - B).abs().sum())
    result = oco.RobustProblem(torch.zeros(4), None, loss).minimize()
    assert (result.status, result.solved, result.proved) == ("uncertified", True, ("upper",))
    assert (result.lower, result.value) == (-math.inf, pytest.approx(least_deviations(), rel=1e-6))
    assert "within a distance of" in result.message


def test_drug_production_on_the_orthant(each_method):
    boxed = known.drug_production()
    problem = oco.RobustProblem(torch.zeros(4), oco.Orthant(), boxed.objective, boxed.constraints)
    result = problem.maximize()
    assert (result.status, result.violation) == ("optimal", 0)
    assert result.lower - 5e-4 <= 8294.567 <= result.upper + 5e-4


def test_equalities_of_full_rank_get_both_ends_proved():
    def solve(*equalities):
        return oco.RobustProblem(torch.zeros(3), None, lambda x: x @ x, [], equalities).minimize()

    result = solve(lambda x: 3 * x.sum() - 1)
    assert (result.status, result.proved) == ("optimal", ("lower", "upper"))
    assert result.lower <= 1 / 27 <= result.upper
    # A repeated equality could be contradictory by a rounding, so no point is proved feasible.
    result = solve(lambda x: 3 * x.sum() - 1, lambda x: 0.3 * x.sum() - 0.1)
    assert "upper" not in result.proved
    assert "an estimate" in repr(result)


@pytest.mark.parametrize("objective", [torch.sum, black_box(torch.sum)])
def test_an_unbounded_problem_says_so(objective):
    result = oco.RobustProblem([0, 0], None, objective, [lambda x: x[0] - x[1]]).minimize()
    assert (result.status, result.value, result.lower) == ("unbounded", -math.inf, -math.inf)


def test_infeasible_free_variables():
    limits = [lambda x: x.sum() - 1, lambda x: 2 - x.sum()]
    assert oco.RobustProblem([0, 0], None, torch.sum, limits).minimize().status == "infeasible"


def test_a_stalled_run_stops_and_does_not_ask_for_time(monkeypatch):
    monkeypatch.setattr("torch_oco.search._driver._STALL_AFTER", 100)
    monkeypatch.setattr("torch_oco.search._driver._STALL_SHARE", 1e-6)
    data = torch.randn(90, 41).double()
    problem = oco.RobustProblem(
        torch.zeros(40), BOX, lambda w: (data[:, 1:] @ w - data[:, 0]).abs().sum()
    )
    result = problem.minimize(1e-13, method="players")
    assert (result.status, result.rounds) == ("limit", pytest.approx(100, abs=60))
    assert "stalled" in result.message
    assert "allow more" not in result.message


def test_ctrl_c_stops_a_finish(monkeypatch):
    from torch_oco.search.conic import _lifted

    def interrupted(*arguments, solve=_lifted.solve_program):
        os.kill(os.getpid(), signal.SIGINT)
        return solve(*arguments)

    monkeypatch.setattr(_lifted, "solve_program", interrupted)
    problem = oco.RobustProblem(torch.zeros(4), BOX, lambda w: (A @ w - B).abs().sum())
    result = problem.minimize()
    assert (result.status, result.message, result.method) == ("limit", "interrupted", "players")
    assert result.lower <= least_deviations() <= result.upper


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.device("meta")])
def test_torch_modes_do_not_reach_the_solver(mode):
    start, cut = torch.zeros(4), [lambda u: u.sum() - 1]
    with mode():
        loss = oco.Uncertain(lambda x, u: (u + 1) @ x, oco.Box(0, 1), 4, where=cut)
        problem = oco.RobustProblem(start, oco.Simplex(), loss)
        assert problem.minimize().value == pytest.approx(1.25)
        assert problem.worst_case([1, 0, 0, 0]).objective.value.item() == pytest.approx(2)


def test_a_wrong_method_is_refused():
    with pytest.raises(ValueError, match='"auto" or "players"'):
        oco.RobustProblem([0], BOX, torch.sum).minimize(method="highs")


@pytest.mark.parametrize(
    ("power", "sign", "value"), [(-2, 1, 0.25), (-1, -1, 0.5), (3, -1, 1.0), (4, 1, 1.0)]
)
def test_whole_powers_of_negative_numbers(power, sign, value):
    negative = oco.Box(-2, -1)
    result = oco.RobustProblem([-1.5], negative, lambda x: sign * (x**power).sum()).minimize()
    assert result.lower <= value <= result.upper < value + 1e-6
    row = oco.Uncertain(lambda x, u: x.sum() - sign * (u**power).sum(), negative, 1)
    result = oco.RobustProblem([0.5], oco.Box(0, 1), row).minimize()
    assert result.lower <= -value <= result.upper < -value + 1e-6


@pytest.mark.parametrize("curved", [False, True])
def test_two_conditions_that_make_an_equality(curved):
    where = [lambda u: u.sum() - 0.7, lambda u: 0.7 - u.sum()]
    where += [lambda u: u.norm() - 0.5] * curved
    loss = oco.Uncertain(
        lambda x, u: (u * torch.tensor([1.0, 2, 3])) @ x, oco.Box(0, 1), 3, where=where
    )
    result = oco.RobustProblem([1, 0, 0], oco.Simplex(), loss).minimize()
    assert (result.status, result.proved) == ("optimal", ("lower", "upper"))
    # The best scenario makes u·(1, 2, 3) level, and lies inside the ball.
    assert result.lower <= 0.7 * 6 / 11 <= result.upper


def test_a_ridge_proves_any_number_of_free_variables():
    y = torch.randn(3000).double()
    result = oco.RobustProblem(
        y * 0, None, lambda x: (x - y).square().sum() + x.abs().sum()
    ).minimize()
    best = y.sign() * (y.abs() - 0.5).relu()
    assert (result.status, result.proved) == ("optimal", ("lower", "upper"))
    assert result.lower <= (best - y).square().sum() + best.abs().sum() <= result.upper


def test_a_solved_point_without_a_proof_says_how_far_its_bound_holds():
    """One feature is the sum of two others, so no correction of the multipliers can be verified."""
    data = torch.cat([A, A[:, :1] + A[:, 1:2]], 1)
    result = oco.RobustProblem(
        torch.zeros(5), None, lambda w: (data @ w - B).abs().sum()
    ).minimize()
    assert (result.status, result.solved, result.proved) == ("uncertified", True, ("upper",))
    assert result.value == pytest.approx(least_deviations(), rel=1e-9)
    bound, distance = map(float, re.findall(r"bound (\S+) .* distance of (\S+)", result.message)[0])
    assert least_deviations() * (1 - 2e-6) < bound < least_deviations()
    assert distance > 1e3


@pytest.mark.parametrize(
    "cost",
    [
        lambda u: 100 * (u[:3].sum() - 2.9).relu() + 0.1 * u[3:].sum(),
        lambda u: torch.stack([u[:3].sum() - 2.9, 0.01 * u[5] + 0.05]).max() - u @ u,
        lambda u: (u[7:10].sum() + 2.95).abs(),
    ],
)
def test_a_wrong_kink_in_a_corner_of_the_set_is_refused(cost):
    objective = oco.Uncertain(lambda x, u: x.sum() + cost(u), oco.Budget(3), 20)
    with pytest.raises(ValueError, match="not concave in u"):
        oco.RobustProblem(torch.zeros(1), oco.Box(0, 1), objective).minimize()


@pytest.mark.parametrize(
    "objective",
    [lambda x: x @ x - 1e5 * (x[0] - 1000).relu(), lambda x: (x.clamp(0, 5) - x / 2).sum()],
)
def test_a_wrong_kink_far_from_the_start_is_refused(objective):
    with pytest.raises(ValueError, match="not convex in x"):
        oco.RobustProblem(torch.zeros(1), None, objective).minimize()


def test_logarithms_may_start_on_the_edge_of_an_unbounded_set():
    problem = oco.RobustProblem(
        torch.zeros(30), oco.Orthant(), lambda x: x.log().sum(), [lambda x: x.sum() - 120]
    )
    result = problem.maximize()
    assert result.lower <= 30 * math.log(4) <= result.upper
    assert result.value == pytest.approx(30 * math.log(4), rel=1e-6)


def test_a_single_feasible_point_is_not_reported_as_none():
    result = oco.RobustProblem(
        torch.zeros(2), None, lambda x: x[0] + 1, [lambda x: x @ x]
    ).minimize()
    assert result.lower <= 1
    assert result.value == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("over", "norm", "radii"),
    [
        (oco.Ball(0.1), 2, 0.1),
        (oco.Box(-0.125, 0.125), 1, 0.125),
        (oco.Ball(torch.arange(1, 31.0) / 128), 2, np.arange(1, 31) / 128),
    ],
)
def test_worst_cases_are_merged_only_where_sets_and_slopes_agree(over, norm, radii):
    labels = (A[:, 0] + B / 2).sign()
    slack = oco.Uncertain(lambda w, u: 1 - labels * ((A + u) @ w), over, A.shape)
    result = oco.RobustProblem(
        torch.zeros(4), None, lambda w: slack.worst(w).relu().sum()
    ).minimize()
    w = cp.Variable(4)
    margins = cp.multiply(labels.numpy(), A.numpy() @ w) - radii * cp.norm(w, norm)
    expected = cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - margins)))).solve(cp.CLARABEL)
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, rel=2e-6)


CAPS = torch.tensor([1.0, math.inf, 2.0])


def capped(constraints=(), equalities=()):
    constraints = [lambda x: x - CAPS, *constraints]
    return oco.RobustProblem(
        torch.zeros(3), oco.Box(0, 5), lambda x: -x.sum(), constraints, equalities
    )


def test_an_infinite_limit_is_no_limit(each_method):
    problem = capped()
    result = problem.minimize()
    assert result.status == "optimal"
    assert result.lower <= -8 <= result.upper
    assert_close(result.multipliers[0], torch.tensor([1.0, 0, 1]).double(), atol=1e-3, rtol=0)
    assert result.worst_case.constraints[0].value[1] == -math.inf
    assert problem.minimize(warm_start=result).value == pytest.approx(-8)
    assert problem.worst_case([3.0, 5, 0]).violation == pytest.approx(2)
    assert problem.check_feasibility(1e-6).status == "feasible"


def test_constraints_with_no_rows_keep_their_places(tmp_path):
    none = torch.zeros(0, 3)
    problem = capped([lambda x: none @ x, lambda x: x - math.inf], [lambda x: none @ x])
    for _ in range(2):
        result = problem.minimize(checkpoint=tmp_path / "run.pt")
        assert result.lower <= -8 <= result.upper < -7.999
    assert [len(prices) for prices in result.multipliers] == [3, 0, 3, 0]
    assert result.plot().axes


def test_a_feasibility_check_needs_some_limit():
    problem = oco.RobustProblem([0.0], constraints=[lambda x: x - math.inf])
    with pytest.raises(ValueError, match="no constraint with a limit"):
        problem.check_feasibility(1e-3)


def test_a_value_that_is_infinite_only_at_the_start_is_not_dropped():
    problem = oco.RobustProblem([0.0], oco.Box(0, 5), lambda x: -x[0], [lambda x: x.log()])
    with pytest.raises(ValueError, match="not convex"):
        problem.minimize()


def test_a_convex_constraint_that_underflows_at_the_start_is_kept():
    rows = [lambda x: x.exp().sum().log() - 1]
    result = oco.RobustProblem([-800, -800], oco.Box(-1000, 5), lambda x: -x.sum(), rows).minimize()
    assert result.status == "optimal"
    assert result.lower <= 2 * math.log(2) - 2 <= result.upper


def test_a_function_may_return_a_list():
    result = capped([lambda x: [x[0] + x[1] - 4, x[1:] - 3.5]]).minimize()
    assert result.lower <= -6 <= result.upper < -5.999
    assert len(result.multipliers[1]) == 3


def test_a_comparison_is_told_how_to_become_a_constraint():
    with pytest.raises(TypeError, match="a - b for a <= b"):
        capped([lambda x: x.sum() <= 1]).minimize()


def weighted(over, where):
    slope = torch.tensor([1.0, 0, -1])
    cost = oco.Uncertain(lambda x, u: u @ (x - 1) ** 2 + slope @ x, over, 3, where=where)
    return oco.RobustProblem(torch.zeros(3), oco.Box(-2, 2), cost)


@pytest.mark.parametrize(
    ("over", "where", "value", "convexity"),
    [
        (BOX, lambda u: 0.5 - u, -0.5, "proved"),
        (oco.Ball(), lambda u: -u, -(0.5**0.5), "proved"),
        (oco.Euclidean(), lambda u: (u - 1).norm() - 0.5, -1 / (2 + 0.5**0.5), "probed"),
    ],
)
def test_curvature_is_needed_only_within_the_cut(over, where, value, convexity):
    result = weighted(over, where).minimize()
    assert (result.status, result.convexity) == ("optimal", convexity)
    assert result.lower <= value <= result.upper


@pytest.mark.parametrize("where", [lambda u: -0.2 - u, lambda u: -u[:2], lambda u: u - 0.5])
def test_a_cut_that_leaves_negative_weights_is_refused(where):
    with pytest.raises(ValueError, match="not convex in x"):
        weighted(BOX, where).minimize()


def test_a_point_stuck_on_the_kinks_beside_0_is_not_taken_for_solved():
    targets, odd = np.random.default_rng(0).normal(size=30), np.arange(30) % 2
    z = cp.Variable(30)
    twin = cp.sum_squares(z - targets) / 20 + cp.norm1(cp.cumsum(z) - odd * targets) / 2
    best = cp.Problem(cp.Minimize(twin)).solve(cp.CLARABEL)
    b, c = torch.tensor(targets), torch.tensor(odd * targets)

    def cost(x):
        return (x * 1e3 - b).square().sum() / 20 + 0.5 * ((x * 1e3).cumsum(0) - c).abs().sum()

    result = oco.RobustProblem(torch.zeros(30), None, black_box(cost)).minimize(max_rounds=340)
    assert not result.solved or result.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("narrowing", [0, 1e-7])
def test_a_long_wedge_is_told_from_an_open_strip(narrowing):
    def walls(x):
        return [x[0] - x[1] - 1, x[1] - (1 - narrowing) * x[0] - 1, x[2].exp() - 2]

    result = oco.RobustProblem(torch.zeros(3), None, lambda x: -x.sum(), walls).minimize()
    if narrowing:
        assert result.value == pytest.approx(-4e7, rel=1e-3)
    else:
        assert result.status == "unbounded"
