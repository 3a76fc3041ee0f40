"""Convex functions spelled with kinked operations, each beside its twin in CVXPY."""

import cvxpy as cp
import numpy as np
import torch

import torch_oco as oco
from tests.support import BY_NAME, N

relu = torch.relu
# Each has its kink, or the seam of its spelling, at z = 0.
SPELLINGS = [
    (lambda z: z.abs(), cp.abs),
    (lambda z: relu(z) + relu(-z), cp.abs),
    (lambda z: 3 * relu(z) - relu(-z), lambda z: cp.maximum(3 * z, z)),
    (lambda z: 2 * z.clamp(min=0) + z.clamp(max=0), lambda z: cp.maximum(2 * z, z)),
    (lambda z: relu(z) - relu(-z), lambda z: z),
    (lambda z: 3 * z * (z > 0) + z * (z < 0), lambda z: cp.maximum(3 * z, z)),
    (lambda z: torch.where(z > 0, 2 * z, torch.where(z < 0, z, 0 * z)), lambda z: z + cp.pos(z)),
    (lambda z: z * z.sign() + 0.5 * (relu(z) - relu(-z)), lambda z: cp.abs(z) + z / 2),
    (lambda z: relu(z) + torch.log1p(torch.exp(-z.abs())), cp.logistic),
    (
        lambda z: torch.maximum(z, 2 * z) + relu(z).square(),
        lambda z: z + cp.pos(z) + cp.pos(z) ** 2,
    ),
    (lambda z: (z.abs() + z) / 2 - relu(-z) / 2, lambda z: cp.maximum(z, z / 2)),
]
SETS = ("box", "ball", "simplex", "l1", "budget", "capped")


def random_function(seed, dtype=torch.float64):
    """A function, its set, a start on every one of its kinks, and its minimum."""
    random = np.random.default_rng(seed)
    case = BY_NAME[SETS[random.integers(len(SETS))]]
    corner = case.map.maximizer(torch.tensor(random.normal(size=N)))
    start = (corner if random.integers(2) else case.map.project(0 * corner)).to(dtype)
    picks = [SPELLINGS[i] for i in random.integers(len(SPELLINGS), size=random.integers(1, 4))]
    rows = [random.integers(-2, 3, size=(3, N)) / 2 for _ in picks]
    at = start.double().numpy()
    terms = list(zip(picks, rows, strict=True))
    value, _ = case.minimum(lambda x: sum(cp.sum(twin(a @ (x - at))) for (_, twin), a in terms))
    data = [(own, torch.tensor(a, dtype=dtype)) for (own, _), a in terms]
    return lambda x: sum(own(a @ (x - start)).sum() for own, a in data), case.map, start, value


def by_solver(function, geometry, start, rounds=5000, method="players"):
    def phi(x, y):
        return function(x) + 0 * y.sum()

    return oco.solve_saddle(
        phi, start, [0], geometry, oco.Box(0, 0), max_rounds=rounds, method=method
    )


def by_game(function, geometry, start, rounds=60, side=0):
    """With `side` 1 the maximiser gets -function, and the result is the mirror image."""
    x, y = start.clone().requires_grad_(), start.new_zeros(1, requires_grad=True)
    players = [
        oco.WeightedMirrorDescent([z], mirror_map=own)
        for z, own in ((x, geometry), (y, oco.Box(0, 0)))
    ]
    sign = 1 - 2 * side
    return oco.SaddlePointGame(lambda: sign * function(x) + 0 * y.sum(), *players[::sign]).run(
        rounds
    )


def by_joint(function, geometry, start, rounds=60):
    x, u = start.clone().requires_grad_(), start.new_zeros(())
    player = oco.WeightedMirrorDescent([x], mirror_map=geometry)
    return oco.JointEstimation(
        lambda: function(x) + u, None, player, estimate=u, lipschitz=1, error_bound=lambda t: 0
    ).run(rounds)
