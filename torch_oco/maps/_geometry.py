"""A map as the rest of the package sees it."""

import copy

import numpy as np
import torch
from numpy.typing import NDArray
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

    def copy_of_entries(self, like: Tensor) -> NDArray[np.intp]:
        """For each entry of a point on the CPU, flattened, the index of its copy of the set."""
        rows = self.rows(like)
        copies = torch.arange(rows.shape[:-1].numel(), device=like.device).view(*rows.shape[:-1], 1)
        return self.unrows(copies.expand_as(rows), like).reshape(-1).numpy()

    def batched(self, like: Tensor) -> "Geometry":
        """The same set for tensors that have one more dimension in front of `like`'s."""
        dims = tuple(d - like.ndim for d in self.dims(like))
        twin = copy.copy(self.map)
        twin.dim = dims[0] if len(dims) == 1 else dims
        return Geometry(twin)

    def ranges(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """For each entry of a point shaped as `like`, a float64 interval that it never leaves."""
        return self.map._ranges(torch.zeros_like(like, dtype=torch.float64))
