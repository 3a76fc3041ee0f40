"""Bounds on the objective with the estimate held where it is."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_oco.functions import require_scalar
from torch_oco.games import solve_saddle
from torch_oco.maps import Box
from torch_oco.players import Driver, gap_at


def bounds_here(
    objective: Callable[[], Tensor], driver: Driver, noise: float
) -> tuple[float, float, float]:
    """The objective at the parameters, a lower bound on its minimum, and the rounding in both."""
    members = [
        (p, geometry, alpha)
        for (p, geometry), alpha in zip(driver.sets(), driver.moduli(), strict=True)
        if p.requires_grad
    ]
    with torch.enable_grad():
        value = require_scalar(objective(), "objective")
        slopes = torch.autograd.grad(value, [p for p, _, _ in members], materialize_grads=True)
    gap, size = 0.0, abs(value.item())
    for (parameter, geometry, alpha), slope in zip(members, slopes, strict=True):
        point = parameter.detach()
        gap += gap_at(geometry.map, alpha, point, slope.to_dense())
        size += float(slope.norm() * point.norm())
    lower = value.item() - gap * (1 + noise) - noise * size if math.isfinite(gap) else -math.inf
    return value.item(), lower, noise * size


def refined_lower(
    objective: Callable[[], Tensor], driver: Driver, rounds: int, tol: float
) -> float:
    """A lower bound from the default engine, which also works at a kink. It moves nothing."""
    members = driver.sets()
    if len(members) > 1:
        return -math.inf
    parameter, geometry = members[0]

    def objective_at(x: Tensor, y: Tensor) -> Tensor:
        with _Standing(parameter, x):
            return objective()

    objective_at.__name__ = "objective"
    start, nothing = driver.strategy(), parameter.new_zeros(1)
    return solve_saddle(
        objective_at, start, nothing, geometry.map, Box(0, 0), tol, max_rounds=rounds
    ).lower


class _Standing(TorchFunctionMode):
    """Lets `stand_in` take the place of `parameter` in every operation."""

    def __init__(self, parameter: Tensor, stand_in: Tensor) -> None:
        super().__init__()
        self._parameter, self._stand_in = parameter, stand_in

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        return self._stand_in if value is self._parameter else value

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        named = {key: self._swapped(value) for key, value in (kwargs or {}).items()}
        return func(*self._swapped(tuple(args)), **named)
