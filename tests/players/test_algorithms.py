"""Each update, which works in place on shared arrays, against its statement in plain lines."""

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco

SETS = [oco.Box(-0.2, 0.5), oco.Ball(0.5, 0.1), oco.Simplex(), oco.EuclideanSimplex()]
TARGETS = torch.randn(8, 2, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def descent(prox, z):
    for t, target in enumerate(TARGETS, 1):
        yield z
        z = prox(z, t, z - target)


def mirror_prox(prox, v):
    for t, target in enumerate(TARGETS, 1):
        z = prox(v, t, v - target)
        v = prox(v, t, z - target)
        yield z


def optimistic(prox, v):
    z = v
    for t, target in enumerate(TARGETS, 1):
        yield z
        v = prox(v, t, z - target)
        z = prox(v, t, z - target)


def points_played(player, x):
    for target in TARGETS:
        player.step(lambda target=target: setattr(x, "grad", x - target))
        yield player.played()[0]


@pytest.mark.parametrize("geometry", SETS, ids=repr)
@pytest.mark.parametrize(
    ("kind", "plain", "settings", "step"),
    [
        (oco.WeightedMirrorDescent, descent, {"lr": 0.3}, lambda t: 0.3),
        (
            oco.WeightedMirrorDescent,
            descent,
            {"step_size": oco.StronglyConvex(3)},
            lambda t: 2 / (3 * (t + 1)),
        ),
        (oco.OnlineMirrorProx, mirror_prox, {"step_size": oco.Smooth(4)}, lambda t: 1 / 4),
        (oco.OptimisticMirrorDescent, optimistic, {"step_size": oco.Smooth(4)}, lambda t: 1 / 4),
    ],
)
def test_algorithms_1_and_2(kind, plain, settings, step, geometry, each_backend):
    x = geometry.center(TARGETS[0]).clone()
    expected = list(plain(lambda z, t, gradient: geometry.prox(z, step(t) * gradient), x.clone()))
    assert_close(list(points_played(kind([x], mirror_map=geometry, **settings), x)), expected)


def test_coin_betting(each_backend):
    start, first_move, prior = torch.ones_like(TARGETS[0]), 0.1, 8
    bet = reward = largest = total = coins = torch.zeros_like(start)
    x = start.clone()
    player = oco.WeightedMirrorDescent([x], step_size=oco.CoinBetting(first_move))
    for target, played in zip(TARGETS, points_played(player, x), strict=True):
        assert_close(played, start + bet)
        coin = target - (start + bet)
        reward = (reward + bet * coin.clamp(-largest, largest)).clamp(min=0)
        largest, total, coins = largest.maximum(coin.abs()), total + coin.abs(), coins + coin
        stake = first_move * (prior + 1) * largest
        bet = coins / (total + prior * largest) * (stake + reward) / largest
