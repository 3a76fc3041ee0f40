"""Wasserstein balls, against Mohajerin Esfahani and Kuhn's dual and an optimal transport plan."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import solve

DUAL = {1: "inf", 2: 2, math.inf: 1}
# Some samples lie on the box's sides, and one entry cannot move at all.
LOW, HIGH = np.array([-1, -np.inf, 0.5]), np.array([0.8, 1, 0.5])
SAMPLES = np.random.default_rng(0).normal(size=(12, 3)).clip(LOW, HIGH)


def residuals(w, z):
    residual = z[:, 1:] @ w - z[:, 0]
    return torch.stack([residual, -2 * residual, 0.1 + w.square().sum().expand(len(z))], dim=1)


def by_duality(radius, norm, boxed):
    w, price, tops = cp.Variable(2), cp.Variable(nonneg=True), cp.Variable(len(SAMPLES))
    limits = [tops >= 0.1 + cp.sum_squares(w)]
    sides = np.r_[np.eye(3), -np.eye(3)[[0, 2]]] * boxed
    room = np.r_[HIGH, -LOW[[0, 2]]] * boxed - SAMPLES @ sides.T
    for factor in (1, -2):
        slope, pushes = factor * cp.hstack([-1, w]), cp.Variable(room.shape, nonneg=True)
        limits.append(SAMPLES @ slope + cp.sum(cp.multiply(pushes, room), axis=1) <= tops)
        limits += [cp.norm(push @ sides - slope, DUAL[norm]) <= price for push in pushes]
    return solve(cp.Minimize(radius * price + cp.mean(tops)), limits)


@pytest.mark.parametrize("boxed", [False, True], ids=["anywhere", "boxed"])
@pytest.mark.parametrize(("radius", "norm"), [(0.3, 1), (0.3, 2), (0.3, math.inf), (0, 2), (9, 1)])
def test_the_value_is_the_duals_and_the_distribution_attains_it(radius, norm, boxed):
    loss = oco.Wasserstein(residuals, SAMPLES, radius, norm, oco.Box(LOW, HIGH) if boxed else None)
    result = oco.RobustProblem(torch.zeros(2), objective=loss).minimize()
    optimum = by_duality(radius, norm, boxed)
    assert result.solved
    assert result.value == pytest.approx(optimum, rel=1e-6)
    assert result.lower - 1e-8 <= optimum <= result.upper + 1e-8

    points, chances = result.worst_case.objective.distribution
    assert chances.min() > 0
    assert chances.sum() == pytest.approx(1, abs=1e-12)
    assert chances @ residuals(result.x, points).amax(1) == pytest.approx(optimum, rel=1e-5)
    assert not boxed or oco.Box(LOW, HIGH).contains(points).all()
    # Any plan bounds the distance, and the points come in the order of their samples.
    origins = ((chances.cumsum(0) - chances / 2) * len(SAMPLES)).long()
    distances = (points - torch.tensor(SAMPLES)[origins]).norm(p=norm, dim=1)
    assert chances @ distances <= radius * (1 + 1e-9)


def test_a_constraint_with_named_variables_one_piece_and_plain_samples():
    demand = np.array([2e4, 5e4, 8e4], dtype=np.float32)
    shortage = oco.Wasserstein(lambda x, z: z - x["order"], demand, 1e3)
    result = oco.RobustProblem({"order": 0}, None, lambda x: x["order"], [shortage]).minimize()
    assert result.value == pytest.approx(5.1e4, rel=1e-6)
    points, chances = result.worst_case.constraints[0].distribution
    assert chances @ points == pytest.approx(5.1e4, rel=1e-6)


def test_each_sample_may_have_its_own_slope():
    weights = torch.tensor([1.0, 1.0, 3.0])
    loss = oco.Wasserstein(lambda x, z: weights * z * x, [0.0, 0.0, 1.0], 1.0, over=oco.Box(0, 2))
    # The third sample rises by 1, and the rest of the budget of 3 goes to the other two.
    result = oco.RobustProblem(1.0, oco.Box(1, 2), loss).minimize()
    assert result.value == pytest.approx((3 * 2 + 2) / 3, rel=1e-6)


def test_slopes_that_part_only_far_from_the_start_are_refused():
    second = torch.tensor([0.0, 1.0])
    loss = oco.Wasserstein(lambda x, z: second * z * (x - 50).relu() - x, [0.0, 0.0], 1.0)
    with pytest.raises(ValueError, match="not affine in x"):
        oco.RobustProblem(0.0, oco.Box(0, 100), loss).minimize()


def test_worst_is_a_training_loss():
    w = torch.tensor([3.0, 0.0, -4.0], requires_grad=True)
    oco.Wasserstein(lambda w, z: z @ w, SAMPLES, 0.5).worst(w).backward()
    assert w.grad.numpy() == pytest.approx(SAMPLES.mean(0) + np.array([0.3, 0, -0.4]), abs=1e-4)


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        (lambda w, z: (z @ w).abs(), "piece 0 is not affine in z"),
        (lambda w, z: torch.stack([z @ w, z.square() @ w], 1), "piece 1 is not affine in z"),
        (lambda w, z: -torch.minimum(w + 100, z).sum(1), "not affine in z"),
        (lambda w, z: (z - z.mean(0)) @ w, "reads other samples"),
        (lambda w, z: z.detach() @ w, "not affine in z"),
        (lambda w, z: torch.stack([z @ w, -z @ w]), r"returned \(2, 12\)"),
        (lambda w, z: [z @ w, -z @ w], "returned list"),
    ],
    ids=["abs", "square", "far-kink", "mixed", "detached", "transposed", "list"],
)
def test_pieces_of_another_form_are_refused(pieces, message):
    loss = oco.Wasserstein(pieces, SAMPLES, 0.1)
    with pytest.raises(ValueError, match=message):
        oco.RobustProblem(torch.zeros(3), oco.Box(-1, 1), loss).minimize()


def test_bad_arguments():
    with pytest.raises(ValueError, match="outside over"):
        oco.Wasserstein(residuals, SAMPLES, 0.1, over=oco.Orthant())
    with pytest.raises(TypeError, match="must be a Box"):
        oco.Wasserstein(residuals, SAMPLES, 0.1, over=oco.Ball())
    with pytest.raises(ValueError, match="norm must be"):
        oco.Wasserstein(residuals, SAMPLES, 0.1, norm=3)
    with pytest.raises(ValueError, match="radius"):
        oco.Wasserstein(residuals, SAMPLES, -0.1)
    with pytest.raises(ValueError, match="cannot be maximised"):
        oco.RobustProblem([0, 0], objective=oco.Wasserstein(residuals, SAMPLES, 0.1)).maximize()
