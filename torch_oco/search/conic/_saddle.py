"""The conic finish of a saddle point, which is a robust problem of one row."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions import Reading, lifting
from torch_oco.functions.lifting import Group, LiftedProblem, Region, Unliftable, Vector
from torch_oco.loop import Limits
from torch_oco.maps import Block
from torch_oco.proofs import Point
from torch_oco.proofs.lifted import Floor, Worst
from torch_oco.search.conic._findings import Findings, Goal
from torch_oco.search.conic._finish import ConicFinish


class SaddleFindings(NamedTuple):
    """The finish's best pair, and what is proved of it.

    Attributes:
        lower: No x does better than this against the pair's y. It may be -inf.
        upper: No y does better than this against the pair's x. It may be inf.
        findings: All that the finish found.
        floor: The source of `lower`, with the bound that holds only near x.
    """

    point: Point
    lower: float
    upper: float
    findings: Findings
    floor: Floor | None = None


class SaddleFinish:
    """For a φ whose convexity `reading` proves."""

    def __init__(
        self, phi: Callable[..., Tensor], reading: Reading, blocks: Sequence[Block], limits: Limits
    ) -> None:
        self._phi, self._reading, self._blocks, self._limits = phi, reading, blocks, limits

    @cached_property
    def possible(self) -> bool:
        described = all(block.geometry.has_conic_form for block in self._blocks)
        return described and self._reading.proves(["convex", "concave"])

    def solve(self, x: Tensor, goal: Goal) -> SaddleFindings | None:
        """Solve from scratch, `x` giving only the scale. None if nothing came of it."""
        return self._run(lambda finish, _: finish.minimise(_entries(x), goal))

    def prove(self, point: Point, gap: float) -> SaddleFindings | None:
        """Bounds at the players' own point, which may hold on unbounded sets too."""
        x, y = map(_entries, point)
        return self._run(lambda finish, group: finish.prove(x, np.ones(1), {group: y}, gap))

    def _run(self, work: Callable[[ConicFinish, Group], Findings]) -> SaddleFindings | None:
        decision, scenario = (Region.plain(block.geometry, block.shape) for block in self._blocks)

        def evaluate(x: Vector, worst: Mapping[Group, Worst]) -> Vector:
            return _entries(self._phi(*self._point(x, worst[group].scenario)))

        try:
            rows = lifting.lift_uncertain(self._reading, decision.side, scenario, False, 1.0)
            group, problem = (
                decision.side.groups[-1],
                LiftedProblem(decision, rows, np.zeros(1, bool)),
            )
            found = work(ConicFinish(problem, evaluate, self._limits), group)
        except Unliftable:
            return None
        if not (floors := [floor for floor in found.floors if floor.weights[0]]):
            return SaddleFindings([], -np.inf, np.inf, found) if found.ray else None
        floor = max(floors, key=lambda floor: (floor.bound, floor.near))
        ceiling = min(found.ceilings, key=lambda ceiling: ceiling.upper)
        point = self._point(ceiling.point, scenario.scenario(floor.slopes[group]))
        return SaddleFindings(point, floor.bound, ceiling.upper, found, floor)

    def _point(self, *parts: Vector) -> Point:
        pairs = zip(parts, self._blocks, strict=True)
        return [torch.tensor(p, device=b.start.device).view(b.shape) for p, b in pairs]


def _entries(tensor: Tensor) -> Vector:
    return tensor.detach().reshape(-1).cpu().numpy()
