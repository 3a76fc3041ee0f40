"""Random points of a set, off its edges and off any kink."""

import torch
from torch import Tensor

from torch_oco.functions.probing._nudge import interior
from torch_oco.maps import Block

# Every point is drawn this far toward the interior. That is past the guards which people put under
# a root or a logarithm, such as clamp(min=1e-8), inside which the function is not convex.
_OFF_EDGE = 1e-3


class Sampler:
    """Seeded, so that a solve is repeatable, and apart from the user's random stream.

    Attributes:
        size: A distance in each entry that spans the set, or else the start's own size.
    """

    def __init__(self, block: Block, generator: torch.Generator) -> None:
        self.block, self._generator = block, generator
        own = max(float(block.start.abs().max()), 1.0)
        self.size = (
            float(block.extents().max()) / block.geometry.size(block.start) ** 0.25
            if block.bounded
            else own
        )
        self._spread: list[Tensor] = []
        self._anchor = self.near(block.start, min(own, self.size))

    def near(self, point: Tensor, size: float) -> Tensor:
        """A point deep inside the set, within about `size` of `point`."""
        return interior(self.block.geometry, point, size, self._generator, self.block.retract)

    def noise(self) -> Tensor:
        start = self.block.start
        draws = torch.randn(start.shape, generator=self._generator, dtype=start.dtype, device="cpu")
        return draws.to(start.device)

    def anywhere(self, number: int) -> Tensor:
        """One of a series of points near random faces, or about `size` away in an unbounded set."""
        while len(self._spread) <= number:
            self._spread.append(self.inside(self._anchor + self.size * self.noise()))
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
        return self.block.project(point).lerp(self._anchor, share)
