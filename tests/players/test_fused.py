"""The fused round on the entropic simplex is the general round."""

import copy

import pytest
import torch
from torch.testing import assert_close

import torch_oco as oco


class General(oco.Simplex):
    """The same set, which the fused round does not recognise."""


def pair(shape, dtype=torch.float64, **options):
    start = (
        torch.rand(shape, dtype=dtype) + 0.1 if options.pop("uneven", True) else torch.zeros(shape)
    )
    points = [start.clone().to(dtype).requires_grad_() for _ in range(2)]
    maps = (oco.Simplex(), General())
    return points, [
        oco.WeightedMirrorDescent([point], mirror_map=geometry, **options)
        for point, geometry in zip(points, maps, strict=True)
    ]


OPTIONS = [
    {},
    {"uneven": False, "weights": "linear", "maximize": True},
    {"lr": 0.3},
    {"lr": 0.5, "step_size": oco.Adaptive()},
]


@pytest.mark.parametrize("options", OPTIONS, ids=["default", "weighted", "constant", "damped"])
@pytest.mark.parametrize("shape", [(7,), (2, 9), (5, 4, 3)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
def test_it_matches_through_every_kind_of_round(options, shape, dtype, each_backend):
    points, (fused, general) = pair(shape, dtype, **options)
    for t in range(40):
        gradient = {0: 0, 1: 0, 15: 1e3}.get(t, 1) * (torch.randn(shape, dtype=dtype) + 50)
        for point, player in zip(points, (fused, general), strict=True):
            point.grad = None if t == 20 else gradient.clone()
            if t == 30:
                point.data.copy_(torch.arange(shape[-1]).softmax(0, dtype))
            player.step()
        assert_close(points[0], points[1])
        assert_close(fused.played(), general.played())
        assert fused.regret() == pytest.approx(general.regret(), rel=1e-5, abs=1e-4)
        assert fused.guarantee() == pytest.approx(general.guarantee())
    assert_close(fused.average(), general.average())
    assert fused.state[points[0]] is fused._hedges[points[0]].state


def test_a_checkpoint_and_a_copy_do_not_follow_later_rounds():
    (point, _), (player, _) = pair((5,))

    def play(rounds):
        for _ in range(rounds):
            point.grad = torch.randn_like(point)
            player.step()

    play(3)
    saved, twin, regret = player.state_dict(), copy.deepcopy(player), player.regret()
    play(3)
    assert player.regret() != regret == twin.regret()
    player.load_state_dict(saved)
    assert player.regret() == regret


def test_a_bad_gradient_on_a_later_parameter_changes_nothing():
    points = [torch.zeros(3, requires_grad=True) for _ in range(2)]
    player = oco.WeightedMirrorDescent(points, mirror_map=oco.Simplex())
    for _ in range(3):
        for point in points:
            point.grad = torch.randn(3)
        player.step()
    before = [point.clone() for point in points], player.played(), player.regret()
    points[1].grad[0] = torch.nan
    with pytest.raises(ValueError, match="parameter 1 holds nan"):
        player.step()
    assert_close((points, player.played(), player.regret()), before, rtol=0, atol=0)
