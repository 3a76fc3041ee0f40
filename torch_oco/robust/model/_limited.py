"""The values of a constraint that have a limit. One such as x - inf holds everywhere."""

import math

import torch
from torch import Tensor

from torch_oco.functions import Function, interior
from torch_oco.maps import Block


class Limited:
    """`function` with only the values that are `kept`.

    Leaving a constraint out keeps every lower bound true. A decision is held to it by `check`.
    """

    def __init__(self, function: Function, kept: Tensor) -> None:
        self._function, self.kept, self._places = function, kept, kept.nonzero()[:, 0]

    @classmethod
    def of(cls, function: Function, values: Tensor, decision: Block) -> "Limited | None":
        """None if every value has a limit. `values` are those at the start."""
        kept, generator = ~values.detach().reshape(-1).isneginf(), torch.Generator().manual_seed(0)
        # A value may only have underflowed at the start, as the logarithm of a sum of exps does.
        for place in () if kept.all() else (decision.start, decision.project(0 * decision.start)):
            point = interior(decision.geometry, place, 1.0, generator)
            kept |= function(point).detach().reshape(-1).isfinite()
        return None if kept.all() else cls(function, kept)

    def __call__(self, x: Tensor) -> Tensor:
        return self._function(x).reshape(-1)[self._places]

    def restored(self, values: Tensor, filler: float) -> Tensor:
        """One number for each of the user's values, from one for each that was kept."""
        return torch.full_like(self.kept, filler, dtype=values.dtype).masked_scatter(
            self.kept, values
        )

    def check(self, x: Tensor) -> None:
        if (self._function(x).reshape(-1)[~self.kept] != -math.inf).any():
            raise ValueError(
                f"{self._function.name} is -inf at the start but not everywhere, so it is not "
                "convex or it underflows there; check the signs, or start where it is finite"
            )
