"""A misread function gives a withdrawn claim or a right one, and a true claim is left alone."""

import math

import pytest
import torch

import torch_oco as oco
from torch_oco.functions import Function
from torch_oco.games import _saddle
from torch_oco.maps import Geometry
from torch_oco.proofs import refute_saddle
from torch_oco.robust import _problem, _review

BOX = oco.Box(-1, 1)
C = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
ZERO = torch.zeros(3, dtype=torch.float64)


@pytest.fixture
def misread(monkeypatch):
    """Has the solver take `wrong` for one function: on its first attempt, or on every one."""

    def damage(role, wrong, always):
        term, attempts = _problem.Term, []

        def damaged(source, its_role, *rest, **options):
            if its_role == role:
                attempts.append(role)
                source = wrong if always or len(attempts) == 1 else source
            return term(source, its_role, *rest, **options)

        monkeypatch.setattr(_problem, "Term", damaged)

    return damage


class Halved(torch.autograd.Function):
    """The identity, with half of its gradient."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, slope):
        return slope / 2


def gain(x, u):
    return (C + u) @ x


def row(radius, **options):
    return oco.Uncertain(lambda x, u: (u - C) @ x - 1, oco.Box(-radius, radius), 3, **options)


def shared(signs):
    return oco.Uncertain(lambda x, u: signs * u - x, oco.Box(0, 0.5), 3, shared=True)


def cut(level):
    return oco.Uncertain(gain, BOX, 3, where=lambda u: u.abs().sum() - level)


# The objective, the constraint, which of them is misread and as what, the false end, the optimum.
DAMAGES = {
    "a flipped sign": (
        (lambda x: C @ x, None),
        ("objective", lambda x: -C @ x),
        ("upper", -3.5),
    ),
    "a flipped sign that the values at 0 hide": (
        (lambda x: x.abs().sum() + 0.75 * x[0] + 0.5 * x[0], None),
        ("objective", lambda x: x.abs().sum() + 0.75 * x[0] - 0.5 * x[0]),
        ("lower", -0.25),
    ),
    "a dropped row": (
        (lambda x: x.sum(), lambda x: -x - 0.5),
        ("constraints[0]", lambda x: -x - torch.tensor([0.5, 0.5, math.inf])),
        ("upper", -1.5),
    ),
    "a widened set": ((lambda x: C @ x, row(0)), ("constraints[0]", row(0.5)), ("lower", -1)),
    "a narrowed set": (
        (oco.Uncertain(gain, BOX, 3), None),
        ("objective", oco.Uncertain(gain, oco.Box(-0.25, 0.25), 3)),
        ("upper", -1),
    ),
    "a widened condition": ((cut(0.5), None), ("objective", cut(1.0)), ("lower", -3)),
    "a narrowed condition": ((cut(0.5), None), ("objective", cut(0.1)), ("upper", -3)),
    "a shared scenario's sign": (
        (lambda x: x.sum(), shared(torch.ones(3))),
        ("constraints[0]", shared(torch.tensor([1.0, 1.0, -1.0]))),
        ("upper", 1.5),
    ),
}


@pytest.mark.parametrize(
    ("damage", "always"),
    [(name, True) for name in DAMAGES] + [(name, False) for name in list(DAMAGES)[:5]],
)
def test_a_misreading_is_withdrawn_or_solved_again(misread, damage, always):
    (objective, constraint), (role, wrong), (end, optimum) = DAMAGES[damage]
    misread(role, wrong, always)
    problem = oco.RobustProblem(ZERO, BOX, objective, [constraint] if constraint else [])
    result = problem.minimize(1e-2, max_rounds=40 if always else 300)
    assert result.lower - 1e-9 <= optimum <= result.upper + 1e-9
    assert "second look" in result.message
    if always:
        assert (result.status, result.solved) == ("uncertified", False)
        assert end not in result.proved
    else:
        assert (result.status, result.convexity) == ("optimal", "probed")


def test_a_wrong_gradient(misread, monkeypatch):
    def objective(x):
        return (x - 0.5).square().sum() + x.sum()

    def wrong(x):
        return (x - 0.5).square().sum() + Halved.apply(x).sum()

    misread("objective", wrong, always=True)
    monkeypatch.setattr(_problem.Prober, "around", lambda *_: None)
    monkeypatch.setattr(oco.robust.model.Term, "examine", lambda *_: None)
    result = oco.RobustProblem(ZERO + 0.25, BOX, objective).minimize(method="players")
    assert result.proved == ("upper",)
    assert result.upper == pytest.approx(0.9375, abs=0.01)


def test_a_gradient_that_is_no_subgradient():
    def phi(x, _):
        return Halved.apply(x) @ C

    doubts = refute_saddle("phi", phi, [Geometry(BOX)], [-C.sign(), ZERO[:0]], (-3.5, math.inf))
    assert "tangents" in doubts["lower"]


def test_the_ends_of_a_maximum_change_places(misread):
    misread("objective", oco.Uncertain(gain, oco.Box(-0.25, 0.25), 3), always=True)
    result = oco.RobustProblem(ZERO, BOX, oco.Uncertain(gain, BOX, 3)).maximize()
    assert (result.proved, result.lower) == (("upper",), -math.inf)
    assert result.worst_case.objective.bound == -math.inf


@pytest.mark.parametrize("solve", [lambda p: p.minimize(), lambda p: p.check_feasibility(1e-6)])
def test_a_false_proof_of_infeasibility(misread, solve):
    misread("constraints[0]", lambda x: (x.sum() + 3).relu() + 0.125, always=True)
    problem = oco.RobustProblem(-1 + ZERO, BOX, lambda x: x.sum(), [lambda x: -x.sum() - 2.875])
    result = solve(problem)
    assert (result.status, result.lower) == ("uncertified", -math.inf)


def test_false_feasibility_and_a_false_audit(misread):
    misread("constraints[0]", row(0.01), always=True)
    problem = oco.RobustProblem(1 + ZERO, oco.Box(0.9, 1), constraints=[row(1)])
    result = problem.check_feasibility(1e-6)
    assert (result.status, result.violation) == ("uncertified", math.inf)
    audit = problem.worst_case(1 + ZERO)
    assert audit.constraints[0].bound == audit.violation == math.inf
    assert "constraints[0]" in audit.message


def test_a_misread_equality(misread):
    misread("equalities[0]", lambda x: x.sum() - 1, always=True)
    result = oco.RobustProblem(ZERO, BOX, lambda x: x @ x, [], [lambda x: x.sum() - 2]).minimize()
    assert (result.upper, result.violation) == (math.inf, math.inf)


@pytest.mark.parametrize("always", [True, False])
def test_a_misread_saddle_function(monkeypatch, always):
    problem, attempts = _saddle.SaddleProblem, []

    def damaged(phi, blocks):
        attempts.append(phi)
        wrong = Function(lambda x, y: x @ y + C @ x - 0.5 * y.sum(), "phi")
        return problem(wrong if always or len(attempts) == 1 else phi, blocks)

    monkeypatch.setattr(_saddle, "SaddleProblem", damaged)
    result = oco.solve_saddle(lambda x, y: x @ y + C @ x + 0.5 * y.sum(), ZERO, ZERO, BOX, BOX)
    assert result.lower - 1e-9 <= -1.25 <= result.upper + 1e-9
    assert result.status == ("uncertified" if always else "optimal")
    assert "second look" in result.message


def test_a_point_that_only_seems_stationary_in_mixed_units():
    def phi(x, y):
        return 1 + (x[0] - 1) ** 2 + (x[1] / 1e8 - 1) ** 2 - y @ y

    result = oco.solve_saddle(phi, torch.zeros(2), torch.zeros(1), method="players", max_rounds=200)
    assert not result.solved or result.value == pytest.approx(1)


SINGULAR = torch.outer(C, C) / 7
TRUE = {
    "a root that loses half its digits": (lambda x: (x @ SINGULAR @ x).abs().sqrt(), BOX, 0),
    "terms that cancel": (lambda x: (x.sum() + 1e12) - 1e12, BOX, -3 - 1e-3),
    "a flat direction": (lambda x: (0.1 * x + 0.2 * x - 0.3 * x).sum() + 1, None, 1 - 1e-9),
    "a false gradient on an edge": (lambda x: x @ x.where(x > 0, 1).log(), oco.Simplex(), -1.0987),
    "float32": (lambda x: (x.float() - 0.3).square().sum().double() + 1, BOX, 1 - 1e-6),
}


@pytest.mark.parametrize("case", TRUE)
def test_a_true_bound_stands_wherever_the_look_begins(case):
    function, over, bound = TRUE[case]
    geometry, generator = Geometry(over or oco.Euclidean()), torch.Generator().manual_seed(0)
    starts = [C.new_tensor([2, 1, 0]) / 3, ZERO, *torch.randn(8, 3, generator=generator).double()]
    for x in map(geometry.project, starts):
        point, ends = [x, ZERO[:0]], (bound, math.inf)
        assert not refute_saddle("f", lambda x, _: function(x), [geometry], point, ends)


@pytest.fixture
def looking(monkeypatch):
    """A list that is not empty while a look is going on."""
    state, look = [], _review.Review.of_result

    def of_result(*arguments):
        state.append(True)
        found = look(*arguments)
        state.clear()
        return found

    monkeypatch.setattr(_review.Review, "of_result", of_result)
    return state


def test_a_look_keeps_to_its_budget_and_within_the_sets(looking):
    calls = {"objective": 0, "limit": 0}

    def objective(x, u):
        if looking:
            calls["objective"] += 1
            assert oco.Simplex().contains(x)
            assert oco.Ball().contains(u)
            assert u.sum() <= 0.1 + 1e-9
        return (C + u) @ x + x @ x - u @ u

    def limit(x):
        calls["limit"] += bool(looking)
        return x[1] - 0.5

    cost = oco.Uncertain(objective, oco.Ball(), 3, where=lambda u: u.sum() - 0.1)
    problem = oco.RobustProblem(ZERO, oco.Simplex(), cost, [limit])
    for budget in (10, 4):
        assert problem.minimize().message == ""
        assert all(3 <= count <= budget for count in calls.values())
        calls.update(objective=0, limit=0)


def test_a_large_model_gets_a_brief_look(looking):
    calls = []

    def objective(x):
        calls.extend(looking)
        return x.sum()

    result = oco.RobustProblem(torch.zeros(100_000), oco.Box(0, 1), objective).minimize()
    assert result.status == "optimal"
    assert 2 <= len(calls) <= 4
