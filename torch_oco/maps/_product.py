"""Several named variables, each in its own set, as one flat vector."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor
from torch_oco.maps._base import EuclideanMap, MirrorMap
from torch_oco.maps._box import Box, Euclidean
from torch_oco.maps._geometry import Geometry


class Factor(NamedTuple):
    """One set of a product, on the entries at `place` of the flat vector."""

    geometry: Geometry
    shape: torch.Size
    place: slice

    def of(self, whole: Tensor) -> Tensor:
        return whole.reshape(-1)[self.place].view(self.shape)


class Product(EuclideanMap):
    """The product of `factors`, by name. It acts on one flat vector, and not on a batch."""

    def __init__(self, factors: Mapping[str, Factor]) -> None:
        super().__init__(dim=None)
        self.factors = dict(factors)

    def project(self, point: Tensor) -> Tensor:
        return self._joined(point, lambda geometry, part: geometry.project(part))

    def maximizer(self, direction: Tensor) -> Tensor:
        return self._joined(direction, lambda geometry, part: geometry.maximizer(part))

    def center(self, like: Tensor) -> Tensor:
        return self._joined(like, lambda geometry, part: geometry.center(part))

    def support(self, direction: Tensor) -> Tensor:
        return self._joined(direction, lambda geometry, part: geometry.support(part)).sum()

    def contains(self, point: Tensor) -> Tensor:
        return self._joined(point, lambda geometry, part: geometry.contains(part)).all()

    def width(self, start: Tensor) -> Tensor:
        def farthest(geometry: Geometry, part: Tensor) -> Tensor:
            if isinstance(geometry.map, EuclideanMap):
                return geometry.width(part)
            return (geometry.radius(part) + geometry.sum(part.square()).sqrt()).square() / 2

        return self._joined(start, farthest).sum()

    def __repr__(self) -> str:
        return ", ".join(f"{name} in {factor.geometry!r}" for name, factor in self.factors.items())

    def _tangent(self, direction: Tensor) -> Tensor:
        return self._joined(direction, lambda geometry, part: geometry.tangent(part))

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        low = self._joined(zeros, lambda geometry, part: geometry.ranges(part)[0])
        return low, self._joined(zeros, lambda geometry, part: geometry.ranges(part)[1])

    def _joined(self, whole: Tensor, each: Callable[[Geometry, Tensor], Tensor]) -> Tensor:
        parts = [each(factor.geometry, factor.of(whole)) for factor in self.factors.values()]
        return torch.cat([part.reshape(-1) for part in parts])


def factors_of(geometry: Geometry, shape: torch.Size) -> list[Factor]:
    """The sets of which `geometry` is the product. Any other set is its own one factor."""
    if isinstance(geometry.map, Product):
        return list(geometry.map.factors.values())
    return [Factor(geometry, shape, slice(0, shape.numel()))]


def named_product(
    starts: Mapping[str, ArrayLike], maps: MirrorMap | Mapping[str, MirrorMap], name: str
) -> tuple[dict[str, Factor], MirrorMap, Tensor]:
    """Each variable's factor, the set of them all, and their flat start. `name` is such as "x0"."""
    sets = f"{name.removesuffix('0')}_map"
    if not isinstance(maps, Mapping):
        raise TypeError(
            f"{name} names its variables, so {sets} must too, as in {{{next(iter(starts), 'w')!r}: "
            f"{maps!r}}}; a name that is left out is free"
        )
    if unknown := [key for key in maps if key not in starts]:
        raise ValueError(f"{sets} names {unknown[0]!r}, but {name} has only {list(starts)}")
    if not starts:
        raise ValueError(f"{name} is empty; give a start for each variable, by name")
    factors, points, size = {}, [], 0
    for key, start in starts.items():
        own, point = maps.get(key) or Euclidean(), finite_tensor(start, f"{name}[{key!r}]")
        if not isinstance(own, MirrorMap):
            raise TypeError(f"{sets}[{key!r}] must be a map such as Simplex(), not {own!r}")
        try:
            if not point.numel():
                raise ValueError("it is empty; give a start with the shape of the variable")
            own._check(point)
        except ValueError as error:
            raise ValueError(f"{name}[{key!r}]: {error}") from None
        factors[key] = Factor(Geometry(own), point.shape, slice(size, size + point.numel()))
        points.append(point.reshape(-1))
        size += point.numel()
    # A plain number is made on the CPU, and follows the tensors.
    device = max(points, key=lambda point: point.device.type != "cpu").device
    flat, product = torch.cat([point.to(device) for point in points]), Product(factors)
    boxes = all(isinstance(factor.geometry.map, Box) for factor in factors.values())
    return factors, Box(*product._ranges(flat * 0)) if boxes else product, flat
