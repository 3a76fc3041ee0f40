"""What the methods of one robust search share."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torch_oco.loop import Limits
from torch_oco.proofs import Point
from torch_oco.proofs.robust import Bounds, Judge
from torch_oco.robust._lifted import Lifting
from torch_oco.robust.model import Model, Prober


@dataclass
class Setting:
    """A model to minimise. Methods hand what they find to `bounds`.

    Attributes:
        start: A decision and its scenarios.
        weights: The rows' multipliers there, if they are known.
    """

    model: Model
    prober: Prober
    bounds: Bounds
    judge: Judge
    limits: Limits
    start: Point
    weights: Tensor | None

    @cached_property
    def lifting(self) -> Lifting:
        return Lifting(self.model, self.prober, self.bounds, self.limits)

    def target(self) -> float:
        """The gap that is asked for."""
        return self.judge.target(self.bounds.lower, self.bounds.upper)
