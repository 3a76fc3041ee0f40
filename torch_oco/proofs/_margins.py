"""Bounds that allow for rounding. `rounding` is the one rule behind every margin."""

import math
import sys
from collections.abc import Callable

import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.maps import Geometry, Product

#: The terms behind a margin are measured again once the point has grown by this factor.
OUTGROWN = 4.0


def support_bound(geometry: Geometry, direction: Tensor, error: Tensor) -> Tensor:
    """Bound each copy's `support` over all directions within `error` of `direction`, entrywise."""
    noise = rounding(geometry.size(direction))
    if isinstance(geometry.map, Product):
        factors = geometry.map.factors.values()
        parts = [support_bound(f.geometry, f.of(direction), f.of(error)) for f in factors]
        gains = torch.cat([part.reshape(-1) for part in parts])
        return (gains + noise * gains.abs()).sum()
    if geometry.is_box:
        # Coordinate by coordinate, so that a huge bound costs nothing where the sign is certain.
        low, high = geometry.ranges(direction)
        ends = torch.stack([direction - error, direction + error])
        gains = (ends * torch.where(ends > 0, high, low).where(ends != 0, 0.0)).amax(0)
        return geometry.sum(gains + noise * gains.abs())
    slack = geometry.sum((error + noise * direction.abs()).square()).sqrt()
    margin = torch.where(slack > 0, slack * geometry.radius(direction), 0.0)
    return geometry.support(direction) + margin


def narrow_rounding(terms: int, epsilon: float) -> float:
    """`rounding` for a sum that the user's code made at the precision `epsilon`.

    The classical bound would leave nothing of a long sum in float32. Rounding errors add up like
    a random walk, so this allows √terms of them (Higham and Mary 2019).
    """
    return (4 + math.sqrt(terms)) * epsilon


def image(function: Callable[[float], float], end: float, outward: float) -> float:
    """An increasing function at one end of an interval: the upper if `outward` is 1, else -1."""
    try:
        value = float(function(end))
    except OverflowError:
        return math.inf if outward > 0 else sys.float_info.max
    return value if math.isinf(value) else value + outward * rounding(0) * abs(value)


def crossed_bounds(lower: float, upper: float, assumption: str) -> ValueError:
    """The error for lower > upper. `assumption` is what both proofs took on trust."""
    return ValueError(
        f"the bounds cross (lower {lower:.10g}, upper {upper:.10g}), which disproves an "
        f"assumption: that {assumption}. Check the signs; look for .detach(), .item(), NumPy, "
        "random numbers or data that change; and centre data whose large terms cancel"
    )
