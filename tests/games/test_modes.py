"""The entry points work whatever modes of torch their caller is in."""

import contextlib

import pytest
import torch

import torch_oco as oco

DESCENT, SIMPLEX = oco.WeightedMirrorDescent, oco.Simplex()
MODES = {
    "inference": torch.inference_mode,
    "no_grad": torch.no_grad,
    "meta": lambda: torch.device("meta"),
}


def inputs():
    table = torch.tensor([[1.0, 2.0], [3.0, 1.0]], device="cpu")
    return table, *(torch.zeros(2, device="cpu", requires_grad=True) for _ in range(2))


def saddle(cost):
    table, x, y = inputs()
    return lambda: oco.solve_saddle(lambda x, y: x @ table @ y + cost(x), x, y, SIMPLEX, SIMPLEX)


def game(cost):
    table, x, y = inputs()
    players = [oco.OnlineMirrorProx([z], mirror_map=SIMPLEX) for z in (x, y)]
    return lambda: oco.SaddlePointGame(lambda: x @ table @ y + cost(x), *players).run(5)


def joint(cost):
    table, x, u = inputs()
    closures = lambda: u @ x + cost(x), lambda: (u - table[0]).square().sum()
    players = DESCENT([x], mirror_map=SIMPLEX), torch.optim.SGD([u], lr=0.3)
    return lambda: oco.JointEstimation(*closures, *players, lipschitz=1, strong_convexity=2).run(5)


@pytest.mark.parametrize("make", [saddle, game, joint])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("inside", [False, True], ids=["built outside", "built inside"])
@pytest.mark.parametrize("kinked", [False, True], ids=["smooth", "kinked"])
def test_the_answer_is_the_usual_one(make, mode, inside, kinked):
    def cost(x):
        return torch.where(x > 0.5, x - 0.5, 0.5 - x).sum() if kinked else x @ x

    with MODES[mode]() if inside else contextlib.nullcontext():
        work = make(cost)
    with MODES[mode]():
        result = work()
    usual = make(cost)()
    assert (result.lower, result.upper) == pytest.approx((usual.lower, usual.upper))
    assert result.x.device.type == "cpu"
