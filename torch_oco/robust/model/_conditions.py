"""The conditions of `where=`, as a region."""

import dataclasses
import zlib
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torch_oco.functions import Function, lifting, read
from torch_oco.functions.lifting import Region, Unliftable
from torch_oco.maps import Geometry
from torch_oco.search import boxed, has_conic_form, with_inside


class Conditions:
    """Convex functions of u that must be at most 0."""

    def __init__(self, functions: Sequence[Callable[[Tensor], Tensor]]) -> None:
        self.functions = list(functions)
        self._latest: tuple[int, Region] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"functions": self.functions, "_latest": None}

    def region(self, geometry: Geometry, start: Tensor, name: str) -> Region | None:
        """The part of `geometry` that meets them. They are read afresh: their data may change."""
        if not self.functions:
            return None
        if not has_conic_form(geometry, start.shape):
            raise TypeError(
                f"{name}: where= cannot cut {geometry!r}; use a built-in set of vectors, "
                "or a Box with the rest written as conditions"
            )
        plain, rows = Region.plain(geometry, start.shape), []
        for index, condition in enumerate(self.functions):
            rows.append(_lifted(Function(condition, f"{name}'s where[{index}]"), plain, start))
        conditions = lifting.stacked(rows, plain.side.columns)
        settings = [value.tolist() for value in geometry.settings().values()]
        atoms = [(type(group.atom), vars(group.atom)) for group in plain.side.groups]
        checksum = zlib.crc32(repr((geometry, start.shape, settings, atoms)).encode())
        for matrix in (conditions, *(group.arguments for group in plain.side.groups)):
            for part in (matrix.data, matrix.indices, matrix.indptr):
                checksum = zlib.crc32(part.tobytes(), checksum)
        if self._latest is None or self._latest[0] != checksum:
            region = dataclasses.replace(plain, conditions=conditions)
            self._latest = checksum, boxed(_entered(region, start, name))
        return self._latest[1]


def _lifted(function: Function, region: Region, start: Tensor) -> lifting.Sparse:
    reading = read(function, [start], [region.geometry.ranges(start)])
    try:
        if reading.curvature(0) not in ("constant", "affine", "convex"):
            raise Unliftable("the rules of composition do not show it convex")
        return lifting.lift_condition(reading, region.side)
    except Unliftable as reason:
        raise ValueError(
            f"{function.name} cannot cut the set, since {reason}; write it as h(u) <= 0 with sums, "
            "abs, maxima, norms, powers, exp and log"
        ) from None


def _entered(region: Region, start: Tensor, name: str) -> Region:
    """`region` with a point inside it: `start`, if that is clear of every condition."""
    given = start.reshape(-1).cpu().numpy()
    with np.errstate(all="ignore"):
        columns = region.side.values(given)
        sizes = lifting.magnitudes(region.conditions) @ np.abs(columns)
        if (region.conditions @ columns < -1e-3 * sizes).all():
            return dataclasses.replace(region, inside=given)
        if (found := with_inside(region)) is None:
            raise ValueError(
                f"{name}: no point of {region.geometry!r} meets where=, so the set is empty; a "
                "condition h means h(u) <= 0"
            )
    return found
