import functools

import pytest

import torch_oco as oco


@pytest.fixture(params=["players", "auto"])
def each_method(request, monkeypatch):
    """Run once with the players alone, and once with the finishes."""
    for name in ("minimize", "maximize", "check_feasibility"):
        solve = functools.partialmethod(getattr(oco.RobustProblem, name), method=request.param)
        monkeypatch.setattr(oco.RobustProblem, name, solve)
