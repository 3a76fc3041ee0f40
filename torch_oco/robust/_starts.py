"""Starting a robust solve from an earlier result or a checkpoint."""

from typing import Any

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike
from torch_oco.proofs import Point
from torch_oco.proofs.robust import RobustResult
from torch_oco.robust.model import Model

_OTHER_PROBLEM = (
    "warm_start is the result of a problem with other constraints or scenarios; pass its x alone"
)


def warmed(
    model: Model, earlier: RobustResult | ArrayLike, cold: Point
) -> tuple[Point, Tensor | None]:
    """`cold` with what `earlier` knows put in, and its multipliers if it has any."""
    given = earlier.x if isinstance(earlier, RobustResult) else earlier
    point = [model.decision.project(model.decision.packed(given, "warm_start")), *cold[1:]]
    if not isinstance(earlier, RobustResult):
        return _finite(model, point, cold), None
    scenarios = [u for u in earlier.y if u is not None]
    same = [u.numel() for u in scenarios] == [u.numel() for u in cold[1:]]
    if not same or len(earlier.multipliers) != len(model.stated) - 1:
        raise ValueError(_OTHER_PROBLEM)
    for b, u in enumerate(scenarios, 1):
        point[b] = model.blocks[b].project(u.to(cold[b]).reshape(cold[b].shape))
    weights = torch.zeros_like(model.steepness)
    for (term, place), stated in zip(model.stated[1:], earlier.multipliers, strict=True):
        if (part := term.unstated(stated.to(weights))) is None:
            raise ValueError(_OTHER_PROBLEM)
        weights[place][: len(part)] = part
    return _finite(model, point, cold), weights


def _finite(model: Model, warm: Point, cold: Point) -> Point:
    """`warm`, moved toward `cold` if it lies on an edge where a value or a slope is not finite."""
    for share in (0.0, 1e-6):
        point = [a.lerp(b, share) for a, b in zip(warm, cold, strict=True)]
        if model.tangent(point, torch.ones_like(model.sizes)):
            return point
    return cold


def resumed(
    model: Model, state: Any, starts: list[Point], weights: Tensor | None
) -> tuple[list[Point], Tensor | None]:
    """A checkpoint's points ahead of `starts`, and its multipliers in place of `weights`."""
    if not state:
        return starts, weights
    saved = [
        [block.project(z.to(block.start)) for block, z in zip(model.blocks, point, strict=True)]
        for point in state["points"]
    ]
    return saved + starts, None if state["weights"] is None else state["weights"].to(starts[0][0])
