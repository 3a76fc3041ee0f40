"""Checkpoints of format 1, written by `write_fixtures`, still resume."""

import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco

FOLDER = Path(__file__).with_name("format-1")
TABLE = torch.tensor([[1.0, 2.0, 0.0], [3.0, 1.0, 2.5], [0.0, 2.5, 3.0]], dtype=torch.float64)
PLAYERS = [oco.WeightedMirrorDescent, oco.OptimisticMirrorDescent, oco.OnlineMirrorProx]


def zeros():
    return torch.zeros(3, dtype=torch.float64, requires_grad=True)


def player_after(kind, rounds, saved=None):
    points = saved["points"] if saved else [zeros() for _ in range(5)]
    settings = [
        {"mirror_map": oco.Simplex()},
        {"mirror_map": oco.Ball(2.0), "step_size": oco.StronglyConvex(2.0)},
        {"mirror_map": oco.Box(-1, 1), "step_size": oco.Lipschitz(9.0, 10)},
        {"mirror_map": oco.Budget(1.5), "step_size": oco.Smooth(2.0)},
        {"mirror_map": oco.CappedSimplex(0.5), "lr": 0.1},
    ]
    player = kind([{"params": [x], **own} for x, own in zip(points, settings, strict=True)])
    if saved:
        player.load_state_dict(saved["player"])
    while player.rounds < rounds:
        player.zero_grad()
        player.step(
            lambda: (torch.stack(points) - TABLE[player.rounds % 3]).square().sum().backward()
        )
    return player, points


def game():
    x, y = zeros(), zeros()
    players = [
        kind([z], mirror_map=oco.Simplex()) for kind, z in zip(PLAYERS[1:], (x, y), strict=True)
    ]
    return oco.SaddlePointGame(lambda: y @ TABLE @ x, *players)


def joint():
    x, u = zeros(), zeros()
    players = [PLAYERS[0]([x], mirror_map=oco.Simplex()), torch.optim.SGD([u], lr=0.1)]
    closures = (lambda: x @ x - u @ x, lambda: (u - TABLE[0]).square().sum())
    return oco.JointEstimation(*closures, *players, lipschitz=1, strong_convexity=2)


def saddle(**options):
    simplex = oco.Simplex()
    return oco.solve_saddle(
        lambda x, y: y @ TABLE @ x, [1, 0, 0], [1, 0, 0], simplex, simplex, **options
    )


def robust(**options):
    loss = oco.Uncertain(lambda x, y: y @ TABLE @ x, oco.Simplex(), (3,))
    return oco.RobustProblem([1, 0, 0], oco.Simplex(), loss, [lambda x: x[0] - 0.9]).minimize(
        **options
    )


def feasibility(**options):
    rows = oco.Uncertain(lambda x, u: (torch.eye(3) + 0.1 * u) @ x - 0.39, oco.Ball(), (3, 3))
    problem = oco.RobustProblem([1, 0, 0], oco.Simplex(), constraints=[rows])
    return problem.check_feasibility(1e-6, **options)


def batch(**options):
    return oco.solve_matrix_game(torch.as_tensor(TABLE).expand(2, -1, -1), **options)[1]


SOLVERS = {
    "batch": batch,
    "matrix": lambda **options: oco.solve_matrix_game(TABLE, **options),
    "saddle": saddle,
    "robust": robust,
}


def write_fixtures(folder):
    for kind in PLAYERS:
        player, points = player_after(kind, 3)
        torch.save(
            {"player": player.state_dict(), "points": points}, folder / f"{kind.__name__}.pt"
        )
    for make in (game, joint):
        make().run(3, checkpoint=folder / f"{make.__name__}.pt")
    for name, solve in (SOLVERS | {"feasibility": feasibility}).items():
        solve(max_rounds=3, checkpoint=folder / f"{name}.pt")


@pytest.mark.parametrize("kind", PLAYERS)
def test_a_player(kind):
    resumed, _ = player_after(kind, 6, torch.load(FOLDER / f"{kind.__name__}.pt"))
    unbroken, _ = player_after(kind, 6)
    assert_close(resumed.average(), unbroken.average())
    assert resumed.regret() == pytest.approx(unbroken.regret())


@pytest.mark.parametrize("make", [game, joint])
def test_two_players(make):
    shutil.copy(FOLDER / f"{make.__name__}.pt", "saved.pt")
    calls, resumed = [], make()
    player = resumed.x_player if make is joint else resumed.min_player
    player.register_step_post_hook(lambda *_: calls.append(1))
    result, unbroken = resumed.run(8, checkpoint="saved.pt"), make().run(8)
    assert (result.rounds, len(calls)) == (8, 5)
    assert (result.lower, result.upper) == pytest.approx((unbroken.lower, unbroken.upper))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver(name):
    shutil.copy(FOLDER / f"{name}.pt", "saved.pt")
    assert SOLVERS[name](max_rounds=0, checkpoint="saved.pt").rounds == 3
    result = SOLVERS[name](checkpoint="saved.pt")
    assert result.status == "optimal"
    assert result.value == pytest.approx(SOLVERS["matrix"]().value, rel=1e-5)
    assert SOLVERS[name](checkpoint="saved.pt").rounds <= result.rounds + 10


def test_a_feasibility_check():
    shutil.copy(FOLDER / "feasibility.pt", "saved.pt")
    resumed = feasibility(max_rounds=0, checkpoint="saved.pt")
    assert resumed.rounds == 3
    assert resumed.upper < feasibility(max_rounds=0).upper
    # The least violation is 1/3 + 0.1/sqrt(3) - 0.39, at equal weights.
    result = feasibility(checkpoint="saved.pt")
    assert result.status == "infeasible"
    assert result.lower <= 1 / 3 + 0.1 / 3**0.5 - 0.39 <= result.upper
