"""Bounds that allow for rounding. `rounding` is the one rule behind every margin."""

import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.maps import Box, Geometry


def support_bound(geometry: Geometry, direction: Tensor, error: Tensor) -> Tensor:
    """Bound each copy's `support` over all directions within `error` of `direction`, entrywise."""
    noise = rounding(geometry.size(direction))
    if isinstance(geometry.map, Box):
        # Coordinate by coordinate, so that a huge bound costs nothing where the sign is certain.
        low, high = geometry.ranges(direction)
        ends = torch.stack([direction - error, direction + error])
        gains = (ends * torch.where(ends > 0, high, low).where(ends != 0, 0.0)).amax(0)
        return geometry.sum(gains + noise * gains.abs())
    slack = geometry.sum((error + noise * direction.abs()).square()).sqrt()
    margin = torch.where(slack > 0, slack * geometry.radius(direction), 0.0)
    return geometry.support(direction) + margin
