"""SaddlePointGame: Theorems 3 and 5, the order of play, and other libraries' optimizers."""

import copy
import itertools
import math
import pickle

import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import game_value, through_disk

DESCENT, PROX = oco.WeightedMirrorDescent, oco.OnlineMirrorProx
PAIRS = list(itertools.product([DESCENT, PROX], repeat=2))
TABLE = torch.tensor([[1.0, 2.0], [3.0, 1.0]], dtype=torch.float64)


def on_simplices(kinds, sizes=(2, 2), dtype=torch.float64, rules=(None, None), **settings):
    points = [torch.zeros(size, dtype=dtype, requires_grad=True) for size in sizes]
    parts = zip(kinds, points, rules, strict=True)
    players = [k([z], mirror_map=oco.Simplex(), step_size=r, **settings) for k, z, r in parts]
    return points, players


@pytest.mark.parametrize("theorem", ["3", "5", "5 balanced"])
@pytest.mark.parametrize("weights", ["uniform", "linear"])
@pytest.mark.parametrize("hostile", [False, True], ids=["random", "adversarial"])
def test_the_online_saddle_gap_obeys_its_theorem(theorem, weights, hostile):
    rounds, widths = 60, np.log([3, 9])
    theta = np.arange(1.0, rounds + 1) ** (weights == "linear")
    theta /= theta.sum()
    kind, rules, promised = {
        "3": (DESCENT, [oco.Lipschitz(1, rounds)] * 2, np.sqrt(2 * widths * rounds).sum()),
        "5": (PROX, [oco.Smooth(1, rounds)] * 2, widths.sum()),
        "5 balanced": (
            PROX,
            oco.Smooth.product([[0, 1], [1, 0]], widths, rounds),
            2 * math.sqrt(widths.prod()),
        ),
    }[theorem]
    (x, y), players = on_simplices([kind] * 2, (3, 9), rules=rules, weights=weights)
    table = torch.zeros(3, 9, dtype=torch.float64)
    game = oco.SaddlePointGame(lambda: x @ table @ y, *players)
    against_x = against_y = 0
    for share in theta:
        table.uniform_(-1, 1)
        if hostile:
            table.copy_(((x - 1 / 3)[:, None] - (y - 1 / 9) + 0.01 * table).detach().sign())
        game.step()
        against_x = against_x + share * players[0].played()[0] @ table
        against_y = against_y + share * table @ players[1].played()[0]
    result = game.result()
    assert result.upper == pytest.approx(float(against_x.max()), abs=1e-9)
    assert result.lower == pytest.approx(float(against_y.min()), abs=1e-9)
    assert against_x.max() - against_y.min() <= result.gap < game.guarantee()
    assert game.guarantee() == pytest.approx(promised * theta.max())


@pytest.mark.parametrize("kinds", PAIRS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_interval_holds_the_value_after_every_round(kinds, dtype):
    table = torch.randn(4, 6, dtype=dtype) + 100
    value = -game_value(-table.double().numpy())
    (x, y), players = on_simplices(kinds, (4, 6), dtype)
    game = oco.SaddlePointGame(lambda: x @ table @ y, *players)
    for _ in range(60):
        game.step()
        assert game.result().lower <= value <= game.result().upper
    assert game.run(500).gap < 0.1


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [
        ((DESCENT, DESCENT), [(1, 1)]),
        ((DESCENT, PROX), [(1, 1), (1, 1.5)]),
        ((PROX, DESCENT), [(1, 1), (0.5, 1)]),
        ((PROX, PROX), [(1, 1), (0.5, 1.5)]),
    ],
)
@pytest.mark.parametrize("maximize", [False, True])
def test_the_order_of_play(kinds, expected, maximize):
    x, y = (torch.ones((), requires_grad=True) for _ in range(2))
    players, seen, steps = [kinds[0]([x], lr=0.5), kinds[1]([y], lr=0.5, maximize=maximize)], [], []
    players[1].register_step_post_hook(lambda *_: steps.append(1))
    oco.SaddlePointGame(lambda: seen.append((x.item(), y.item())) or x * y, *players).step()
    assert seen == expected
    assert (x.item(), y.item()) == (1 - 0.5 * seen[-1][1], 1 + 0.5 * seen[-1][0])
    assert steps == [1]


@pytest.mark.parametrize(
    "make", [lambda p: torch.optim.Adam(p, lr=0.02), lambda p: torch.optim.LBFGS(p, max_iter=3)]
)
@pytest.mark.parametrize("side", [0, 1])
def test_any_optimizer_plays_without_a_certificate(make, side):
    x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
    players = [PROX([z], mirror_map=oco.Ball(3.0)) for z in (x, y)]
    players[side] = make([(x, y)[side]])
    game = oco.SaddlePointGame(lambda: (x - 1) @ (x - 1) + x @ y - y @ y, *players)
    result = game.run(300, tol=1e-2)
    assert (result.status, result.lower, result.upper) == ("uncertified", -math.inf, math.inf)
    assert x.tolist() + y.tolist() == pytest.approx([0.8, 0.8, 0.4, 0.4], abs=0.03)


def test_strong_convexity_certifies_an_unbounded_game():
    x, y = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    players = [DESCENT([z], step_size=oco.StronglyConvex(2)) for z in (x, y)]
    result = oco.SaddlePointGame(lambda: (x - 1) @ (x - 1) + x @ y - y @ y, *players).run(tol=1e-3)
    assert result.status == "optimal"
    assert result.lower <= 0.4 <= result.upper


@pytest.mark.parametrize("kinds", PAIRS)
def test_one_checkpoint_resumes_both_players(kinds):
    def new():
        (x, y), players = on_simplices(kinds, dtype=torch.float32)
        game = oco.SaddlePointGame(lambda: x @ (TABLE.float() + game.rounds % 3) @ y, *players)
        return game

    unbroken, resumed = new(), new()
    unbroken.run(5)
    resumed.load_state_dict(through_disk(unbroken.state_dict()))
    a, b = unbroken.run(20), resumed.run(20)
    assert (a.lower, a.upper, a.rounds, a.x.tolist()) == (b.lower, b.upper, 25, b.x.tolist())


def test_ctrl_c_in_the_middle_of_a_round_keeps_a_true_interval():
    (x, y), players = on_simplices([PROX, PROX])
    calls = itertools.count(1)

    def payoff():
        if next(calls) == 42:
            raise KeyboardInterrupt
        return x @ TABLE @ y

    result = oco.SaddlePointGame(payoff, *players).run()
    assert (result.status, result.message, result.rounds) == ("limit", "interrupted", 20)
    assert result.lower <= 5 / 3 <= result.upper


def test_a_payoff_curved_the_wrong_way_is_caught():
    (x, y), players = on_simplices([DESCENT, DESCENT], (6, 6))
    bumps = torch.tensor([1.0, 1, 1, 1, -3, -3], dtype=torch.float64)
    with pytest.raises(ValueError, match="not convex in min_player"):
        oco.SaddlePointGame(lambda: x @ y + bumps @ x.square(), *players).run(50)


@pytest.mark.parametrize(
    "loss",
    [lambda z: z, torch.relu, lambda z: 3 * z.relu() - (-z).relu()],
    ids=["linear", "hinge", "doubtful"],
)
def test_a_payoff_that_fetches_its_own_data_is_called_once_a_round(loss):
    (x, y), players = on_simplices([DESCENT, DESCENT], dtype=torch.float32)
    stream = iter(torch.randn(12, 2, 2))
    result = oco.SaddlePointGame(lambda: loss(next(stream) @ x) @ y, *players).run(12)
    assert (result.rounds, list(stream), result.convexity) == (12, [], "probed")


class Payoff(torch.nn.Module):
    def __init__(self, x, y):
        super().__init__()
        self.x, self.y = x, y

    def forward(self):
        return self.x @ TABLE @ self.y + (3 * self.x.relu() - (-self.x).relu()).sum()


def test_a_game_can_be_copied_and_pickled():
    points, players = on_simplices([DESCENT, DESCENT])
    game = oco.SaddlePointGame(Payoff(*points), *players)
    game.run(3)
    gaps = [g.run(5).gap for g in (copy.deepcopy(game), pickle.loads(pickle.dumps(game)), game)]
    assert gaps[:2] == pytest.approx([gaps[2]] * 2)


def test_misuse_is_refused():
    (x, y), (first, second) = on_simplices([DESCENT, DESCENT])
    with pytest.raises(ValueError, match="share a parameter"):
        oco.SaddlePointGame(lambda: x @ y, first, first)
    with pytest.raises(ValueError, match="same weights"):
        oco.SaddlePointGame(lambda: x @ y, DESCENT([x], weights=1), DESCENT([y], weights=0))
    with pytest.raises(TypeError, match="no gradient"):
        oco.SaddlePointGame(lambda: (x @ y).item(), first, second).step()
    with pytest.raises(ValueError, match="gave max_player no gradient"):
        oco.SaddlePointGame(lambda: x @ y.detach(), first, second).step()
    first.step()
    with pytest.raises(RuntimeError, match="played 1 rounds and the run 0"):
        oco.SaddlePointGame(lambda: x @ y, first, second).step()
