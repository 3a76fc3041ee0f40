"""Awkward closures get true intervals, and a false one does not survive the second look."""

import math

import pytest
import torch

import torch_oco as oco
from tests.games.kinked import by_game, by_joint
from tests.games.test_closures import estimation_of, game_of, joint_of
from tests.games.test_gradients import boxed, zeros
from torch_oco.functions import Reading
from torch_oco.functions.closures._gradients import GraphCheck

DESCENT = oco.WeightedMirrorDescent


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def by_solve(function, geometry, start, rounds):
    x = start.clone().requires_grad_()
    joint = oco.JointEstimation(lambda: function(x), None, DESCENT([x], mirror_map=geometry))
    return joint.solve(1e-5, max_rounds=100 * rounds)


def farthest(x):
    return torch.cdist(x[None], x.new_ones(1, 2), p=math.inf).sum() + 0.75 * x.sum()


PLACES = 100 + torch.randn(40, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
PULLS = vector(50, *[1] * 39)
CUT = oco.Uncertain(
    lambda x, u: -x @ u, oco.Box(-1, 1), 1, where=lambda u: torch.xlogy(u, u).sum() - 0.5
)
LAPLACIAN = 5 * torch.eye(5, dtype=torch.float64) - 1

#: A function, its set, a start, and its minimum.
CASES = {
    "a kink on the edge": (lambda x: -x.abs().sum(), oco.Box(0, 1), vector(0), -1),
    "a clamp on the edge": (lambda x: x.clamp(max=1).sum(), oco.Box(0, 1), vector(1, 1), 0),
    "a relu on the edge": (lambda x: -x.relu().sum(), oco.Box(0, 1), vector(0, 0), -2),
    "a tie in cdist": (farthest, oco.Box(-1, 0), vector(0, 0), 0.5),
    "a near tie in std": (
        lambda x: x.std() - 0.3 * x[0],
        oco.Box(0, 1),
        vector(0.1 + 0.2, 0.3, 0.3),
        -0.3,
    ),
    "cdist by products": (
        lambda x: torch.cdist(x[None], PLACES.to(x))[0] @ PULLS.to(x),
        oco.Box(95, 105),
        PLACES[0],
        float((PLACES - PLACES[0]).norm(dim=1) @ PULLS),
    ),
    "a worst case under where=": (lambda x: CUT.worst(x) + x.sum(), oco.Box(1, 2), vector(2), 1),
    "mixed units": (
        lambda x: 1 + (x[0] - 1) ** 2 + (x[1] / 1e8 - 1) ** 2,
        oco.Box(-2e8, 2e8),
        vector(0, 0),
        1,
    ),
    "a singular quadratic": (
        lambda x: x @ LAPLACIAN.to(x) @ x - 1e-7 * x.sum(),
        oco.Box(-1e3, 1e3),
        vector(0, 0, 0, 0, 0),
        -5e-4,
    ),
}


@pytest.mark.parametrize("entry", [by_game, by_joint, by_solve])
@pytest.mark.parametrize("name", CASES)
def test_an_awkward_function(name, entry):
    function, geometry, start, least = CASES[name]
    for dtype, rounds in ((torch.float64, 1), (torch.float64, 12), (torch.float32, 3)):
        if name == "cdist by products" and dtype == torch.float32:
            continue  # The data would be rounded, and the minimum with them.
        result = entry(function, geometry, start.to(dtype), rounds)
        assert result.proved == ("lower", "upper"), result.message
        assert result.lower <= least <= result.upper


def test_a_kink_on_the_edge_of_the_maximisers_set():
    x, y = zeros(1), zeros(1)
    players = boxed(x), DESCENT([y], mirror_map=oco.Box(0, 1))
    result = oco.SaddlePointGame(lambda: (x * y.abs() - 3 * x).sum(), *players).run(30)
    assert result.lower <= -2 <= result.upper


@pytest.mark.parametrize("build", [game_of, joint_of])
def test_a_worst_case_that_is_not_affine_is_refused(build):
    x = zeros(1)
    term = oco.Uncertain(lambda x, u: x[0] + 10 * (u.sum() - 2.5).relu(), oco.Box(0, 1), 3)
    with pytest.raises(ValueError, match="affine"):
        build(lambda: term.worst(x), x).run(3)


def test_a_matrix_that_may_be_indefinite_is_not_taken_for_semidefinite():
    x, s = zeros(2), (-torch.eye(2) / 2).requires_grad_()
    rival = DESCENT([s], mirror_map=oco.PositiveSemidefinite(-1), step_size=oco.StronglyConvex(200))
    game = oco.SaddlePointGame(
        lambda: x @ s @ x - 100 * (s + torch.eye(2) / 2).square().sum(), boxed(x), rival
    )
    with pytest.raises(ValueError, match="not convex"):
        game.run(3)


def slope_of_one(x):
    """It is Σx, and autograd says that its gradient at 0 is 0."""
    return (x.relu() - (-x).relu()).sum()


@pytest.fixture
def _never_perturbed(monkeypatch):
    monkeypatch.setattr(Reading, "needs_perturbation", lambda *_: False)
    # The recorded graph would show the fault too.
    monkeypatch.setattr(GraphCheck, "contradicts", lambda *_: False)


def require_withdrawn(result):
    assert (result.status, result.proved) == ("uncertified", ())
    assert all(entry[2:] == (-math.inf, math.inf) for entry in result.history)
    assert "second look" in result.message


@pytest.mark.usefixtures("_never_perturbed")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_the_second_look_catches_a_gradient_that_is_no_subgradient(dtype):
    start, box = torch.zeros(3, dtype=dtype), oco.Box(-1, 1)
    require_withdrawn(by_game(slope_of_one, box, start, 5))
    require_withdrawn(by_game(slope_of_one, box, start, 5, side=1))
    require_withdrawn(by_joint(slope_of_one, box, start, 5))
    u = start.clone().requires_grad_()
    require_withdrawn(estimation_of(lambda: u @ u + slope_of_one(u), u).run(5))


def test_the_second_look_catches_a_regret_that_is_too_small(monkeypatch):
    monkeypatch.setattr(oco.Player, "regret", lambda *_: 0.0)
    x = zeros(2)
    game = game_of(lambda: x.sum(), x)
    require_withdrawn(game.run(1))
    assert game.run(1).proved == ()


def test_new_data_after_the_last_round_raise_no_doubt():
    x, level = zeros(2), [1.0]
    game = game_of(lambda: x @ x + level[0], x)
    before, level[0] = game.run(5), 0.0
    assert (game.result().lower, before.proved) == (before.lower, ("lower", "upper"))


def test_the_second_look_takes_ten_calls_and_then_four():
    x, y, calls = zeros(2), zeros(2), []
    game = oco.SaddlePointGame(lambda: calls.append(1) or (x + 1) @ (y - 2), boxed(x), boxed(y))
    for _ in range(5):
        game.step()
    for most in (10, 4):
        calls.clear()
        assert game.result().proved
        assert 0 < len(calls) <= most


HIDING = {
    "DisableTorchFunction": (torch._C, "DisableTorchFunction"),
    "_DisableTorchDispatch": (torch._C, "_DisableTorchDispatch"),
    "get_unwrapped": (torch._C._functorch, "get_unwrapped"),
    "_version": (torch.Tensor, "_version"),
    "_backward_hooks": (torch.Tensor, "_backward_hooks"),
    "_post_accumulate_grad_hooks": (torch.Tensor, "_post_accumulate_grad_hooks"),
}


class Missing:
    def __get__(self, *_):
        raise AttributeError


@pytest.mark.parametrize("name", HIDING)
def test_without_a_private_name_of_torch_a_game_still_holds(name, monkeypatch):
    if isinstance(HIDING[name][0], type):
        monkeypatch.setattr(*HIDING[name], Missing())
    else:
        monkeypatch.delattr(*HIDING[name])
    x, data = zeros(2), torch.ones(2)
    game = game_of(lambda: slope_of_one(x) + data.sum(), x)
    result = game.run(5)
    assert result.lower <= 0 <= result.upper < 2.1
    data -= 1
    assert game.run(1).convexity == "probed"
