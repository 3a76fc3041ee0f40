"""RegretMatching and Tracking, and players and rules of the user's own."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.players.test_optimizer import parameters_of, train
from tests.support import BOUNDED, curve, events, names, through_disk
from torch_oco.players import RegretMatcher

VARIANTS = ["plain", "plus", "predictive"]


@pytest.mark.parametrize(
    ("variant", "wishes"),
    [("plain", [2, 1, 2]), ("plus", [2, 1, 4]), ("predictive", [2, 2, 8])],
)
def test_regret_matching_by_hand(variant, wishes):
    """The regrets are (2, 0, -2), then from the first vertex (0, 1, 4)."""
    x = torch.zeros(3, dtype=torch.float64)
    player = oco.RegretMatching([x], variant=variant, maximize=True)
    for rewards in ([2.0, 0, -2], [0.0, 1, 4]):
        x.grad = torch.tensor(rewards).double()
        player.step()
    assert x.tolist() == pytest.approx(np.divide(wishes, sum(wishes)))


def test_the_default_is_the_matrix_solvers_update():
    x, learner = (
        torch.zeros(6, dtype=torch.float64),
        RegretMatcher(6, torch.float64, torch.device("cpu")),
    )
    player = oco.RegretMatching([x], maximize=True)
    for rewards in torch.randn(30, 6, dtype=torch.float64):
        x.grad = rewards
        player.step()
        learner.observe(rewards.numpy().copy(), 1.0)
        assert_close(x.numpy(), learner.strategy)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("weights", ["uniform", "linear"])
@pytest.mark.parametrize("tree", [False, True], ids=["simplex", "tree"])
def test_regret_matchings_guarantee(variant, weights, tree):
    geometry = oco.Treeplex([0, 1, 1], [2, 2, 3]) if tree else oco.Simplex()
    x = torch.zeros(2, 8)
    player = oco.RegretMatching([x], variant=variant, mirror_map=geometry, weights=weights)
    for t in range(60):
        x.grad = (x - player.average()[0]).sign() + torch.randn_like(x) * (t % 3 == 0)
        player.step()
        assert player.regret() < player.guarantee()
    assert player.guarantee() < 60 / 60**0.5
    assert geometry.contains(x).all()


@pytest.mark.parametrize("variant", VARIANTS)
def test_on_a_treeplex_it_solves_kuhn_poker(variant):
    tree = oco.kuhn_poker_tree()
    table = torch.tensor(tree.matrix().toarray())
    y, x = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in table.shape)
    first, second = (
        oco.RegretMatching([z], mirror_map=oco.Treeplex(own.parents, own.sizes), variant=variant)
        for z, own in zip((y, x), tree.players, strict=True)
    )
    result = oco.SaddlePointGame(lambda: y @ table @ x, second, first).run(300)
    assert result.lower <= -1 / 18 <= result.upper
    assert result.gap < 0.04


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"variant": "best"}, "variant must"), ({"mirror_map": oco.Ball()}, "Simplex")],
)
def test_regret_matching_names_a_bad_setting(settings, cause):
    with pytest.raises(ValueError, match=cause):
        oco.RegretMatching([torch.zeros(3)], **settings)


@pytest.mark.parametrize("targets", [1, 20])
@pytest.mark.parametrize("radius", [1.0, 20.0])
def test_tracking_is_near_the_best_constant_step(targets, radius):
    random = np.random.default_rng(1)
    rows, truths = random.normal(size=(2000, 5)), random.normal(size=(targets, 5))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    truths *= 0.8 / np.linalg.norm(truths, axis=1, keepdims=True)
    labels = (rows * truths.repeat(2000 // targets, 0)).sum(1) + 0.05 * random.normal(size=2000)
    w, steps = torch.zeros(5, dtype=torch.float64), np.geomspace(0.01, 2, 20)[:, None]
    player, rivals = oco.Tracking([w], mirror_map=oco.Ball(radius)), np.zeros((20, 5))
    ours = theirs = 0.0
    for row, label in zip(rows, labels, strict=True):
        error, errors = w.numpy() @ row - label, rivals @ row - label
        ours, theirs = ours + error**2, theirs + errors**2
        w.grad = torch.from_numpy(error * row)
        player.step()
        rivals -= steps * errors[:, None] * row
        rivals /= np.maximum(1, np.linalg.norm(rivals, axis=1, keepdims=True) / radius)
    assert ours <= 1.25 * theirs.min()


@pytest.mark.parametrize("noise", [1e-3, 0.1])
def test_on_a_still_target_tracking_strays_no_farther_than_the_adaptive_step(noise):
    def worst(kind):
        random, w, errors = np.random.default_rng(0), torch.zeros(10, dtype=torch.float64), []
        player = kind([w], mirror_map=oco.Ball(2.0))
        for rows in random.normal(size=(1000, 8, 10)):
            errors.append(w.numpy() - 0.3)
            w.grad = torch.from_numpy((rows @ errors[-1] + noise * random.normal(size=8)) @ rows)
            player.step()
        return np.square(errors[500:]).sum(1).max()

    assert worst(oco.Tracking) < worst(oco.WeightedMirrorDescent)


def test_one_steep_gradient_does_not_throw_tracking_far():
    x, farthest = torch.zeros(1), 0.0
    player = oco.Tracking([x])
    for t in range(400):
        x.grad, farthest = x - (-1) ** (t // 10), max(farthest, abs(x.item()))
        player.step()
    before, x.grad = x.item(), torch.full((1,), 1e6)
    player.step()
    assert 0 < before - x.item() < 2 * farthest


def test_tracking_lets_an_old_loser_come_back():
    x = torch.zeros(5)
    player = oco.Tracking([x], mirror_map=oco.Simplex())
    for best in [0] * 500 + [3] * 30:
        x.grad = 1 - torch.eye(5)[best]
        player.step()
    assert x[3] > 0.9


@pytest.mark.parametrize("case", BOUNDED, ids=names(BOUNDED))
def test_trackings_guarantee_in_every_set(case):
    x = case.map.center(torch.zeros(case.shape, dtype=torch.float64)).clone()
    player = oco.Tracking([x], mirror_map=case.map)
    for _ in range(8):
        x.grad = (x - player.average()[0]).sign() + 0.1 * torch.randn_like(x)
        player.step()
        assert player.regret() < player.guarantee()
        assert case.map.contains(x)


@pytest.mark.parametrize("kind", [oco.RegretMatching, oco.Tracking])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("way", ["disk", "deepcopy", "pickle"])
def test_a_resumed_run_is_bit_identical(kind, dtype, way):
    def fresh():
        points = [torch.zeros(shape, dtype=dtype, requires_grad=True) for shape in [(2, 4), (4,)]]
        return kind(points, mirror_map=oco.Simplex(), weights="linear")

    unbroken = fresh()
    train(unbroken, 0, 5)
    resumed = copy.deepcopy(unbroken) if way == "deepcopy" else pickle.loads(pickle.dumps(unbroken))
    if way == "disk":
        resumed = fresh()
        for ours, theirs in zip(parameters_of(resumed), parameters_of(unbroken), strict=True):
            ours.data.copy_(theirs)
        resumed.load_state_dict(through_disk(unbroken.state_dict()))
    train(unbroken, 5, 9)
    train(resumed, 5, 9)
    assert_close(parameters_of(resumed), parameters_of(unbroken), rtol=0, atol=0)
    assert (resumed.regret(), resumed.guarantee()) == (unbroken.regret(), unbroken.guarantee())


def test_regret_matching_in_a_training_loop():
    x, late, calls = torch.zeros(3, requires_grad=True), torch.zeros(2), []
    player, scaler = oco.RegretMatching([x]), torch.amp.GradScaler("cpu")
    player.register_step_post_hook(lambda *_: calls.append(1))
    scheduler = torch.optim.lr_scheduler.LambdaLR(player, lambda step: min(step / 5, 1))
    for step in range(20):
        player.zero_grad()
        scaler.scale(x @ torch.tensor([3.0, 1.0, 2.0])).backward()
        scaler.step(player)
        scaler.update()
        scheduler.step()
        assert step or x.tolist() == pytest.approx([1 / 3] * 3)
    player.add_param_group({"params": [late], "variant": "plain"})
    player.step()
    assert (x.tolist(), late.tolist(), len(calls)) == ([0, 1, 0], [0.5, 0.5], 21)


class Momentum(oco.Player):
    def initial_state(self, point, group):
        return {"velocity": torch.zeros_like(point)}

    def update(self, point, gradient, state, group):
        return point - group["lr"] * state["velocity"].mul_(0.9).add_(gradient)


def test_a_users_player_has_regret_checkpoints_and_atomic_rounds():
    x, y = torch.ones(2, 3), torch.ones(2, 3)
    player, peer = Momentum([x], lr=0.1), torch.optim.SGD([y], lr=0.1, momentum=0.9)
    true = 0.0
    for t in range(6):
        x.grad, y.grad = x.cos(), y.cos()
        true += float((x.grad * x).sum()) / 6
        player.step()
        peer.step()
        saved, player = through_disk(player.state_dict()), Momentum([x], lr=0.1)
        player.load_state_dict(saved)
        x.grad = torch.full_like(x, 3e38 if t % 2 else torch.nan)
        player.param_groups[0]["lr"] = 1e9
        with pytest.raises(ValueError, match="nothing was changed"):
            player.step()
        player.param_groups[0]["lr"] = 0.1
    assert_close(x, y)
    assert player.regret(torch.zeros(2, 3)) == pytest.approx(true, rel=1e-5)


def test_a_users_player_gets_a_proof_in_a_game():
    table = torch.tensor([[1.0, 2.0], [3.0, 1.0]])
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    players = [Momentum([z], lr=0.01, mirror_map=oco.Simplex()) for z in (x, y)]
    result = oco.SaddlePointGame(lambda: x @ table @ y, *players).run(200)
    assert result.lower <= 5 / 3 <= result.upper < result.lower + 0.5


class Public(oco.StepRule):
    def inverse_step(self, state, clock):
        return (state.tally / state.width).sqrt()

    def regret_bound(self, state, clock, lookahead):
        return 4 * (state.width * state.tally).sqrt()


class Released(oco.StepRule):
    """Through the hooks of release 0.1."""

    def _stiffness(self, memory, clock):
        return (memory.tally / memory.width).sqrt().maximum(memory.stiffness)

    def _observe(self, memory, clock, surprise, moved):
        return memory.tally + surprise.square()

    def _promise(self, memory, clock, lookahead):
        return 4 * (memory.width * memory.tally).sqrt(), 0.0


class Extended(oco.Adaptive):
    def _stiffness(self, memory, clock):
        return super()._stiffness(memory, clock).clamp(min=0)


@pytest.mark.parametrize("rule", [Public, Released, Extended])
@pytest.mark.parametrize("shape", [(3,), (2, 4, 3)], ids=str)
def test_a_users_rule_that_restates_adaptive(rule, shape):
    def run(rule):
        x = torch.zeros(shape, dtype=torch.float64)
        player = oco.WeightedMirrorDescent([x], mirror_map=oco.Simplex(), step_size=rule)
        for slope in slopes:
            x.grad = slope
            player.step()
        return x, player.guarantee()

    slopes = torch.randn(5, *shape, dtype=torch.float64)
    assert_close(run(rule()), run(oco.Adaptive()))


@pytest.mark.parametrize("kind", [oco.RegretMatching, oco.Tracking])
def test_curves(kind):
    x = torch.zeros(3)
    player = kind([x], mirror_map=oco.Simplex())
    with oco.watch(player, "log"):
        for _ in range(4):
            x.grad = torch.randn(3)
            player.step()
    log = events("log")
    assert curve(log, "player/regret")[4] == pytest.approx(player.regret())
    assert curve(log, "player/guarantee")[4] == pytest.approx(player.guarantee())
    assert curve(log, "player/step_size")[4] > 0
