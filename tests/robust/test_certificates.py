"""No bound rests on a gradient at a kink or an edge, and crossed bounds are never hidden."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.robust.known import black_box

BOX = oco.Box(-1, 1)
SELLS = torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64)


def trading(x):
    return (3 * x.relu() - SELLS * (-x).relu()).sum()


def holds(result, value, digits=1e-9):
    assert result.lower - digits <= value <= result.upper + digits


@pytest.mark.parametrize("hidden", [False, True])
def test_a_cost_of_buying_and_selling(each_method, hidden):
    cost = black_box(trading) if hidden else trading
    result = oco.RobustProblem(torch.zeros(3), BOX, cost).minimize()
    assert (result.status, result.convexity) == ("optimal", "probed" if hidden else "proved")
    holds(result, -1)
    problem = oco.RobustProblem(torch.zeros(3), BOX, constraints=[lambda x: cost(x) + 0.5])
    assert problem.check_feasibility(1e-6).status == "feasible"


def test_the_same_kink_in_the_scenario(each_method):
    row = oco.Uncertain(lambda x, u: x.sum() - trading(u), BOX, (3,))
    problem = oco.RobustProblem([0.0], BOX, row)
    assert problem.worst_case([0.0]).objective.bound >= 1
    holds(problem.minimize(), 0)


def test_a_pairing_from_a_kink():
    problem = oco.RobustProblem(torch.zeros(3), BOX, constraints=[lambda x: trading(x) + 0.5])
    assert problem.check_feasibility(1e-2, oco.Pairing.baseline()).status == "feasible"


def test_the_textbook_softplus(each_method):
    random = np.random.default_rng(0)
    data = random.normal(size=(40, 3)) + 0.5
    w = cp.Variable(3)
    best = cp.Problem(cp.Minimize(cp.sum(cp.logistic(data @ w)) / 40), [cp.abs(w) <= 1]).solve()

    def loss(w):
        z = torch.tensor(data) @ w
        return (z.relu() + (-z.abs()).exp().log1p()).mean()

    result = oco.RobustProblem(torch.zeros(3), BOX, loss).minimize()
    assert result.status == "optimal"
    holds(result, best, 1e-7)


@pytest.mark.parametrize("start", [[0, 0, 0], [1, 0, 0]])
def test_guarded_functions_on_the_edge_of_the_simplex(each_method, start):
    c = torch.tensor(5 * np.random.default_rng(0).uniform(0.1, 1, 3))

    def entropy(x):
        return c @ x + (x * torch.where(x > 0, x, 1).log()).sum()

    result = oco.RobustProblem(start, oco.Simplex(), entropy).minimize(1e-4)
    assert result.status == "optimal"
    holds(result, -float(torch.logsumexp(-c, 0)))
    problem = oco.RobustProblem(start, oco.Simplex(), lambda x: c @ x.clamp(min=1e-12).sqrt())
    result = problem.maximize(1e-4)
    assert result.status == "optimal"
    holds(result, float(c.norm()))


BENT = torch.tensor([-0.125, 1, 1, 1, 1])


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (lambda x: 1 + BENT @ x**2, "not convex in x"),
        (
            oco.Uncertain(
                lambda x, u: x.sum() - BENT.repeat(2).roll(1).abs() @ u**2 + 1.2 * u[3] ** 2,
                BOX,
                10,
            ),
            "not concave in u",
        ),
        (lambda x: (x - 1).square().sum() + 0.5 * torch.tensor([x[0], x[1]]).sum(), "autograd"),
        (lambda x: x.square().sum() + 1e-4 * torch.randn(()), "random"),
    ],
)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_what_has_no_bound_is_refused(each_method, objective, cause):
    with pytest.raises(ValueError, match=cause):
        oco.RobustProblem(torch.zeros(5), BOX, objective).minimize()


def test_data_that_change_during_a_solve_cross_the_bounds():
    calls = []

    def drifting(x):
        calls.append(1)
        return (x - 0.3).abs().sum() + x @ x - (len(calls) > 150) * 1.0

    problem = oco.RobustProblem(torch.zeros(20), BOX, drifting)
    with pytest.raises(ValueError, match="bounds cross"):
        problem.minimize(1e-13, method="players")


@pytest.mark.parametrize("ready", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_a_worst_case_allows_for_the_terms_that_cancelled(ready, seed):
    random = np.random.default_rng(seed)
    a, x = 1e6 + random.normal(size=6), random.dirichlet(np.ones(6))
    b = float(a @ x)
    row = oco.RobustLinear(a, b=b, spread=np.full(6, 2.0**-20), over=BOX)
    row = row if ready else oco.Uncertain(row.function, BOX, (6,))
    bound = oco.RobustProblem(x, oco.Simplex(), constraints=row).worst_case(x).constraints[0].bound
    exact = sum((Fraction(p) + Fraction(2**-20)) * Fraction(q) for p, q in zip(a, x, strict=True))
    assert exact - Fraction(b) <= Fraction(float(bound)) <= exact - Fraction(b) + Fraction(1e-6)


# Each is convex, and kinked wherever z is 0: in torch, and for CVXPY.
KINKS = [
    (lambda z: z.abs().sum(), cp.norm1),
    (lambda z: (3 * z.relu() - (-z).relu()).sum(), lambda z: cp.sum(cp.maximum(3 * z, z))),
    (
        lambda z: torch.where(z > 0, 2 * z, 0.5 * z).sum(),
        lambda z: cp.sum(cp.maximum(2 * z, z / 2)),
    ),
    (lambda z: (2 * z.clamp(min=0) + z.clamp(max=0)).sum(), lambda z: cp.sum(cp.maximum(2 * z, z))),
    (lambda z: (z.relu() + (-z.abs()).exp().log1p()).sum(), lambda z: cp.sum(cp.logistic(z))),
    (lambda z: (z.abs() - (-z).relu()).sum(), lambda z: cp.sum(cp.pos(z))),
    (lambda z: z.max() + z.norm(), lambda z: cp.max(z) + cp.norm(z)),
    (lambda z: z.topk(2).values.sum(), lambda z: cp.sum_largest(z, 2)),
    (lambda z: z.relu().square().sum() + z.sum(), lambda z: cp.sum_squares(cp.pos(z)) + cp.sum(z)),
]


@pytest.mark.parametrize("seed", range(8))
def test_random_kinked_functions_started_on_their_kinks(each_method, seed):
    random = np.random.default_rng(seed)
    start = random.integers(-1, 2, 4).astype(float)
    x = cp.Variable(4)

    def compose():
        chosen = [KINKS[i] for i in random.choice(len(KINKS), 2, replace=False)]
        maps, slope = random.integers(-2, 3, (2, 3, 4)).astype(float), random.normal(size=4)

        def ours(x):
            z = torch.tensor(maps) @ (x - torch.tensor(start))
            return chosen[0][0](z[0]) + chosen[1][0](z[1]) + torch.tensor(slope) @ x

        theirs = sum(kink[1](m @ (x - start)) for kink, m in zip(chosen, maps, strict=True))
        return ours, theirs + slope @ x

    (objective, cost), (limit, use) = compose(), compose()
    allowance = float(limit(torch.tensor(start))) + 0.5
    best = cp.Problem(cp.Minimize(cost), [use <= allowance, cp.abs(x) <= 1]).solve(cp.CLARABEL)
    objective = black_box(objective) if seed % 4 == 3 else objective
    problem = oco.RobustProblem(start, BOX, objective, [lambda x: limit(x) - allowance])
    result = problem.minimize(1e-3, atol=1e-3)
    assert result.status == "optimal"
    holds(result, best, 1e-6)
