"""A problem in x alone, with each row taken in its worst scenario."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.functions import random_like
from torch_oco.maps import Block
from torch_oco.proofs import Halt
from torch_oco.search._players import Players
from torch_oco.search._trust_region import TrustBox, entry_units

#: The methods aim at this share of the target, and their margins may cost as much.
AIM = 0.3
# An evaluation's work: Python's for each function, three passes over the data, and a best reply.
_OVERHEAD, _PASSES, _PER_SCENARIO = 1e6, 3, 200
# The data are far larger than x if they hold this many times the entries of all rows' gradients.
# Below the second size, any method is quick.
_TALL, _LEAST_DATA = 50, 1e4

#: Gives the rows' weights, from their values.
Weigh = Callable[[Tensor], Tensor]


class WorstTangent(NamedTuple):
    """The rows' worst cases at x, and the gradient of their sum under `weights`.

    Row 0 is the objective. The others should be at most 0.
    """

    x: Tensor
    values: Tensor
    weights: Tensor
    slope: Tensor

    def fall(self, block: Block) -> float:
        """How much the weighted sum can fall within a bounded set, by convexity."""
        return float((self.slope * self.x).sum() + block.geometry.support(-self.slope).sum())


class Oracle(ABC):
    """What the best reply's methods ask of a problem.

    Attributes:
        block: The set of x.
        players: Those who go on if these methods leave a gap.
        work: That of one evaluation, or inf if these methods do not apply.
        factors: For each constraint, what puts it into the objective's units.
        equal: Which constraints are one sign of an equality.
    """

    block: Block
    players: Players
    work: float
    factors: Tensor
    equal: Tensor

    @property
    @abstractmethod
    def smooth(self) -> bool:
        """Whether the worst cases are smooth in x."""

    @abstractmethod
    def start(self) -> Tensor:
        """The x to begin from."""

    @abstractmethod
    def tangent(self, x: Tensor, weigh: Weigh) -> WorstTangent | None:
        """At x, or beside it if x may lie on a kink. None if anything is not finite."""

    @abstractmethod
    def target(self, value: float) -> float:
        """The gap that is asked for around `value`."""

    @abstractmethod
    def prove(self, mixture: Sequence[tuple[WorstTangent, float]]) -> None:
        """Have a weighted mean of tangents proved, on the whole set and around its point."""

    @abstractmethod
    def accepts(self, proved: WorstTangent) -> bool:
        """Whether a tangent's x was feasible enough for its value to count as an upper end."""

    @abstractmethod
    def solved_nearby(self) -> bool:
        """Whether the best x is proved optimal among the points around it."""

    @abstractmethod
    def pass_on(self, best: WorstTangent) -> None:
        """Move the players to `best`."""

    def hand_over(self, best: WorstTangent, solved: bool) -> Halt:
        """Leave `best` to the other methods. If it is `solved`, they need only look for a proof."""
        self.pass_on(best)
        self.players.halt = Halt.SOLVED if solved else self.players.halt
        return Halt.SOLVED if solved else Halt.STALLED

    def margins(self, here: WorstTangent) -> Tensor:
        """How far inside each constraint to aim, so that the point comes to meet it."""
        total = max(float((here.weights[1:] / self.factors).sum()), 1.0)
        return AIM * self.target(float(here.values[0])) / (total * self.factors)

    def box_around(self, here: WorstTangent) -> TrustBox:
        """A trust region within an unbounded set, in each entry's own units."""

        def slope_at(x: Tensor) -> tuple[Tensor, float] | None:
            found = self.tangent(self.block.project(x), lambda _: here.weights)
            return found and (found.slope, abs(float(found.values[0])))

        units = entry_units(slope_at, here.x, self.target(float(here.values[0])))
        return TrustBox(self.block, here.x, units)


def evaluation_work(coefficients: int, scenarios: Sequence[Block], gradients: int) -> float:
    """An `Oracle`'s work, for data of so many `coefficients` and so many entries in `gradients`."""
    replies = sum(block.shape.numel() for block in scenarios)
    if max(coefficients, replies) < max(_TALL * gradients, _LEAST_DATA):
        return math.inf
    return _OVERHEAD * (1 + len(scenarios)) + _PASSES * coefficients + _PER_SCENARIO * replies


def smooth_in(block: Block) -> bool:
    """Whether a set's best reply moves with the direction, as a ball's does, unlike a box's."""
    generator = torch.Generator("cpu").manual_seed(0)
    direction, change = (random_like(block.start, generator) for _ in range(2))
    near, far = (block.geometry.maximizer(direction + share * change) for share in (0.0, 1e-10))
    return bool(2 * (near != far).sum() > near.count_nonzero())
