"""The default on free parameters: its regret bound, its invariances, and that it learns."""

import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.support import through_disk

KINDS = [oco.WeightedMirrorDescent, oco.OptimisticMirrorDescent]
every_kind = pytest.mark.parametrize("kind", KINDS)

SEQUENCES = {
    "noise": lambda t, x, r: r.normal(size=4),
    "biased": lambda t, x, r: r.normal(size=4) + 0.2,
    "hostile": lambda t, x, r: np.sign(x + 1e-9),
    "far kink": lambda t, x, r: np.sign(x - 300),
    "growing": lambda t, x, r: np.sign(x - 3) * 1.02**t,
    "heavy tails": lambda t, x, r: r.standard_cauchy(4) + np.sign(x + 5),
    "reversal": lambda t, x, r: np.full(4, -1.0 if t < 30 else 3.0 * (t < 45)),
}


def theorem(gradients, offsets, distances, first_move, prior):
    """The bound of docs/theory.md for each entry, where the stake is a multiple of L."""
    first, largest, total = abs(gradients[0]), abs(gradients).max(0), abs(gradients).sum(0)
    stake, growth = first_move * (prior + 1), np.log(largest / first)
    log_cost = np.log((len(gradients) + prior) * (prior + 1) / prior**2) / 2
    spread = largest * (total + prior * largest)
    ratio = distances * np.exp(log_cost) / (stake * first)
    main = distances * np.sqrt(spread * np.log1p(spread * ratio**2))
    refills = stake * largest * (1 + log_cost * (1 + growth) + growth)
    return main + refills + largest * abs(offsets).max(0)


@pytest.mark.parametrize("name", SEQUENCES)
@pytest.mark.parametrize("first_move", [1e-3, 1.0])
def test_the_bound_against_any_comparator(name, first_move):
    start, random = np.array([0.5, -1.0, 2.0, 0.0]), np.random.default_rng(0)
    x = torch.tensor(start)
    player = oco.WeightedMirrorDescent([x], step_size=oco.CoinBetting(first_move))
    gradients, offsets = [], []
    for t in range(400):
        offsets.append(x.numpy() - start)
        gradients.append(SEQUENCES[name](t, offsets[-1], random))
        x.grad = torch.tensor(gradients[-1])
        player.step()
    gradients, offsets = np.array(gradients), np.array(offsets)
    assert_close(abs(offsets[1]), np.full(4, first_move))
    for move in (0, 0.1, -3, 300, 1e6, -1e6):
        true = (gradients * (offsets - move)).sum(0)
        assert (true <= theorem(gradients, offsets, abs(move), first_move, prior=8)).all()
        slack = 400 * player.regret(start + move) - true.sum()
        assert 0 <= slack <= 1e-10 * abs(gradients).sum() * (abs(offsets).max() + abs(move) + 2)


def regression(kind, scale=1.0, units=1.0, start=0.0, **settings):
    """The root mean squared error of one pass, late on. The mean alone gets 23, and zeros 152."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(600, 4))
    targets, errors = rows @ [20, -10, 5, 0] + 150 + random.normal(size=600), []
    w, b = torch.full((4,), start), torch.zeros(1)
    player = kind([{"params": [w]}, {"params": [b]}], **settings)
    for row, target in zip(torch.tensor(rows * units).float(), targets, strict=True):
        errors.append(float(row @ w + b) - target)
        w.grad, b.grad = scale * errors[-1] * row, torch.tensor([scale * errors[-1]]).float()
        player.step()
    return math.sqrt(np.mean(np.square(errors[300:])))


@every_kind
def test_it_learns_whatever_the_scale_of_the_loss_or_of_a_feature(kind):
    plain = regression(kind)
    assert plain < 11
    for scale in (1e-6, 1e6):
        assert regression(kind, scale) == pytest.approx(plain, rel=0.02)
    assert regression(kind, units=np.array([1e5, 1, 30, 1e3])) < 11
    assert regression(kind, start=0.1) < 12


def test_a_large_model_moves_little_and_its_frozen_part_has_no_state():
    model = torch.nn.Sequential(torch.nn.Linear(1000, 1000), torch.nn.Linear(1000, 2))
    model[1].requires_grad_(False)
    player, before = oco.WeightedMirrorDescent(model.parameters()), model[0].weight.clone()
    model(torch.randn(1000)).sum().backward()
    player.step()
    assert 1e-4 < (model[0].weight - before).abs().max() < 2e-3
    assert not any(isinstance(v, torch.Tensor) for v in player.state[model[1].bias].values())
    before = model[1].requires_grad_().bias.clone()
    model(torch.randn(1000)).sum().backward()
    player.step()
    assert (model[1].bias < before).all()


@every_kind
def test_a_schedule_that_decays_to_zero_keeps_what_was_learnt(kind):
    x = torch.ones(3)
    player = kind([x])
    schedule = torch.optim.lr_scheduler.LambdaLR(player, lambda step: 1 - step / 300)
    for _ in range(300):
        x.grad = x - 5 + 0.1 * torch.randn(3)
        player.step()
        schedule.step()
    assert_close(x, torch.full((3,), 5.0), atol=0.1, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64], ids=str)
def test_a_loss_with_no_minimum_overflows_nothing(dtype):
    x = torch.zeros(2, dtype=dtype)
    player, x.grad = oco.WeightedMirrorDescent([x]), torch.ones_like(x)
    for _ in range(1200):
        player.step()
    assert -math.inf < x.min() <= x.max() < -5e3
    player.param_groups[0]["lr"] = 1e300
    with pytest.raises(ValueError, match="overflow parameter 0"):
        player.step()


@every_kind
def test_a_default_player_resumes_a_released_checkpoint_under_its_own_rule(kind):
    saved = torch.load(Path(__file__).parents[1] / "released/format-1/free.pt")[kind.__name__]
    x = saved["point"]
    player = kind([x])
    player.load_state_dict(saved["player"])
    for again in (lambda: player.load_state_dict(through_disk(player.state_dict())), lambda: None):
        again()
        x.grad = x - 3
        player.step()
    assert_close(x, saved["two rounds on"])
    assert pickle.loads(pickle.dumps(player)).param_groups[0]["step_size"] == oco.Adaptive()


def test_a_game_between_free_players_converges():
    x, y = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    players = [oco.OptimisticMirrorDescent([z]) for z in (x, y)]
    oco.SaddlePointGame(lambda: (x - 0.5) @ (y + 1), *players).run(400)
    assert (x.item(), y.item()) == pytest.approx((0.5, -1), abs=0.01)


def test_it_is_refused_where_it_cannot_play():
    for kind, where in [(oco.OnlineMirrorProx, None), (oco.WeightedMirrorDescent, oco.Ball())]:
        with pytest.raises(ValueError, match="CoinBetting is for free parameters"):
            kind([torch.zeros(2)], mirror_map=where, step_size=oco.CoinBetting())


def test_two_default_players_train_a_gan_on_a_ring():
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/ring_gan.py"))
    generator = script["train"](2000)
    modes, share = script["coverage"](generator(torch.randn(2000, script["NOISE"])).detach())
    assert modes >= 7
    assert share > 0.6
