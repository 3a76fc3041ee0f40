"""Random points of a set in general position, and tiny steps toward them off kinks and edges."""

import math
import random
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torch_oco.maps import Block, Geometry, Product

# The default step is eps to this power, as a share of the point's size: 2^-36 in float64, which is
# 65,000 times the spacing of the numbers there, and 2^-16 in float32.
_EXPONENT = 0.7
# Targets are made for point sizes that are powers of this.
_OCTAVE = 16
_LARGEST_SHARE = 2.0**-6
# From this many entries on, a projection may cost more than a call of the function.
_LONG = 10_000


def random_like(point: Tensor, generator: torch.Generator) -> Tensor:
    """Normal noise that leaves the user's random stream alone."""
    noise = torch.randn(point.shape, generator=generator, dtype=torch.float64, device="cpu")
    return noise.to(point)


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
    if geometry.is_box:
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


def is_long(block: Block) -> bool:
    """Whether `toward_extreme` is much cheaper than `interior` on this set."""
    plain = block.hull is block and not block.geometry.is_box
    return plain and block.bounded and block.start.numel() >= _LONG


def toward_extreme(block: Block, center: Tensor, generator: torch.Generator) -> Tensor:
    """A point between a bounded set's `center` and a random extreme point. Its entries may tie."""
    direction = torch.rand(center.shape, generator=generator, device="cpu").to(center) - 0.5
    return center.lerp(block.geometry.maximizer(direction), 1 - 1 / math.e)


class Perturbation:
    """Moves points of a set a tiny, random share of the way to a target in its relative interior.

    The target is in general position, so the result lies on no kink and on no edge. The step is
    about 2⁻³⁶ of the way in float64, and 2⁻¹⁶ in float32.

    Args:
        geometry: The set.
        size: The step, as a share of the point's size. By default it follows the point's dtype.
        least: A lower limit on that share, such as `Verdict.perturbation`.
        seed: Give each argument of a function its own, or a tie between two of them may survive.
    """

    def __init__(
        self, geometry: Geometry, size: float | None = None, least: float = 0.0, seed: int = 0
    ) -> None:
        self._geometry, self._size, self._least = geometry, size, least
        self._targets: dict[tuple[int, torch.dtype], tuple[Tensor, float]] = {}
        self._seed, self._random = seed, random.Random(seed)

    def __call__(self, point: Tensor, draw: int | None = None) -> Tensor:
        """`point`, moved. With a `draw`, such as the round's number, the result is repeatable."""
        point = point.detach()
        largest = float(point.abs().max())
        octave = math.ceil(math.log(largest, _OCTAVE)) if 1 < largest < math.inf else 0
        if (key := (octave, point.dtype)) not in self._targets:
            self._targets[key] = self._target(point, float(_OCTAVE) ** min(octave, 250))
        target, share = self._targets[key]
        chance = self._random if draw is None else random.Random(draw)
        return point.lerp(target, share * (1 + chance.random()))

    def _target(self, like: Tensor, size: float) -> tuple[Tensor, float]:
        geometry, generator = self._geometry, torch.Generator().manual_seed(self._seed)
        base = geometry.project(torch.zeros_like(like, dtype=torch.float64))
        target, other = (interior(geometry, base, size, generator) for _ in range(2))
        # A set that is narrow beside its distance from 0 needs a larger share for the same step.
        spread = float(torch.maximum((target - base).abs(), (other - base).abs()).max())
        stretch = max(1.0, float(base.abs().max()) / (_OCTAVE * spread)) if spread else 1.0
        share = (self._size or torch.finfo(like.dtype).eps ** _EXPONENT) * stretch
        return target.to(like.dtype), min(max(share, self._least), _LARGEST_SHARE)


# Every point is drawn this far toward the interior. That is past the guards which people put under
# a root or a logarithm, such as clamp(min=1e-8), inside which the function is not convex.
_OFF_EDGE = 1e-3


class Sampler:
    """Seeded, so that a solve is repeatable, and apart from the user's random stream.

    Attributes:
        size: A distance in each entry that spans the set, or else the start's own size.
        quick: Whether `near` spares a long variable its projections, and so may leave ties.
    """

    def __init__(self, block: Block, generator: torch.Generator, quick: bool = False) -> None:
        self.block, self._generator = block, generator
        self.quick = quick and is_long(block)
        own = max(float(block.start.abs().max()), 1.0)
        self.size = (
            float(block.extents().max()) / block.geometry.size(block.start) ** 0.25
            if block.bounded
            else own
        )
        self._spread: list[Tensor] = []

    @cached_property
    def _target(self) -> Tensor:
        own = max(float(self.block.start.abs().max()), 1.0)
        return self.near(self.block.start, min(own, self.size))

    @cached_property
    def _center(self) -> Tensor:
        return self.block.geometry.center(self.block.start)

    def near(self, point: Tensor, size: float) -> Tensor:
        """A point deep inside the set, within about `size` of `point`."""
        if self.quick:
            return toward_extreme(self.block, self._center, self._generator)
        return interior(self.block.geometry, point, size, self._generator, self.block.retract)

    def noise(self) -> Tensor:
        return random_like(self.block.start, self._generator)

    def anywhere(self, number: int) -> Tensor:
        """One of a series of points near random faces, or about `size` away in an unbounded set."""
        while len(self._spread) <= number:
            self._spread.append(self.inside(self._target + self.size * self.noise()))
        return self._spread[number]

    def edges(self) -> list[Tensor]:
        """Points where a function is most likely to jump: the start, 0 and two opposite corners."""
        block = self.block
        points = [block.start, block.project(torch.zeros_like(block.start))]
        if block.bounded:
            direction = self.noise().abs()
            points += [block.geometry.maximizer(sign * direction) for sign in (1, -1)]
        return points[1:] if torch.equal(*points[:2]) else points

    def inside(self, point: Tensor, share: float = _OFF_EDGE) -> Tensor:
        """A point just inside the set, near the projection of `point`."""
        return self.block.project(point).lerp(self._target, share)
