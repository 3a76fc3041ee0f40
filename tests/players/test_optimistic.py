import itertools

import pytest
import torch

import torch_oco as oco
from tests.support import BOUNDED, names

RULES = [None, oco.Lipschitz(3, 30), oco.Smooth(0.5)]


@pytest.mark.parametrize("case", BOUNDED, ids=names(BOUNDED))
@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("weighting", ["uniform", "linear", "given"])
def test_the_guarantee_holds_under_any_hints(case, rule, weighting):
    x = case.map.center(torch.zeros(case.shape, dtype=torch.float64)).clone()
    weights = None if weighting == "given" else weighting
    player = oco.OptimisticMirrorDescent([x], mirror_map=case.map, step_size=rule, weights=weights)
    for t in range(30):
        x.grad = (x - player.average()[0]).sign() + 0.1 * torch.randn_like(x)
        weight = 0.1 + t % 4 if weighting == "given" else None
        player.step(weight=weight, hint=-3 * x.grad if t % 3 else None)
        assert player.regret() < player.guarantee()


def test_a_good_hint_beats_the_last_gradient_which_beats_none():
    def regret(kind, hinted):
        x = torch.zeros(2, dtype=torch.float64)
        player = kind([x], mirror_map=oco.Ball())
        angles = torch.arange(401).double() / 10
        slopes = torch.stack([angles.cos(), angles.sin()], 1)
        for slope, following in itertools.pairwise(slopes):
            x.grad = slope
            player.step(**({"hint": following} if hinted else {}))
        return player.regret()

    optimistic = oco.OptimisticMirrorDescent
    assert (
        regret(optimistic, True)
        < regret(optimistic, False)
        < regret(oco.WeightedMirrorDescent, False)
    )


def test_in_a_game_the_gap_falls_like_one_over_t():
    table, calls = torch.tensor([[1.0, 2.0], [3.0, 1.0]], dtype=torch.float64), []
    x, y = (torch.zeros(2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    players = [oco.OptimisticMirrorDescent([z], mirror_map=oco.Simplex()) for z in (x, y)]
    game = oco.SaddlePointGame(lambda: calls.append(1) or x @ table @ y, *players)
    early, late = game.run(100), game.run(900)
    assert len(calls) == 1000 + 2 * 4  # one a round, and a second look at each result
    assert late.lower <= 5 / 3 <= late.upper
    assert early.gap / late.gap == pytest.approx(10, rel=0.2)
    assert x.tolist() == pytest.approx([2 / 3, 1 / 3], abs=1e-4)


def test_a_bad_hint_changes_nothing():
    x = torch.zeros(2)
    x.grad, player = torch.ones(2), oco.OptimisticMirrorDescent([x])
    for hint in (torch.ones(3), torch.full((2,), torch.nan)):
        with pytest.raises(ValueError, match="hint"):
            player.step(hint=hint)
    assert (player.rounds, x.tolist()) == (0, [0, 0])


@pytest.mark.parametrize(
    "settings", [{}, {"lr": 0.05}, {"mirror_map": oco.Box(-2, 2)}], ids=["bets", "lr", "box"]
)
def test_a_parameter_stays_where_it_was_frozen_and_the_others_go_on(settings):
    w, v = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    player = oco.OptimisticMirrorDescent([w, v], **settings)

    def play(rounds):
        for _ in range(rounds):
            player.zero_grad()
            (w * w + v * v).sum().backward()
            player.step()
        return w.item(), v.item()

    before = play(4)
    w.requires_grad_(False)
    after = play(100)
    assert after[0] == before[0]
    assert abs(after[1]) < 0.01
    w.requires_grad_()
    assert abs(play(100)[0]) < 0.01
