"""Tiny steps off kinks and edges, where autograd's answer need not be a subgradient."""

import math
import random
from collections.abc import Callable

import torch
from torch import Tensor

from torch_oco.maps import Box, Geometry, Product

# The default step is eps to this power, as a share of the point's size: 2^-36 in float64, which is
# 65,000 times the spacing of the numbers there, and 2^-16 in float32.
_EXPONENT = 0.7
# Anchors are made for point sizes that are powers of this.
_OCTAVE = 16
_LARGEST_SHARE = 2.0**-6


def interior(
    geometry: Geometry,
    point: Tensor,
    size: float,
    generator: torch.Generator,
    retract: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """A random float64 point of the set's relative interior, within about `size` of `point`.

    `retract` is a quicker way into the set than its projection.
    """
    project = retract or geometry.project
    if isinstance(geometry.map, Product):
        factors = geometry.map.factors.values()
        parts = [interior(f.geometry, f.of(point), size, generator).reshape(-1) for f in factors]
        return torch.cat(parts)
    draws = torch.rand((4, *point.shape), generator=generator, dtype=torch.float64, device="cpu")
    signs, forward, back, fine = draws.to(point.device)
    if isinstance(geometry.map, Box):
        low, high = geometry.project(point - size), geometry.project(point + size)
        return low.lerp(high, 0.1 + 0.8 * fine)
    # A mean of points of the set. Two lie either way from `point`, so that one of them leaves each
    # face that it is on. One lies so near the centre that no face rounds its entries to a tie.
    signs = size * (signs - 0.5).sign()
    center = geometry.center(point)
    center = point.lerp(center, size and size / max(size, float((center - point).abs().max())))
    jitter = min(size, float(geometry.radius(point).max())) / geometry.size(point) * (fine - 0.5)
    ahead = project(point + signs * (0.25 + forward))
    behind = project(point - signs * (0.25 + back) / 2)
    middle = center.lerp(project(center + jitter / 2), 0.5)
    return middle.lerp(ahead.lerp(behind, 1 / math.pi), 1 - 1 / math.e)


class Nudge:
    """Moves points of a set a tiny, random share of the way to an anchor in its relative interior.

    The anchor is in general position, so the result lies on no kink and on no edge.

    Args:
        geometry: The set.
        size: The step, as a share of the point's size. By default it follows the point's dtype.
        least: A floor on that share, such as `Verdict.nudge`.
        seed: Give each argument of a function its own, or a tie between two of them may survive.
    """

    def __init__(
        self, geometry: Geometry, size: float | None = None, least: float = 0.0, seed: int = 0
    ) -> None:
        self._geometry, self._size, self._least = geometry, size, least
        self._anchors: dict[tuple[int, torch.dtype], tuple[Tensor, float]] = {}
        self._seed, self._random = seed, random.Random(seed)

    def __call__(self, point: Tensor, draw: int | None = None) -> Tensor:
        """`point`, nudged. With a `draw`, such as the round's number, the result is repeatable."""
        point = point.detach()
        largest = float(point.abs().max())
        octave = math.ceil(math.log(largest, _OCTAVE)) if 1 < largest < math.inf else 0
        if (key := (octave, point.dtype)) not in self._anchors:
            self._anchors[key] = self._anchor(point, float(_OCTAVE) ** min(octave, 250))
        anchor, share = self._anchors[key]
        chance = self._random if draw is None else random.Random(draw)
        return point.lerp(anchor, share * (1 + chance.random()))

    def _anchor(self, like: Tensor, size: float) -> tuple[Tensor, float]:
        geometry, generator = self._geometry, torch.Generator().manual_seed(self._seed)
        base = geometry.project(torch.zeros_like(like, dtype=torch.float64))
        anchor, other = (interior(geometry, base, size, generator) for _ in range(2))
        # A set that is narrow beside its distance from 0 needs a larger share for the same step.
        spread = float(torch.maximum((anchor - base).abs(), (other - base).abs()).max())
        stretch = max(1.0, float(base.abs().max()) / (_OCTAVE * spread)) if spread else 1.0
        share = (self._size or torch.finfo(like.dtype).eps ** _EXPONENT) * stretch
        return anchor.to(like.dtype), min(max(share, self._least), _LARGEST_SHARE)
