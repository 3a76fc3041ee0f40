"""Each map's conic form against its `support`, and users' own forms, right and wrong."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.support import BOUNDED, names, solve
from torch_oco.functions.lifting import Region
from torch_oco.maps import Geometry
from torch_oco.search.conic._regions import _maximised
from torch_oco.search.conic._solve import solve_program

N = 6
_random = np.random.default_rng(0)
A, B, P = (torch.tensor(_random.normal(size=shape)) for shape in ((9, N), 9, (3, N, N)))


class Neutral(oco.EuclideanMap):
    """Positions that sum to 0 and have length at most `radius`, which may differ by row."""

    def __init__(self, radius=1.0):
        super().__init__()
        self.radius = torch.as_tensor(radius, dtype=torch.float64)

    def project(self, point):
        centred = point - point.mean(-1, keepdim=True)
        return centred / (centred.norm(dim=-1) / self.radius).clamp(min=1)[..., None]

    def support(self, direction):
        return self.radius * (direction - direction.mean(-1, keepdim=True)).norm(dim=-1)

    def conic_form(self, form):
        form.zero(form.point.sum(-1))
        form.second_order(self.radius, form.point)


class FourthPowerBall(oco.EuclideanMap):
    """Only its conic form and its support are used."""

    def project(self, point):
        return point / point.norm(4, dim=-1, keepdim=True).clamp(min=1)

    def support(self, direction):
        return direction.norm(4 / 3, dim=-1)

    def conic_form(self, form):
        shares = form.variable(form.point.shape[-1])
        form.power(shares, 1, form.point, 1 / 4)
        form.nonnegative(1 - shares @ np.ones(shares.shape[-1]))


DESCRIBED = [case for case in BOUNDED if Geometry(case.map).has_conic_form]
OTHERS = {
    "by columns": (oco.Budget([0.0, 0.5, 1.5, 9.0], dim=0), (3, 4)),
    "whole tensor": (oco.KLBall(0.2, dim=None), (3, 4)),
    "two dimensions": (oco.Ball([1.0, 2.0], 0.5, dim=(0, 2)), (3, 2, 2)),
    "a number": (oco.L1Ball(2.0), ()),
    "own factors": (oco.Ellipsoid(1.0, _random.normal(size=(2, 4, 3))), (2, 4)),
    "own radii": (Neutral([1.0, 3.0]), (2, 4)),
    "power cones": (FourthPowerBall(), (2, 4)),
}


@pytest.mark.parametrize(
    ("own", "shape"),
    [*((case.map, (2, *case.shape)) for case in DESCRIBED), *OTHERS.values()],
    ids=[*names(DESCRIBED), *OTHERS],
)
def test_a_linear_function_has_the_same_maximum_over_the_form_as_over_the_set(own, shape):
    region = Region.plain(Geometry(own), torch.Size(shape))
    for direction in torch.randn(2, *shape, dtype=torch.float64):
        gains = direction.reshape(-1).numpy()
        point, _ = _maximised(region, gains, solve_program)
        assert gains @ point == pytest.approx(float(own.support(direction).sum()), abs=1e-6)


def test_expressions_follow_numpy():
    form, values = oco.ConicForm(torch.zeros(2, 4), (2, 4)), _random.normal(size=(2, 4))
    matrix = _random.normal(size=(4, 3))
    for write in (
        lambda x: 2 - x[..., 1:] / 3 + np.arange(3) * x[..., :-1],
        lambda x: -(x @ matrix).sum(-1) + x @ matrix[:, 0],
        lambda x: x.reshape(2, 2, 2).sum(1) - x[..., [3, 3]],
    ):
        found = write(form.point)
        chosen = np.take_along_axis(values, found.columns.reshape(2, -1), 1)
        sums = (found.weights * chosen.reshape(found.weights.shape)).sum(-1)
        assert found.constant + sums == pytest.approx(write(values))
    with pytest.raises(TypeError, match="by numbers only"):
        form.point * form.point
    with pytest.raises(ValueError, match="last dimension"):
        form.zero(form.point.sum(0))
    with pytest.raises(ValueError, match="NaN"):
        form.nonnegative(form.point + math.nan)


def as_decision(own):
    return oco.RobustProblem(np.zeros(N), own, lambda x: (A @ x - B).abs().sum())


def as_scenario(own, **options):
    rows = oco.Uncertain(lambda x, u: A[:3] @ x + (u * (P @ x)).sum(1) - 1, own, (3, N), **options)
    return oco.RobustProblem(np.zeros(N), oco.Box(-1, 1), lambda x: A[4] @ x, [rows])


@pytest.fixture(scope="module")
def optima():
    x, a = cp.Variable(N), A.numpy()
    fit = solve(cp.Minimize(cp.norm1(a @ x - B.numpy())), [cp.sum(x) == 0, cp.norm(x) <= 0.3])
    centred = [(p - p.mean(0)).numpy() @ x for p in P]
    rows = [a[i] @ x + 0.3 * cp.norm(centred[i]) <= 1 for i in range(3)]
    return {as_decision: fit, as_scenario: solve(cp.Minimize(a[4] @ x), [*rows, cp.abs(x) <= 1])}


@pytest.mark.parametrize("problem", [as_decision, as_scenario])
def test_a_users_form_gets_a_conic_solver(problem, optima):
    result = problem(Neutral(0.3)).minimize(1e-7, max_rounds=40)
    assert result.status == "optimal"
    assert result.lower - 1e-8 <= optima[problem] <= result.upper + 1e-8


def test_a_users_set_can_be_cut():
    result = as_scenario(Neutral(0.3), where=[lambda u: u[:, 0] - 0.1]).minimize()
    x, u = result.x.numpy(), cp.Variable(N)
    inside = [cp.sum(u) == 0, cp.norm(u) <= 0.3, u[0] <= 0.1]
    worst = [A[i].numpy() @ x + solve(cp.Maximize(P[i].numpy() @ x @ u), inside) for i in range(3)]
    assert result.status == "optimal"
    assert max(worst) == pytest.approx(1, abs=1e-5)


def test_rows_of_a_users_set_are_not_taken_for_alike():
    """The two rows have the same slopes, and only the second's radius binds."""
    rows = oco.Uncertain(lambda x, u: u @ x - 1, Neutral([1.0, 4.0]), (2, 2))
    limits = [lambda x: rows.worst(x)]
    result = oco.RobustProblem(
        np.zeros(2), oco.Box(-1, 1), lambda x: x[0] - x[1], limits
    ).minimize()
    assert result.status == "optimal"
    assert result.value == pytest.approx(-math.sqrt(2) / 4, abs=1e-5)


WRONG = {
    "too small": lambda form: (form.zero(form.point.sum(-1)), form.second_order(0.1, form.point)),
    "too large": lambda form: form.second_order(1.0, form.point),
    "elsewhere": lambda form: form.second_order(0.1, form.point - 1),
    "empty": lambda form: form.second_order(-1.0, form.point),
    "everything": lambda form: None,
}


@pytest.mark.parametrize("mistake", WRONG)
@pytest.mark.parametrize("problem", [as_decision, as_scenario])
def test_a_wrong_form_leaves_the_interval_true(problem, mistake, optima):
    class Wrong(Neutral):
        def conic_form(self, form):
            WRONG[mistake](form)

    result = problem(Wrong(0.3)).minimize(max_rounds=40)
    assert result.status in ("optimal", "limit")
    assert result.lower - 1e-8 <= optima[problem] <= result.upper + 1e-8


@pytest.mark.parametrize("factor", [0.5, 2.0, -1.0])
def test_a_wrong_best_reply_is_replaced(factor):
    class Wrong(Neutral):
        def maximizer(self, direction):
            return factor * self.project(1e9 * direction)

    assert_close(Geometry(Wrong()).maximizer(A), Neutral().project(1e9 * A))


def test_a_subclass_that_changes_the_set_inherits_no_facts_about_it():
    class Named(oco.Box):
        pass

    class Halved(oco.Box):
        def project(self, point):
            return super().project(2 * point) / 2

        def support(self, direction):
            return super().support(direction) / 2

    kept, changed = Geometry(Named(0, 1)), Geometry(Halved(0, 1))
    assert (kept.has_conic_form, kept.is_box) == (True, True)
    assert (changed.has_conic_form, changed.is_box) == (False, False)
    problem = oco.RobustProblem({"x": np.zeros(2)}, {"x": Halved(0, 1)}, lambda v: v["x"].sum())
    assert problem.maximize(max_rounds=100).x["x"].tolist() == pytest.approx([0.5, 0.5])
