"""A map as the rest of the package sees it."""

import copy
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco.maps._base import MirrorMap, _is_ours, tolerance
from torch_oco.maps._conic import Affine, ConicForm, Description


class Geometry:
    """A map's methods for float64 tensors, with the helpers that are not part of its public face.

    A user's own map may hold float32 data, so its methods are run in float64 here. Call them on
    `map` to work in a narrower dtype. `MirrorMap` documents each method.

    Attributes:
        is_built_in: Whether it is one of the package's own, whose `settings` hold all its data.
        is_box: Whether the set is known to be the box of its `ranges`.
        is_simplex: Whether each copy is known to be that box, cut by a sum of 1.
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
        self.is_built_in = _is_ours(type(own))
        if not self.is_built_in:
            # A far point's projection may miss the set by that point's rounding. A second does not.
            once = self.project
            self.project = lambda point: once(once(point))
        self.is_box = own._is_box and own._defines("_is_box")
        self.is_simplex = own._is_simplex and own._defines("_is_simplex")
        if not _is_ours(next(cls for cls in type(own).__mro__ if "maximizer" in vars(cls))):
            self.maximizer = exact(partial(_checked_maximizer, own))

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

    def slack(self, point: Tensor) -> Tensor:
        """The half-widths of a box around `point` that lies in the set, but for a simplex's sum."""
        own = self.map
        return own._slack(point) if own._defines("_slack") else torch.zeros_like(point)

    @property
    def has_conic_form(self) -> bool:
        return self.map._defines("conic_form")

    def described(
        self, shape: torch.Size, idle: NDArray[np.bool_] | None = None, implied: bool = True
    ) -> Description:
        """The conic form of a set that is no `Product`, for points of this shape.

        Nothing reads the `idle` entries, so they are held at the centre if that loses nothing.
        With `implied` it includes bounds that follow from the rest, which suit the libraries.
        """
        own, like = self.map, torch.zeros(shape, dtype=torch.float64, device="cpu")
        entries = self.rows(torch.arange(like.numel(), device="cpu").view(shape)).numpy()
        form = ConicForm(like, entries.shape, implied)
        held: NDArray[np.bool_] = np.zeros(entries.shape, bool)
        center: NDArray[np.float64] = np.zeros(entries.shape)
        if idle is not None and idle.any() and own._solid and own._defines("_solid"):
            held, center = idle[entries], self.rows(self.center(like)).numpy()
            form.point = Affine(held * center, 1.0 - held[..., None], form.point.columns)
        own.conic_form(form)
        size = entries.shape[-1]
        for ends in (form._low, form._high):
            ends[:, :size][held.reshape(-1, size)] = center[held]
        return Description(entries.reshape(-1, size), form._low, form._high, form._constraints)


def _checked_maximizer(own: MirrorMap, direction: Tensor) -> Tensor:
    """A user's `maximizer`, or the default one wherever that does better: gradients rest on it."""
    point = own.maximizer(direction)
    gains = torch.where(own.contains(point), own._sum(direction * point), -torch.inf)
    best = own.support(direction)
    right = best.isinf() | (best - gains <= tolerance(point) * own._sum((direction * point).abs()))
    if right.all():
        return point
    other = MirrorMap.maximizer(own, direction)
    return point.where(own._spread(right | (gains > own._sum(direction * other)), point), other)
