"""Smooth losses with an ℓ1 penalty, on data too large for a conic solver to be quick."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.nn import functional

import torch_oco as oco
from torch_oco.search.conic import _descent

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(20, 600)) * RANDOM.lognormal(size=600)
TARGETS, CENTERS = RANDOM.normal(size=20), RANDOM.normal(size=600) / 50
A, B, C = map(torch.tensor, (FEATURES, TARGETS, CENTERS))
LOSSES = {
    "square": (lambda z: (z - B).square().sum(), lambda z: cp.sum_squares(z - TARGETS)),
    "logistic": (
        lambda z: functional.softplus(B * z).sum(),
        lambda z: cp.sum(cp.logistic(cp.multiply(TARGETS, z))),
    ),
    "softmax": (lambda z: z.logsumexp(0) - z[0], lambda z: cp.log_sum_exp(z) - z[0]),
}
PENALTIES = {
    "plain": (lambda w: 30 * w.norm(1), lambda w: 30 * cp.norm1(w)),
    "moved": (lambda w: (C - w).abs().sum() / 2, lambda w: cp.norm1(w - CENTERS) / 2),
    "two kinks": (
        lambda w: w.abs().sum() + (2 * w - C).abs().sum(),
        lambda w: cp.norm1(w) + cp.norm1(2 * w - CENTERS),
    ),
}


def stated(loss, penalty, low, high):
    (ours, theirs), (our_price, their_price) = LOSSES[loss], PENALTIES[penalty]
    w = cp.Variable(600)
    limits = [w >= low] * (low > -np.inf) + [w <= high] * (high < np.inf)
    twin = cp.Problem(cp.Minimize(theirs(FEATURES @ w) + their_price(w)), limits)
    best = twin.solve(cp.CLARABEL, tol_gap_rel=1e-9, tol_gap_abs=1e-9, tol_feas=1e-9)
    box = oco.Box(low, high)
    return oco.RobustProblem(0 * C, box, lambda w: ours(A @ w) + our_price(w)), best


@pytest.mark.parametrize(
    ("loss", "penalty", "low", "high"),
    [
        ("square", "plain", -np.inf, np.inf),
        ("logistic", "moved", 0, np.inf),
        ("softmax", "moved", -0.01, 0.02),
        ("square", "two kinks", -1, 1),
    ],
)
def test_penalised_losses_match_a_conic_solver(loss, penalty, low, high, monkeypatch):
    monkeypatch.setattr(_descent, "_FEWEST_STEPS", 3000)
    problem, best = stated(loss, penalty, low, high)
    result = problem.minimize()
    assert result.status == "optimal"
    assert result.lower - 1e-7 <= best <= result.upper + 1e-7
    assert (result.method == "L-BFGS-B") == (penalty != "two kinks")


@pytest.mark.parametrize("error", [1e-2, 1e-5, 1e-8])
def test_a_descent_that_errs_cannot_make_a_bound_false(error, monkeypatch):
    def erring(*arguments, solve=_descent.Descent.solve):
        return solve(*arguments) * (1 + error)

    monkeypatch.setattr(_descent.Descent, "solve", erring)
    problem, best = stated("square", "plain", -np.inf, np.inf)
    result = problem.minimize()
    assert result.status == "optimal"
    assert result.lower - 1e-8 <= best <= result.upper + 1e-8


def test_a_penalty_too_weak_to_hold_the_loss_is_unbounded():
    def cost(w):
        return functional.softplus(A @ w).sum() + w.sum() + w.abs().sum() / 2

    assert oco.RobustProblem(0 * C, None, cost).minimize().status == "unbounded"
