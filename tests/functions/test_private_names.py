"""Where torch lacks a private name that recording uses, functions are probed and still solved."""

import subprocess
import sys

import pytest
import torch

import torch_oco as oco
from torch_oco._precision import InFloat64

TARGET = torch.tensor([0.5, 2.0])


class Missing:
    def __get__(self, *_):
        raise AttributeError


def distance(x):
    return (x - TARGET).abs().sum()


def solve(function=distance):
    return oco.RobustProblem(torch.zeros(2), oco.Box(-1, 1), function).minimize(1e-3)


HIDING = {
    "DisableTorchFunction": lambda patch: patch.delattr(torch._C, "DisableTorchFunction"),
    "_schema": lambda patch: patch.delattr(torch.ops.aten.add.Tensor, "_schema"),
    "_cdata": lambda patch: patch.setattr(torch.UntypedStorage, "_cdata", Missing()),
    "_backward_hooks": lambda patch: patch.setattr(torch.Tensor, "_backward_hooks", Missing()),
}


@pytest.mark.parametrize("name", HIDING)
def test_without_a_private_name_functions_are_probed(name, monkeypatch):
    HIDING[name](monkeypatch)
    saddle = oco.solve_saddle(
        lambda x, y: distance(x) - y @ y, [0, 0], [1], oco.Box(-1, 1), oco.Box(-1, 1), 1e-3
    )
    for result in (solve(), saddle):
        assert (result.status, result.convexity) == ("optimal", "probed")
        assert result.lower <= 1 <= result.upper
    with pytest.raises(ValueError, match="not convex"):
        solve(lambda x: -distance(x))


def test_without_dispatch_modes_functions_are_probed():
    script = """
import torch, torch.utils._python_dispatch as private
del private.TorchDispatchMode
import torch_oco as oco
result = oco.RobustProblem([0.0], oco.Box(-1, 1), lambda x: (x - 2).abs().sum()).minimize()
assert result.convexity == "probed" and result.lower <= 1 <= result.upper < 1.001
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_without_versions_narrow_data_are_copied_in_every_call(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "_version", Missing())
    data, calls = torch.ones(1), torch.zeros(1)
    function = InFloat64(lambda x: (calls.add_(1), data * x)[1])
    assert function(torch.ones(1).double()) == 1
    data += 1
    assert function(torch.ones(1).double()) == 2
    assert calls == 2
