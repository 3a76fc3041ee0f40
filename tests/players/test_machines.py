"""The players on a GPU with no float64, and on a torch that lacks its private names."""

import importlib.util
import sys

import pytest
import torch

from torch_oco.players import _guards

ON_APPLE = """
import itertools
from torch.testing import assert_close

class Momentum(oco.Player):
    def initial_state(self, point, group):
        return {"velocity": torch.zeros_like(point)}

    def update(self, point, gradient, state, group):
        assert point.device == gradient.device == group["params"][0].device
        return point - 0.1 * state["velocity"].mul_(0.5).add_(gradient)

def run(kind, where, track, device):
    x = torch.zeros(3, 3, device=device, requires_grad=True)
    y = torch.zeros(3, 3, device=device, requires_grad=True)
    player = kind([x, y], mirror_map=where(), track=track)
    for t, target in enumerate(targets.to(device)):
        def closure():
            player.zero_grad()
            ((x - target).square().sum() + (y * target).sum()).backward()
        player.step(closure, **({"hint": [x, y]} if kind is oco.OptimisticMirrorDescent else {}))
        if t == 1:
            saved, player = player.state_dict(), kind([x, y], mirror_map=where(), track=track)
            player.load_state_dict(saved)
    points, numbers = [x.detach(), *player.played()], [player.guarantee() or 0]
    if track:
        with player.averaged():
            points.append(x.detach().clone())
        numbers += [player.regret(), player.regret(player.average())]
    assert {point.device for point in points} == {x.device}
    try:
        player.zero_grad()
        player.step(lambda: (x.sum() * torch.nan).backward())
        raise AssertionError("a NaN was taken")
    except ValueError as error:
        assert "holds nan" in str(error)
    return [point.cpu() for point in points], numbers

sets = [lambda: None, oco.Orthant, oco.Ball, oco.Simplex, oco.EuclideanSimplex, oco.Spectrahedron]
kinds = [oco.WeightedMirrorDescent, oco.OptimisticMirrorDescent, oco.OnlineMirrorProx, oco.Tracking]
cases = [*itertools.product(kinds, sets), (Momentum, oco.Ball), (Momentum, oco.L1Ball)]
cases += [(oco.RegretMatching, oco.Simplex), (oco.RegretMatching, lambda: oco.Treeplex([0], [2]))]
cases = [(*case, track) for case in cases for track in (True, False)]
targets = torch.randn(3, 3, 3, generator=torch.Generator().manual_seed(0))
expected = [run(*case, "cpu") for case in cases]
simdev.as_mps()
for default, every in (("cpu", 5), (simdev.device, 1)):
    torch.set_default_device(default)
    for case, wanted in list(zip(cases, expected))[::every]:
        found = run(*case, simdev.device)
        with torch.device("cpu"):
            assert_close(found, wanted, rtol=1e-3, atol=1e-5, msg=lambda m: f"{case} {m}")

model, inputs = torch.nn.Linear(3, 1), torch.randn(64, 3)
optimizer = oco.WeightedMirrorDescent(model.parameters())
for _ in range(100):
    optimizer.zero_grad()
    loss = (model(inputs) - inputs.sum(1, keepdim=True)).square().mean()
    loss.backward()
    optimizer.step()
assert loss < 1e-2

linear = oco.OnlineLinear(3, "squared")
linear.learn(inputs, inputs.sum(1))
assert abs(linear.predict(inputs[0]) - float(inputs[0].sum())) < 0.3
"""


def test_with_no_float64_every_player_plays_as_on_the_cpu(simulated_gpu):
    simulated_gpu(ON_APPLE)


@pytest.fixture
def bare_guards(monkeypatch):
    """The guards, as they load where torch has none of the private names that they use."""
    importlib.import_module("torch._dynamo")  # It needs them itself.
    monkeypatch.setitem(sys.modules, "torch._compile", None)
    monkeypatch.delattr(torch, "_foreach_add_")
    monkeypatch.delattr(torch, "_amp_foreach_non_finite_check_and_unscale_")
    module = importlib.util.module_from_spec(_guards.__spec__)
    _guards.__spec__.loader.exec_module(module)
    return module


def test_each_private_name_of_torch_has_a_substitute(bare_guards):
    points = [torch.zeros(2), torch.ones(3)]
    bare_guards.foreach("add_")(points, [torch.ones(2), torch.ones(3)], alpha=2)
    assert [point.tolist() for point in points] == [[2, 2], [3, 3, 3]]
    assert bare_guards.seem_finite(points)
    assert not bare_guards.seem_finite([*points, torch.tensor([torch.inf])])
    assert bare_guards.uncompiled(lambda x: x + 1)(1) == 2
