"""Theorems 1, 2 and 4 and the adaptive bounds: true regret <= regret() < guarantee().

`guarantee()` falls back on `regret()`, so only the strict inequality tests a theorem.
"""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import BOUNDED, BY_NAME, dot, names

T = 40
weightings = pytest.mark.parametrize("weights", ["uniform", "linear"])
opponents = pytest.mark.parametrize("hostile", [False, True], ids=["random", "adversarial"])
SETS = [BY_NAME[name] for name in ("simplex", "ball", "budget", "spectrahedron")]


def thetas(weights, rounds=T):
    raw = np.arange(1.0, rounds + 1) ** (weights == "linear")
    return raw / raw.sum()


def play(case, kind, rule, weights, hostile, curvature=0.0, rounds=T):
    """Losses <g_t, x> + curvature·‖x‖²/2 with dual norm of g_t 1. Returns the true regret too."""
    x = case.map.center(torch.zeros(case.shape, dtype=torch.float64)).clone().requires_grad_()
    player = kind([x], mirror_map=case.map, step_size=rule, weights=weights)
    total, mean_slope, history = 0.0, 0.0, torch.zeros_like(x)
    for theta in thetas(weights, rounds):
        slope = torch.randn_like(x)
        if hostile:
            # Punish whatever the player has just moved toward.
            slope = x.detach() - player.average()[0] + 1e-3 * slope - 0.01 * history
        slope = (slope + slope.mT) / 2 if x.ndim == 2 else slope
        slope = slope / case.map.dual_norm(slope)

        def closure(slope=slope):
            player.zero_grad()
            loss = (slope * x).sum() + curvature * x.square().sum() / 2
            loss.backward()
            return loss

        total += theta * player.step(closure).item()
        mean_slope, history = mean_slope + theta * slope, history + slope
    best, _ = case.minimum(lambda z: dot(mean_slope, z) + curvature * cp.sum_squares(z) / 2)
    return total - best, player, float(case.map.width(case.map.center(x.detach())))


@pytest.mark.parametrize("case", SETS, ids=names(SETS))
@weightings
@opponents
def test_theorem_1(case, weights, hostile):
    rule = oco.Lipschitz(1.0, T)
    true, player, width = play(case, oco.WeightedMirrorDescent, rule, weights, hostile)
    assert true == pytest.approx(player.regret(), abs=1e-7)
    assert player.regret() < player.guarantee()
    assert player.guarantee() == pytest.approx(
        math.sqrt(2 * width * thetas(weights).max() ** 2 * T)
    )


@pytest.mark.parametrize("name", ["ball", "box", "euclidean", "psd", "euclidean-simplex"])
@weightings
@opponents
def test_theorem_2(name, weights, hostile):
    rule, case = oco.StronglyConvex(0.5), BY_NAME[name]
    true, player, _ = play(case, oco.WeightedMirrorDescent, rule, weights, hostile, curvature=0.5)
    # The losses equal Lemma 1's models, so the bound is exact.
    assert true == pytest.approx(player.regret(), abs=1e-7)
    assert player.regret() < player.guarantee()


def test_theorem_2_in_the_entropic_geometry():
    x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    player = oco.WeightedMirrorDescent(
        [x], mirror_map=oco.Simplex(), step_size=oco.StronglyConvex(2)
    )
    slopes, total = torch.randn(T, 5, dtype=torch.float64), 0.0
    for theta, slope in zip(thetas("linear"), slopes, strict=True):
        player.zero_grad()
        loss = slope @ x + 2 * (x * x.log()).sum()
        loss.backward()
        player.step()
        total += theta * loss.item()
    mean = thetas("linear") @ slopes.numpy()
    best, _ = BY_NAME["simplex"].minimum(lambda z: mean @ z - 2 * cp.sum(cp.entr(z)))
    assert total - best == pytest.approx(player.regret(), abs=1e-7)
    assert player.regret() < player.guarantee()


@pytest.mark.parametrize("case", SETS, ids=names(SETS))
@pytest.mark.parametrize("horizon", [T, None])
@weightings
@opponents
def test_theorem_4(case, horizon, weights, hostile):
    rule = oco.Smooth(2.0, horizon)
    true, player, width = play(case, oco.OnlineMirrorProx, rule, weights, hostile, curvature=2.0)
    assert true - 1e-8 <= player.regret() < player.guarantee()
    assert player.guarantee() == pytest.approx(width * 2.0 * thetas(weights).max())


@pytest.mark.parametrize("case", BOUNDED, ids=names(BOUNDED))
@pytest.mark.parametrize("kind", [oco.WeightedMirrorDescent, oco.OnlineMirrorProx])
@pytest.mark.parametrize(("weights", "hostile"), [("uniform", True), ("linear", False)])
def test_the_adaptive_bound(case, kind, weights, hostile):
    true, player, _ = play(case, kind, None, weights, hostile, curvature=1.0)
    assert true - 1e-8 <= player.regret() < player.guarantee()


@pytest.mark.parametrize(
    ("kind", "rule"),
    [(oco.WeightedMirrorDescent, oco.Lipschitz(0.01, 5)), (oco.OnlineMirrorProx, oco.Smooth(0.01))],
)
def test_a_wrong_constant_widens_the_guarantee(kind, rule):
    true, player, _ = play(BY_NAME["ball"], kind, rule, "linear", True, curvature=3.0)
    assert true - 1e-8 <= player.regret() < player.guarantee()


def regrets_at(player, x, gradient, marks):
    found = []
    for t in range(1, marks[-1] + 1):

        def closure(t=t):
            x.grad = gradient(t)

        player.step(closure)
        if t in marks:
            found.append(player.regret())
    return found


def test_linear_weights_remove_the_logarithm():
    marks, scaled = [30, 300, 3000], {}
    for weights in ("uniform", "linear"):
        x = torch.zeros(1, dtype=torch.float64)
        rule = oco.StronglyConvex(1.0)
        player = oco.WeightedMirrorDescent([x], step_size=rule, weights=weights)
        found = regrets_at(player, x, lambda t, x=x: x - (-1) ** t, marks)
        scaled[weights] = np.multiply(found, marks)
    assert np.diff(scaled["uniform"]) == pytest.approx(math.log(10) / 2, rel=0.05)
    assert scaled["linear"] == pytest.approx(2, abs=0.2)


def test_the_rates_with_and_without_lookahead():
    marks, found = [100, 1600], {}
    for kind, rule in [(oco.WeightedMirrorDescent, None), (oco.OnlineMirrorProx, oco.Smooth(1.0))]:
        x = torch.ones(1, dtype=torch.float64)
        player = kind([x], mirror_map=oco.Box(-1, 1), step_size=rule)
        slope = (lambda t, x=x: x.sign()) if rule is None else (lambda t, x=x: 0.1 * x + 1)
        early, late = regrets_at(player, x, slope, marks)
        found[kind] = math.log(early / late) / math.log(16)
    assert found[oco.WeightedMirrorDescent] == pytest.approx(0.5, abs=0.15)
    assert found[oco.OnlineMirrorProx] == pytest.approx(1, abs=0.01)


def test_a_falling_entropic_step_recovers_from_an_early_loser():
    """Without the pull toward the start, the second choice stays buried and regret is linear."""
    x = torch.zeros(2, dtype=torch.float64)
    player = oco.WeightedMirrorDescent([x], mirror_map=oco.Simplex())
    slopes = torch.eye(2, dtype=torch.float64)
    (regret,) = regrets_at(player, x, lambda t: slopes[int(t <= 600)], [2000])
    assert regret < 0.02


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (oco.WeightedMirrorDescent, {}),
        (oco.WeightedMirrorDescent, {"step_size": oco.Lipschitz(1e-20, 9)}),
        (oco.WeightedMirrorDescent, {"step_size": oco.StronglyConvex(1e-30)}),
        (oco.OptimisticMirrorDescent, {}),
        (oco.OnlineMirrorProx, {"step_size": oco.Smooth(1e-20)}),
        (oco.Tracking, {}),
    ],
)
def test_rounding_never_puts_the_guarantee_under_the_regret(kind, settings, dtype):
    """No move can feel the gradient, or every move rounds away, so the theorem promises about 0."""
    far = 1 / torch.finfo(dtype).eps ** 0.9
    for geometry in (oco.Simplex(), oco.EuclideanSimplex(), oco.Box(0.3, 0.3), oco.Ball(1, far)):
        x = geometry.center(torch.zeros(3, dtype=dtype)).clone()
        player = kind([x], mirror_map=geometry, **settings)
        for _ in range(9):
            player.step(lambda x=x: setattr(x, "grad", torch.ones_like(x)))
        assert player.regret() <= player.guarantee()


@pytest.mark.parametrize("kind", [oco.OptimisticMirrorDescent, oco.OnlineMirrorProx, oco.Tracking])
@pytest.mark.parametrize("slack_rounds", [0, 200])
def test_a_multiplier_grows_as_under_plain_descent_and_still_gets_far(kind, slack_rounds):
    """Plain descent reaches 0.38 on these gradients."""
    x = torch.zeros(1)
    player = kind([x], mirror_map=oco.Orthant(), maximize=True)
    for violation in [-0.3] * slack_rounds + [0.3] * 60:
        player.step(lambda violation=violation: setattr(x, "grad", torch.full((1,), violation)))
    assert 0.1 < x.item() < 20
    for _ in range(250):
        player.step(lambda: setattr(x, "grad", 0.3 * (1 - x / 1000)))
    assert x.item() == pytest.approx(1000, rel=0.05)
