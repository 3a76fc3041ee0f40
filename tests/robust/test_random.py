"""Seeded random problems against CVXPY: no wrong status, and no interval that misses."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import BY_NAME, N, solve

M, K = 3, 3
SCENARIO_SETS = [
    (oco.Ball(), cp.norm),
    (oco.Box(-1, 1), cp.norm1),
    (oco.Budget(2), lambda z: cp.sum_largest(cp.abs(z), 2)),
    (oco.Simplex(), cp.max),
]


@dataclass
class Drawn:
    problem: oco.RobustProblem
    optimum: float
    rows: object
    case: object


def draw(random, room):
    """A problem whose least worst-case violation is -room."""
    case = BY_NAME[random.choice(["box", "ball", "simplex", "budget", "ellipsoid"])]
    over, worst = SCENARIO_SETS[random.integers(4)]
    a, p = random.normal(size=(M + 1, N)), 0.3 * random.normal(size=(M + 1, K, N))
    curve, kink = 0.3 * random.integers(2), 0.5 * (random.random() < 0.3)
    offsets = 0.3 * random.normal(size=M + 1)

    def row(i, x):
        value = a[i] @ x + worst(p[i] @ x) + curve * cp.sum_squares(x) + offsets[i]
        return value + (kink * cp.norm1(x) if i == 0 else 0)

    least, _ = case.minimum(lambda x: cp.maximum(*(row(i, x) for i in range(1, M + 1))))
    offsets[1:] -= least + room
    x = case.variable()
    limits = [row(i, x) <= 0 for i in range(1, M + 1)] + case.constraints(x)
    optimum = solve(cp.Minimize(row(0, x)), limits) if room > 0 else math.inf
    ta, tp, shift = map(torch.tensor, (a, p, offsets))

    def rows(x, u, part=slice(1, None)):
        return ta[part] @ x + (u * (tp[part] @ x)).sum(-1) + curve * x @ x + shift[part]

    cost = oco.Uncertain(lambda x, u: rows(x, u, 0) + kink * x.abs().sum(), over, (K,))
    problem = oco.RobustProblem(
        random.normal(size=N), case.map, cost, [oco.Uncertain(rows, over, (M, K))]
    )

    def weighted(multipliers, scenarios):
        slopes = a[1:] + np.einsum("ik,ikn->in", scenarios, p[1:])
        return lambda x: (
            multipliers @ (slopes @ x + offsets[1:]) + multipliers.sum() * curve * cp.sum_squares(x)
        )

    drawn = Drawn(
        problem, optimum, lambda x: [row(i, cp.Constant(x)).value for i in range(M + 1)], case
    )
    drawn.weighted = weighted
    return drawn


@pytest.mark.parametrize("room", [0.5, 1e-3, -1e-3, -0.5])
@pytest.mark.parametrize("seed", range(2))
def test_status_and_interval(room, seed):
    random = np.random.default_rng([seed, int(1e3 * abs(room))])
    for index in range(25):
        drawn = draw(random, room)
        result = drawn.problem.minimize(1e-5, max_rounds=[1, 25, 20_000][index % 3])
        assert result.status in ("limit", "optimal" if room > 0 else "infeasible")
        assert result.status != "limit" or index % 3 < 2
        values = drawn.rows(result.x.numpy())
        assert max(values[1:]) <= result.violation + 1e-12
        if room > 0:
            assert result.lower - 1e-6 <= drawn.optimum <= result.upper + 1e-6
        if math.isfinite(result.upper):
            assert result.violation == 0
            assert values[0] <= result.upper + 1e-12
        if result.status == "infeasible":
            proof = drawn.weighted(result.multipliers[0].numpy(), result.scenarios[0].numpy())
            assert (result.multipliers[0] >= 0).all()
            assert drawn.case.minimum(proof)[0] > 0


@pytest.mark.parametrize("room", [1e-3, -1e-3])
def test_feasibility(room):
    random = np.random.default_rng(5)
    for _ in range(12):
        drawn = draw(random, room)
        result = drawn.problem.check_feasibility(1e-4)
        assert result.status == ("feasible" if room > 0 else "infeasible")
        assert result.lower - 1e-8 <= -room <= result.upper + 1e-8
        assert max(drawn.rows(result.x.numpy())[1:]) <= result.upper + 1e-12
