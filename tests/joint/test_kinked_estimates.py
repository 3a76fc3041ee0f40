"""An estimation loss with kinks gets an error bound that holds, and closes."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import solve
from torch_oco.functions.closures import Split

RANDOM = np.random.default_rng(0)
ROWS, TARGETS = RANDOM.normal(size=(12, 6)), RANDOM.normal(size=12)
A, B = torch.tensor(ROWS), torch.tensor(TARGETS)
#: Each is added to a ridge of modulus 1, in torch and in CVXPY.
LOSSES = {
    "lasso": (
        lambda u: (A.to(u) @ u - B.to(u)).square().sum() / 8 + u.abs().sum() / 2,
        lambda u: cp.sum_squares(ROWS @ u - TARGETS) / 8 + cp.norm1(u) / 2,
    ),
    "hinge": (
        lambda u: (1 - A.to(u) @ u).relu().mean(),
        lambda u: cp.sum(cp.pos(1 - ROWS @ u)) / 12,
    ),
    "fused and grouped": (
        lambda u: 0.4 * u.diff().norm(1) + u.view(3, 2).norm(dim=1).sum() / 2 - B[:6].to(u) @ u,
        lambda u: (
            0.4 * cp.tv(u) + sum(cp.norm(u[i : i + 2]) for i in (0, 2, 4)) / 2 - TARGETS[:6] @ u
        ),
    ),
    "largest error": (
        lambda u: (A.to(u) @ u - B.to(u)).max() + torch.nn.functional.softplus(-3 * u).sum(),
        lambda u: cp.max(ROWS @ u - TARGETS) + cp.sum(cp.logistic(-3 * u)),
    ),
}


def build(loss, boxed, dtype=torch.float64):
    x, u = (torch.zeros(6, dtype=dtype, requires_grad=True) for _ in range(2))
    ours = oco.WeightedMirrorDescent([u], mirror_map=oco.Box(-0.2, 0.3))
    return oco.JointEstimation(
        lambda: 1 + u @ x,
        lambda: loss(u) + u @ u / 2,
        oco.WeightedMirrorDescent([x], mirror_map=oco.Simplex()),
        ours if boxed else torch.optim.SGD([u], lr=0.02),
        lipschitz=1,
        strong_convexity=1,
    )


@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_the_error_bound_holds_and_closes(name, boxed):
    (loss, twin), u = LOSSES[name], cp.Variable(6)
    solve(cp.Minimize(twin(u) + cp.sum_squares(u) / 2), [u >= -0.2, u <= 0.3] * boxed)
    truth, dtype = torch.tensor(u.value), torch.float32 if boxed else torch.float64
    joint = build(loss, boxed, dtype)
    for result in (joint.run(30), joint.solve(1e-4, max_rounds=1), joint.solve(1e-4)):
        # CVXPY's own point is good to about 1e-5.
        assert (result.estimate - truth).norm() <= result.estimate_error + 2e-5
        assert result.lower - 2e-5 <= 1 + truth.min() <= result.upper + 2e-5
    assert (result.status, result.holds_for) == ("optimal", "truth")


def test_a_runs_error_bound_is_near_the_players_true_error():
    """The minimiser is 0, where every gradient has length 6 or so."""
    result = build(lambda u: 3 * u.abs().sum() - u.sum(), False).run(100)
    assert result.estimate.norm() <= result.estimate_error <= result.estimate.norm() + 1e-4


def test_edited_data_end_the_solvers_bound():
    centre = torch.zeros(6, dtype=torch.float64)
    joint = build(lambda u: 2 * (u - centre).abs().sum(), False)
    assert joint.solve(1e-4).estimate_error < 1e-4
    centre += 1
    result = joint.result()
    assert result.lower <= 2 <= result.upper


def test_an_edited_frozen_parameter_ends_the_solvers_bound():
    x, u, frozen = (torch.zeros(1, dtype=torch.float64, requires_grad=i < 2) for i in range(3))
    joint = oco.JointEstimation(
        lambda: (x + u).sum(),
        lambda: ((u - 10 * frozen).square() + u.abs()).sum(),
        oco.WeightedMirrorDescent([x], mirror_map=oco.Box(0, 1)),
        torch.optim.SGD([u, frozen], 0.1),
        lipschitz=1,
        strong_convexity=2,
        drifting=True,
    )
    joint.run(20)
    frozen += 1
    for result in (joint.result(), joint.run(1)):
        assert result.lower <= 9.5 <= result.upper


def test_an_entropic_player_goes_on_from_the_solvers_corner():
    x, u = (torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    players = (oco.WeightedMirrorDescent([z], mirror_map=oco.Simplex()) for z in (x, u))
    closures = lambda: 1 - u @ x, lambda: u @ u / 2 + 3 * (u[0] - 2).abs()
    joint = oco.JointEstimation(*closures, *players, lipschitz=1, strong_convexity=1)
    for result in (joint.solve(0, atol=1e-4), joint.run(5)):
        assert result.lower <= 0 <= result.upper


@pytest.mark.parametrize(
    ("loss", "value"),
    [
        (lambda u: (u - 1).norm() ** 2 / 2 + 2 * u.norm(1), 1.0),
        (lambda u: u.norm() ** 2 / 2 + 3 * (u - 1).norm(1), 2.0),
        (lambda u: u.masked_fill(torch.arange(6) > 0, -torch.inf).max(), 0.0),
    ],
    ids=["squared norm", "from its centre", "mask"],
)
def test_other_spellings_close(loss, value):
    result = build(loss, False).solve(0, atol=1e-3)
    assert result.status == "optimal"
    assert result.lower <= value <= result.upper


def test_a_kink_inside_a_curve_keeps_the_players_bound():
    joint = build(lambda u: (u - 0.1).abs().sum().exp(), True)
    result = joint.solve(1e-4, max_rounds=20)
    assert result.lower <= 1.1 <= result.upper


def test_the_second_look_catches_a_wrong_split(monkeypatch):
    monkeypatch.setattr(Split, "smooth_gradient", lambda _, point: point)
    result = build(LOSSES["lasso"][0], False).solve(1e-4)
    assert (result.status, result.proved) == ("uncertified", ())
    assert "second look" in result.message


def test_a_sparse_covariance():
    """The value is Clarabel's."""
    script = Path(__file__).parents[2] / "scripts/models/sparse_covariance.py"
    result = runpy.run_path(str(script))["solve"]()
    assert (result.status, result.holds_for) == ("optimal", "truth")
    assert result.lower <= -0.0429118 <= result.upper
