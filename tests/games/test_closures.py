"""Closures that depend on more than torch sees, or that round more than their size suggests."""

import math
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_oco as oco
from tests.games.test_gradients import Damped, boxed, zeros


def game_of(cost, *parameters):
    y = zeros(1)
    player = oco.WeightedMirrorDescent(parameters, mirror_map=oco.Box(-1, 1))
    return oco.SaddlePointGame(lambda: cost() + 0 * y.sum(), player, boxed(y))


def joint_of(cost, *parameters):
    player = oco.WeightedMirrorDescent(parameters, mirror_map=oco.Box(-1, 1))
    return oco.JointEstimation(cost, None, player, lipschitz=0)


def estimation_of(loss, u):
    x = zeros(1)
    players = boxed(x), torch.optim.SGD([u], 0.3)
    return oco.JointEstimation(
        lambda: x @ x + u[0], loss, *players, lipschitz=1, strong_convexity=2
    )


@pytest.mark.parametrize("build", [game_of, joint_of, estimation_of])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, array: x @ x + float(array.sum()),
        lambda x, array: x @ x + torch.from_numpy(array).sum(),
        lambda x, array: (x - 0.5).square().sum() + int((array > 0.1).sum()),
    ],
    ids=["number", "tensor", "jump"],
)
def test_a_parameter_read_through_a_numpy_alias_is_refused(build, cost):
    x = zeros(2)
    holder = SimpleNamespace(array=x.detach().numpy())
    with pytest.raises(ValueError, match=r"contradict|bend|strongly"):
        build(lambda: cost(x, holder.array), x).run(12)


def test_the_search_for_an_alias_disturbs_nothing_that_a_closure_holds():
    x, held = zeros(1), [torch.nn.LazyLinear(2), weakref.proxy(set()), torch.eye(2).to_sparse()]
    assert game_of(lambda: len(held) * x @ x, x).run(1).convexity == "proved"


def test_a_numpy_alias_may_serve_a_log_and_a_shift():
    x, log = zeros(2), []
    array = x.detach().numpy()

    def cost():
        log.append(array.copy())
        return (x - float(array.max())).exp().sum().log() + float(array.max())

    result = game_of(cost, x).run(12)
    assert result.lower <= math.log(2) - 1 <= result.upper < 0
    assert result.convexity == "probed"


@pytest.mark.parametrize("fed_back", [False, True])
def test_a_payoff_that_fetches_data_may_log_a_number_but_not_use_it(fed_back):
    x, stream = zeros(2), iter(torch.rand(12, 2))

    def cost():
        value, number = next(stream) @ x, x.sum().item()
        return value + number if fed_back else value

    result = game_of(cost, x).run(9)
    assert result.proved == (() if fed_back else ("lower", "upper"))
    # The first round is played again a nudge away, and no other call is added.
    assert fed_back or len(list(stream)) == 2


def test_data_edited_through_numpy_between_checks_are_noticed():
    u, target = zeros(1), np.ones(1)
    data = torch.from_numpy(target)
    joint = estimation_of(lambda: (u - data).square().sum(), u)
    joint.run(11)
    target[0] = 0.5
    result = joint.result()
    assert result.lower <= 0.5 <= result.upper


@pytest.mark.parametrize("edit", ["string", "set", "frozen"])
def test_an_edit_that_leaves_the_steps_alike_is_noticed(edit):
    x, frozen, spelling = zeros(2), torch.ones(1), ["i,j->"]
    joint = joint_of(lambda: torch.einsum(spelling[0], x + 2, torch.ones(2)) + frozen[0], x, frozen)
    assert joint.run(11).lower > 4
    if edit == "string":
        spelling[0] = "i,i->"
    elif edit == "set":
        joint.x_player.param_groups[0]["mirror_map"] = oco.Box(-1.5, 1)
    else:
        frozen[0] = -1
    result = joint.run(1)
    assert result.lower <= 3 <= result.upper


@pytest.mark.parametrize("build", [game_of, joint_of])
def test_a_long_sum_in_float32_widens_the_interval(build):
    x, weights = torch.full((1,), -1.0, requires_grad=True), torch.full((10_000,), 0.1)
    result = build(lambda: ((x + 2) * weights).norm(1), x).run(1)
    assert 999 < result.lower <= weights.double().sum() <= result.upper < 1001


def test_an_estimate_from_data_whose_large_terms_cancel():
    u, data = zeros(1), torch.tensor([1e4, 0.1 - 1e4, 0.3])
    result = estimation_of(lambda: (u - data).square().mean(), u).run(30)
    assert 0.1 < result.lower <= data.double().mean() <= result.upper < 0.2


def test_a_gradient_that_rounds_to_zero_proves_no_minimum():
    x, column = zeros(1), torch.tensor([[1.0], [1e-8], [-1.0]])
    assert game_of(lambda: sum(row @ x for row in column), x).run(1).lower <= -1e-8


@pytest.mark.parametrize("kink", [torch.abs, torch.relu])
def test_nor_does_one_that_rounds_to_zero_beside_a_kink(kink):
    x = torch.full((3,), 1e-4, requires_grad=True)
    assert game_of(lambda: (kink(x) - x - 1e-8 * x).sum(), x).run(30).lower <= -3e-8


@pytest.mark.parametrize("late", [lambda x: x.detach(), lambda x: -x.abs()], ids=["cut", "concave"])
def test_a_flaw_that_first_appears_in_a_later_round_is_refused(late):
    x = zeros(1)
    game = game_of(lambda: (x * x + (late(x) if game.rounds > 1 else 0)).sum(), x)
    with pytest.raises(ValueError, match="payoff"):
        game.run(5)


def test_a_concave_kink_behind_custom_code_is_refused():
    x = zeros(2)
    joint = joint_of(lambda: x.abs().sum() - 9 * (Damped.apply(x)[1] - 0.85).relu(), x)
    with pytest.raises(ValueError, match="not convex"):
        joint.run(3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_a_checkpointed_objective_is_solved(dtype):
    x, rows = torch.zeros(2, dtype=dtype, requires_grad=True), torch.tensor([[1.0, 2], [2, -1]])

    def cost(shift):
        return (rows.to(dtype) @ x - shift).abs().sum() + 1

    joint = joint_of(lambda: checkpoint(cost, torch.ones(2), use_reentrant=False), x)
    result = joint.solve(1e-4)
    assert (result.status, result.lower <= 1 <= result.upper) == ("optimal", True)
