"""Games and joint estimations whose gradients, or points, are not what they seem."""

import pytest
import torch
from torch.nn.functional import embedding

import torch_oco as oco

TABLE, ROWS = torch.tensor([[1.0, 2.0], [3.0, 1.0]]), torch.tensor([0, 0, 1])


class Damped(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.view_as(x)

    @staticmethod
    def backward(context, gradient):
        return gradient / 10


def zeros(*shape):
    return torch.zeros(shape, requires_grad=True)


def boxed(z):
    return oco.WeightedMirrorDescent([z], mirror_map=oco.Box(-1, 1))


def table_game(x, y, kind=oco.WeightedMirrorDescent):
    players = (kind([z], mirror_map=oco.Simplex()) for z in (x, y))
    return oco.SaddlePointGame(lambda: x @ TABLE @ y, *players)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: embedding(ROWS, x, padding_idx=0).sum(),
        lambda x: embedding(ROWS, x, scale_grad_by_freq=True).sum(),
        lambda x: torch.linalg.eigvalsh(x)[-1] - 0.5 * x[1, 0] + 0.5 * x[0, 1],
        lambda x: Damped.apply(x).sum(),
    ],
)
def test_a_backward_pass_that_is_not_the_gradient_proves_nothing(cost):
    x, y = zeros(2, 2), zeros(1)
    game = oco.SaddlePointGame(lambda: cost(x) - y @ y, boxed(x), boxed(y))
    result = game.run(100)
    assert (result.status, result.proved) == ("uncertified", ())
    assert "contradicts its values" in result.message


def test_a_hook_costs_the_proof_only_if_it_changes_the_gradient():
    x, y, seen = zeros(2), zeros(2), []
    x.register_hook(seen.append)
    result = table_game(x, y).run(50)
    assert 1 < result.lower <= 5 / 3 <= result.upper < 2
    assert len(seen) >= 50
    x, y = zeros(2), zeros(2)
    x.register_hook(lambda gradient: gradient.clamp(-1, 1))
    result = table_game(x, y).run(100, tol=1e-3)
    assert (result.status, result.proved) == ("uncertified", ())


@pytest.mark.parametrize(
    "kind", [oco.WeightedMirrorDescent, oco.OnlineMirrorProx, oco.RegretMatching, oco.Tracking]
)
def test_a_parameter_edited_out_of_its_set_is_put_back(kind):
    x, y = zeros(2), zeros(2)
    game = table_game(x, y, kind)
    game.run(30)
    x.data.zero_()
    result = game.run(1)
    assert result.lower <= 5 / 3 <= result.upper < 3


@pytest.mark.parametrize(
    "loss",
    [
        lambda u: (u - 2) ** 2 + (u.detach() - 4) ** 2,
        lambda u: torch.minimum((u - 1) ** 2, (u - 4) ** 2 - 3),
    ],
)
def test_the_estimation_loss_is_probed_too(loss):
    x, u = zeros(1), zeros(1)
    joint = oco.JointEstimation(
        lambda: (x * x + u).sum(),
        lambda: loss(u).sum(),
        boxed(x),
        torch.optim.SGD([u], 0.1),
        lipschitz=1.0,
        strong_convexity=2.0,
    )
    with pytest.raises(ValueError, match="estimation_loss"):
        joint.solve(1e-3)
