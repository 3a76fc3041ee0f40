"""The working-set method for robust linear programs, against CVXPY."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

import torch_oco as oco
from tests.robust import known
from tests.support import solve
from torch_oco.search.interior import RobustSystem

M, N, K = 6, 12, 4
FACTOR, SIZES = np.random.default_rng(0).normal(size=(K, 2)), np.linspace(0, 2, M)
# Each set with the support function of row i's copy.
SETS = {
    "ball": (oco.Ball(SIZES, 0.1), lambda z, i: SIZES[i] * cp.norm(z) + 0.1 * cp.sum(z)),
    "ellipsoid": (oco.Ellipsoid(0.0, FACTOR), lambda z, i: cp.norm(FACTOR.T @ z)),
    "box": (
        oco.Box([0, 0, -1, 1], 1),
        lambda z, i: cp.sum(cp.maximum(z, cp.multiply([0, 0, -1, 1], z))),
    ),
    "l1": (oco.L1Ball(SIZES), lambda z, i: SIZES[i] * cp.norm_inf(z)),
    "budget": (
        oco.Budget(SIZES),
        lambda z, i: cp.dotsort(cp.abs(z), np.clip(SIZES[i] - np.arange(K), 0, 1)),
    ),
    "own-caps": (
        oco.CappedSimplex([0, 0.5, 0.5, 1]),
        lambda z, i: cp.maximum(z[3], cp.sum_largest(z[1:], 2) / 2),
    ),
    "treeplex": (oco.Treeplex([0], [3]), lambda z, i: z[0] + cp.max(z[1:])),
    "simplex": (oco.Simplex(), lambda z, i: cp.max(z)),
    "capped": (oco.CappedSimplex(0.5), lambda z, i: cp.sum_largest(z, 2) / 2),
}
UNITS = np.logspace(-2, 2, N)
DECISIONS = {
    "box": (oco.Box(0, UNITS), lambda x: [x >= 0, x <= 1]),
    "simplex": (oco.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    "capped": (oco.CappedSimplex(0.2), lambda x: [x >= 0, x <= 0.2, cp.sum(x) == 1]),
}


@pytest.fixture(autouse=True)
def _no_library(monkeypatch):
    """Problems this small would go to a library."""
    monkeypatch.setattr("torch_oco.robust.methods._conic.solver_work", lambda *_: math.inf)


@pytest.mark.parametrize("decision", DECISIONS)
@pytest.mark.parametrize("name", SETS)
def test_every_set_is_finished_in_a_few_rounds(name, decision):
    random = np.random.default_rng([len(name), len(decision)])
    (over, support), (x_map, inside) = SETS[name], DECISIONS[decision]
    a, p = random.normal(size=(M, N)), 0.3 * random.normal(size=(M, K, N))
    cost, plane, x = random.normal(size=N), random.normal(size=N), cp.Variable(N)
    center = cp.Constant(np.full(N, 1 / N))
    b = np.array([(a[i] @ center + support(p[i] @ center, i)).value + 0.05 for i in range(M)])
    rows = [a[i] @ x + support(p[i] @ x, i) <= b[i] for i in range(M)] + inside(x)
    ta, tp, tcost, tplane = (
        torch.tensor(v / (UNITS if decision == "box" else 1)) for v in (a, p, cost, plane)
    )
    forms = [
        oco.Uncertain(lambda x, u: ta @ x + (u * (tp @ x)).sum(1) - torch.tensor(b), over, (M, K)),
        oco.RobustLinear(sparse.csr_array(ta.numpy()), tp.view(-1, N).to_sparse(), b, over),
    ]
    for form, equal in zip(forms, (False, True), strict=True):
        optimum = solve(cp.Minimize(cost @ x), rows + [plane @ (x - center) == 0] * equal)
        equalities = [lambda x: tplane @ x - plane.mean()] * equal
        problem = oco.RobustProblem(np.zeros(N), x_map, lambda x: tcost @ x, [form], equalities)
        result = problem.minimize(max_rounds=20)
        assert result.status == "optimal"
        assert result.lower - 1e-6 <= optimum <= result.upper + 1e-6
        assert result.violation <= 1e-8 * np.abs(plane).sum() * equal


def test_rows_with_a_spread():
    gains, spread = known.stocks()
    gain = oco.RobustLinear(gains, spread=spread, over=oco.Budget(5))
    result = oco.RobustProblem(torch.zeros(150), oco.Simplex(), gain).maximize(1e-8, max_rounds=60)
    assert result.status == "optimal"
    assert result.value == pytest.approx(1.1708896, abs=5e-8)


@pytest.mark.parametrize("kind", ["kink near the solution", "not batched"])
def test_a_function_that_only_looks_linear_gets_a_true_interval(kind):
    random = np.random.default_rng(0)
    a, cost, x = random.normal(size=(5, 8)), random.normal(size=8), cp.Variable(8)
    plain = solve(cp.Minimize(cost @ x), [a @ x <= 1, cp.abs(x) <= 1])
    floor = plain + 0.01 * (kind != "not batched")
    ta, tcost = torch.tensor(a), torch.tensor(cost)

    def objective(x):
        if kind == "not batched":
            return tcost @ x if x[0] < 5 else x.sum()
        return (tcost @ x).clamp(min=floor)

    problem = oco.RobustProblem(np.zeros(8), oco.Box(-1, 1), objective, [lambda x: ta @ x - 1])
    result = problem.minimize()
    assert result.status == "optimal"
    assert result.lower - 1e-7 <= floor <= result.upper + 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_odd_shapes_and_units_against_the_engine_alone(seed, monkeypatch):
    """A matrix of decisions, some of them fixed; a number as a scenario; rows that repeat."""
    random = np.random.default_rng(seed)
    unit, gain = 10.0 ** random.integers(-10, 11, 2)
    a, c = torch.tensor(random.normal(size=(3, 12))), torch.tensor(random.normal(size=(2, 12)))
    a, b = torch.cat([a, a[:1], 0 * a[:1]]), [0.5, -20][seed % 4 == 3]
    high = unit * torch.tensor(random.integers(0, 4, (3, 4)))

    def flat(x):
        return x.reshape(-1) / unit

    objective = oco.Uncertain(lambda x, u: gain * (c[0] + u * c[1]) @ flat(x), oco.Box(0, 0.3), ())
    rows = oco.Uncertain(lambda x, u: (1 + u) * (a @ flat(x)) - b, oco.Box(-0.1, 0.1), (5,))
    problem = oco.RobustProblem(0 * high, oco.Box(0, high), objective, [rows] * (seed % 3 > 0))
    finished = problem.maximize(max_rounds=2000)
    monkeypatch.setattr("torch_oco.robust.methods._working_set._MOST_ENTRIES", 0)
    alone = problem.maximize(1e-3, max_rounds=2000)
    assert finished.status == alone.status != "limit"
    assert max(finished.lower, alone.lower) <= min(finished.upper, alone.upper)


def test_most_variables_are_left_on_their_bounds(monkeypatch):
    random, widths = np.random.default_rng(0), []
    a, p = random.normal(size=(21, 400)) / 20, 0.01 * random.normal(size=(21 * 3, 400))
    x = cp.Variable(400)
    worst = a @ x + cp.norm(cp.reshape(p @ x, (21, 3), order="C"), axis=1)
    optimum = solve(cp.Minimize(worst[0]), [worst[1:] <= 0.2, cp.abs(x) <= 1])
    solver = RobustSystem.__init__

    def noting(self, rows, planes, *rest):
        widths.append(planes.shape[1])
        solver(self, rows, planes, *rest)

    monkeypatch.setattr(RobustSystem, "__init__", noting)
    cost, rows = (
        oco.RobustLinear(a[0], p[:3], 0, oco.Ball()),
        oco.RobustLinear(a[1:], p[3:], 0.2, oco.Ball()),
    )
    result = oco.RobustProblem(np.zeros(400), oco.Box(-1, 1), cost, [rows]).minimize(max_rounds=50)
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum, rel=2e-6)
    assert 0 < max(widths) < 200
