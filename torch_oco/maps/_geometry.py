"""A map as the rest of the package sees it."""

import torch
from torch import Tensor

from torch_oco.maps._base import MirrorMap


class Geometry:
    """A map's methods for float64 tensors, with the helpers that are not part of its public face.

    A user's own map may hold float32 data, so its methods are run in float64 here. Call them on
    `map` to work in a narrower dtype. `MirrorMap` documents each method.
    """

    def __init__(self, mirror_map: MirrorMap) -> None:
        self.map = own = mirror_map
        exact = own._exact
        self.project, self.prox = exact(own.project), exact(own.prox)
        self.support, self.maximizer = exact(own.support), exact(own.maximizer)
        self.center, self.contains = exact(own.center), exact(own.contains)
        self.to_dual, self.from_dual = exact(own.to_dual), exact(own.from_dual)
        self.divergence, self.width = exact(own.divergence), exact(own.width)
        self.settle, self.tangent = exact(own._settle), exact(own._tangent)
        self.settings, self.check, self.radius = own._settings, own._check, own._radius
        self.enter, self.start_dual = own._enter, own._start_dual
        self.dims, self.size, self.rows, self.unrows = own._dims, own._size, own._rows, own._unrows
        self.sum, self.spread = own._sum, own._spread

    def __repr__(self) -> str:
        return repr(self.map)

    def __reduce__(self) -> tuple[type, tuple[MirrorMap]]:
        return Geometry, (self.map,)

    def ranges(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """For each entry of a point shaped as `like`, a float64 interval that it never leaves."""
        return self.map._ranges(torch.zeros_like(like, dtype=torch.float64))
