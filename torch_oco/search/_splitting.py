"""A primal-dual splitting for a smooth function plus kinks, over a set (Yan 2018, PD3O)."""

import math

import torch
from torch import Tensor

from torch_oco.functions import random_like
from torch_oco.functions.closures import Kink, Split
from torch_oco.maps import Block

_POWER_STEPS = 12
# The method converges with steps of up to 2/L. A move below this share of the point shows no L.
_STABLE, _LEAST_MOVE = 1.5, 1e-8


class Splitting:
    """Minimises `split` over `block`. `curvature` is a first guess at L, and must not pass it.

    Attributes:
        point: The latest point, which lies in the set.
        choices: For each kink, the latest slopes.
    """

    def __init__(self, split: Split, block: Block, curvature: float) -> None:
        self._split, self._project, self._curvature = split, block.project, curvature
        self.point = self._unprojected = block.start
        self._gradient = split.smooth_gradient(self.point)
        self._norms = [len(split.kinks) * _squared_norm(kink, self.point) for kink in split.kinks]
        self.choices = [kink.slopes.maximizer(kink.argument(self.point)) for kink in split.kinks]
        self._pull = self._pulled(self.choices)

    def step(self) -> None:
        """One gradient of the smooth part and one projection. A step that is too long is undone."""
        point, size = self.point, 1 / self._curvature
        ahead = 2 * point - self._unprojected - size * (self._gradient + self._pull)
        choices = [
            kink.slopes.project(
                choice + (kink.argument(ahead) / (size * norm * kink.weights)).nan_to_num(0, 0, 0)
            )
            for kink, choice, norm in zip(self._split.kinks, self.choices, self._norms, strict=True)
        ]
        pull = self._pulled(choices)
        unprojected = point - size * (self._gradient + pull)
        if not unprojected.isfinite().all():
            return
        gradient = self._split.smooth_gradient(moved := self._project(unprojected))
        change, move = float((gradient - self._gradient).norm()), float((moved - point).norm())
        allowed = _STABLE * self._curvature * max(move, _LEAST_MOVE * float(point.norm()))
        if change <= allowed:
            self.point, self._unprojected, self._gradient = moved, unprojected, gradient
            self.choices, self._pull = choices, pull
        else:
            # The part of the unprojected point that lies outside the set is in units of the step.
            self._curvature *= 2
            self._unprojected = point.lerp(self._unprojected, 0.5)

    def _pulled(self, choices: list[Tensor]) -> Tensor:
        pairs = zip(self._split.kinks, choices, strict=True)
        return torch.stack([k.pull(k.weights * choice, self.point) for k, choice in pairs]).sum(0)


def _squared_norm(kink: Kink, point: Tensor) -> float:
    """That of the linear part of the kink's argument, by the power method."""
    direction, norm = random_like(point, torch.Generator().manual_seed(0)), 0.0
    offset = kink.argument(torch.zeros_like(point))
    for _ in range(_POWER_STEPS):
        direction = kink.pull(kink.argument(direction / direction.norm()) - offset, point)
        if not 0 < (norm := float(direction.norm())) < math.inf:
            return 1.0
    return 1.1 * norm
