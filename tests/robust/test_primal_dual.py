"""Large sums of kinks, with no solver, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.nn.functional import huber_loss

import torch_oco as oco
from tests.support import solve

N = 32
_random, (_i, _j) = np.random.default_rng(0), np.mgrid[:N, :N] / N
IMAGE = 0.5 * (_i + _j > 0.8) + 0.3 * _j + 0.05 * _random.random((N, N))
KNOWN = _random.random((N, N)) < 0.3
LOW, HIGH, SEEN = IMAGE * KNOWN, np.where(KNOWN, IMAGE, 1), torch.tensor(IMAGE)


def steps(x):
    return x[1:, 1:] - x[:-1, 1:], x[1:, 1:] - x[1:, :-1]


def variation(x):
    if isinstance(x, torch.Tensor):
        return sum(step.square() for step in steps(x)).sqrt().sum()
    return cp.sum(cp.norm(cp.vstack([cp.vec(step, order="C") for step in steps(x)]), axis=0))


def jumps(x):
    size = torch.abs if isinstance(x, torch.Tensor) else cp.abs
    return sum(size(step).sum() for step in steps(x))


# The set, the objective, and both for CVXPY.
MODELS = {
    "inpainting": (
        oco.Box(LOW, HIGH),
        variation,
        lambda x: (variation(x), [x >= LOW, x <= HIGH]),
    ),
    "denoising, free": (
        None,
        lambda x: (x - SEEN).square().sum() + 0.2 * variation(x),
        lambda x: (cp.sum_squares(x - IMAGE) + 0.2 * variation(x), []),
    ),
    "linear": (
        oco.Box(0, 1),
        lambda x: (SEEN - x).relu().sum() + 0.3 * x.sum() + 0.5 * jumps(x) + 7,
        lambda x: (cp.pos(IMAGE - x).sum() + 0.3 * x.sum() + 0.5 * jumps(x) + 7, [x >= 0, x <= 1]),
    ),
    "a ball for each row": (
        oco.Ball(2.0),
        lambda x: huber_loss(x, SEEN, reduction="sum", delta=0.2) + 0.1 * jumps(x),
        lambda x: (cp.huber(x - IMAGE, 0.2).sum() / 2 + 0.1 * jumps(x), [cp.norm(x, axis=1) <= 2]),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_both_ends_are_proved_and_hold_at_any_stop(name):
    over, objective, reference = MODELS[name]
    cost, constraints = reference(cp.Variable((N, N)))
    optimum = solve(cp.Minimize(cost), constraints)
    problem = oco.RobustProblem(np.zeros((N, N)), over, objective)
    for rounds in (3, 60, 3000):
        result = problem.minimize(1e-4, method="players", max_rounds=rounds)
        assert result.lower - 1e-7 <= optimum <= result.upper + 1e-7
    assert (result.status, result.proved) == ("optimal", ("lower", "upper"))


def test_units_and_signs_do_not_matter():
    plain = oco.RobustProblem(LOW, oco.Box(LOW, HIGH), variation).minimize(1e-3, method="players")
    other = oco.RobustProblem(1e5 * LOW, oco.Box(1e5 * LOW, 1e5 * HIGH), lambda x: -variation(x))
    result = other.maximize(1e-3, method="players", max_rounds=2 * plain.rounds)
    assert result.status == "optimal"
    assert max(plain.lower, -result.upper / 1e5) <= min(plain.upper, -result.lower / 1e5)


def test_a_solver_takes_over_for_the_last_digits():
    result = oco.RobustProblem(LOW, oco.Box(LOW, HIGH), variation).minimize(1e-9, max_rounds=1000)
    assert result.status == "optimal"
