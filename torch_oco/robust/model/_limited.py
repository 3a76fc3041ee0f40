"""The values of a constraint that have a limit. One such as x - inf holds everywhere."""

import math

import torch
from torch import Tensor

from torch_oco.functions import Function


class Limited:
    """`function` without the values that are -inf in `values`, which it returned at some point.

    Leaving a constraint out keeps every lower bound true. A decision is held to it by `check`.
    """

    def __init__(self, function: Function, values: Tensor) -> None:
        self._function = function
        self.kept = values.detach().reshape(-1) != -math.inf
        self._places = self.kept.nonzero()[:, 0]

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
                "convex; check the signs, since a constraint means value <= 0"
            )
