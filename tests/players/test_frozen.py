"""A parameter with no gradient sits the round out, under every player and in games."""

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco
from tests.players.test_new_players import Momentum

DESCENT, OPTIMISTIC = oco.WeightedMirrorDescent, oco.OptimisticMirrorDescent
SIMPLEX = {"mirror_map": oco.Simplex()}
FALLING = {"mirror_map": oco.Ball(), "step_size": oco.Smooth(9.0), "weights": "linear"}
PLAYERS = {
    "bets": (DESCENT, {}),
    "falling step": (DESCENT, FALLING),
    "optimistic bets": (OPTIMISTIC, {}),
    "optimistic lr": (OPTIMISTIC, {"lr": 0.05}),
    "optimistic simplex": (OPTIMISTIC, SIMPLEX),
    "prox": (oco.OnlineMirrorProx, FALLING),
    "tracking": (oco.Tracking, {}),
    "tracking simplex": (oco.Tracking, SIMPLEX),
    "matching": (oco.RegretMatching, {}),
    "own": (Momentum, {"lr": 0.05}),
}
every_player = pytest.mark.parametrize(("kind", "settings"), PLAYERS.values(), ids=PLAYERS)
TARGET = torch.tensor([0.5, 0.3, 0.2])


def parameters(*shapes, dtype=torch.float32):
    return [torch.nn.Parameter(torch.zeros(shape, dtype=dtype)) for shape in shapes]


@every_player
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_it_stays_where_it_was_frozen_until_it_thaws(kind, settings, dtype, each_backend):
    # The first shares its arrays with the second, and the last is alone.
    points, seen = parameters((2, 3), (3,), (1,), dtype=dtype), []
    player = kind([{"params": points[:2]}, {"params": points[2:]}], **settings)

    def closure():
        player.zero_grad()
        seen.append([points[0].tolist(), points[2].tolist()])
        sum((x - TARGET).square().sum() / 2**player.rounds for x in points).backward()

    def play(rounds):
        for t in range(rounds):
            hinted = kind is OPTIMISTIC and t % 2
            player.step(closure, **({"hint": [x.detach() - 1 for x in points]} if hinted else {}))
        return [x.tolist() for x in points]

    before = play(2)
    points[0].requires_grad_(False), points[2].requires_grad_(False), seen.clear()
    frozen = play(4)
    assert all(each == before[::2] for each in [*seen, frozen[::2]])
    assert frozen[1] != before[1]
    points[0].requires_grad_()
    assert play(1)[0] != before[0]


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (OPTIMISTIC, {"step_size": oco.CoinBetting(0.1)}),
        (OPTIMISTIC, SIMPLEX),
        (oco.OnlineMirrorProx, SIMPLEX),
        (oco.RegretMatching, {}),
    ],
)
def test_the_rounds_that_it_misses_leave_no_trace(kind, settings):
    def run(rounds):
        x, other = parameters((3,), (3,), dtype=torch.float64)
        player = kind([x, other], **settings)
        for used in rounds:
            player.zero_grad()
            points = [x, other] if used else [other]
            player.step(lambda z=points: (torch.stack(z) - TARGET).square().sum().backward())
        return x

    assert_close(run([0, 1, 1, 0, 0, 1, 0, 1]), run([1, 1, 1, 1]), rtol=0, atol=0)


@pytest.mark.parametrize("kind", [DESCENT, OPTIMISTIC, oco.OnlineMirrorProx])
@pytest.mark.parametrize("rule", [None, oco.Lipschitz(2, 5), oco.Smooth(1.0)], ids=str)
def test_the_guarantee_holds_when_gradients_come_and_go(kind, rule):
    points = parameters((3,), (2, 3), dtype=torch.float64)
    player = kind(points, step_size=rule, weights="linear", **SIMPLEX)
    for t in range(20):
        x, target = points[t % 5 < 3], torch.randn(3)
        player.zero_grad()
        player.step(lambda x=x, target=target: (x - target).abs().sum().backward())
        if kind is not DESCENT or not isinstance(rule, oco.Smooth):
            assert player.regret() < player.guarantee()


@every_player
def test_a_game_leaves_it_alone(kind, settings):
    x, w, y = parameters((3,), (3,), (3,))
    players = kind([x, w], **settings), DESCENT([y], weights=settings.get("weights"), **SIMPLEX)
    game = oco.SaddlePointGame(
        lambda: (x + w - TARGET).square().sum() + y @ x, *players, certify=False
    )
    game.run(3)
    before = w.requires_grad_(False).tolist()
    game.run(3)
    assert w.tolist() == before


@pytest.mark.parametrize("change", ["frozen", "thawed", "added", None])
def test_a_game_proves_nothing_once_its_variables_have_changed(change):
    """The value is -1 if w may move, and 0 if it never does."""

    def build(*own):
        players = (DESCENT(z, mirror_map=oco.Box(-1, 1)) for z in (own, [y]))
        return oco.SaddlePointGame(lambda: (x * y + w).sum(), *players)

    x, w, y = parameters((1,), (1,), (1,))
    w.requires_grad_(change in ("frozen", "added"))
    game = build(x) if change == "added" else build(x, w)
    assert game.run(20).gap < 1
    if change == "added":
        game.min_player.add_param_group({"params": [w]})
    w.requires_grad_(change in ("thawed", "added"))
    game.step()
    resumed = build(x) if change == "added" else build(x, w)
    if change == "added":
        resumed.min_player.add_param_group({"params": [w]})
    resumed.load_state_dict(game.state_dict())
    for result in (game.result(), resumed.run(1)):
        if change:
            assert (result.status, result.gap) == ("uncertified", torch.inf)
            assert "frozen, thawed or added" in result.message
        else:
            assert result.lower <= 0 <= result.upper < result.lower + 1e-3
