"""One block of a solver's variables, which may be several named ones, each in its own set."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor
from torch_oco._precision import length
from torch_oco.maps._base import VAST, EuclideanMap, MirrorMap
from torch_oco.maps._box import Box, Euclidean
from torch_oco.maps._ellipsoid import Ellipsoid
from torch_oco.maps._geometry import Geometry

#: A variable's set, the sets of named variables, or None for the whole space.
Sets = MirrorMap | Mapping[str, MirrorMap] | None
# An entry is on a bound when it is within this share of the point's size, or of its range.
_ON_BOUND = 1e-8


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

    def _defines(self, name: str) -> bool:
        if name == "conic_form":
            return all(factor.geometry.has_conic_form for factor in self.factors.values())
        return super()._defines(name)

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
    boxes = all(factor.geometry.is_box for factor in factors.values())
    return factors, Box(*product._ranges(flat * 0)) if boxes else product, flat


class Block:
    """A float64 variable in a set. A box is measured in its widths, an ellipsoid in its axes.

    A `start` that is a dict names several variables, which are packed into one vector. Where
    projecting is dear, `hull` is a simpler set around this one, and `retract` a quick way in.

    Attributes:
        start: The start, projected onto the set.
        bounded: Whether the set is small enough for its size to guide the steps.
        width: The squared distance, in this block's measure, that the solution may lie away.
    """

    def __init__(
        self,
        geometry: Sets,
        start: ArrayLike,
        name: str,
        *,
        hull: "Block | None" = None,
        retract: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.named: dict[str, Factor] = {}
        if isinstance(start, Mapping):
            self.named, geometry, start = named_product(start, geometry or {}, name)
        elif isinstance(geometry, Mapping):
            raise TypeError(f"the sets are given by name, so {name} must be a dict of starts too")
        geometry = geometry or Euclidean()
        if not isinstance(geometry, MirrorMap):
            raise TypeError(f"the set of {name} must be a map such as Simplex(), not {geometry!r}")
        point = finite_tensor(start, name)
        if not point.numel():
            raise ValueError(f"{name} is empty; give a start with the shape of the variable")
        geometry._check(point)
        self.map, self.name, self.shape = geometry, name, point.shape
        self.geometry = Geometry(geometry)
        self.project = self.geometry.project
        self.hull, self.retract = hull or self, retract or self.project
        self.start = self.project(point)
        self.radius = geometry._radius(point)
        self.bounded = bool((self.radius < VAST).all())
        self._stretch: Tensor | None = None
        if isinstance(geometry, Box):
            sides = (geometry._high - geometry._low).to(point).expand_as(point)
            usable = (sides > 0) & (sides < VAST)
            if usable.any() and (sides != sides[usable].max()).any():
                self._stretch = torch.where(usable, sides / sides[usable].max(), 1.0).square()
        self.width: float = hull.width if hull else self._first_width()

    def shown(self, point: Tensor) -> Any:
        """`point` as the user knows it: for named variables, a dict of views."""
        return {key: factor.of(point) for key, factor in self.named.items()} or point

    def packed(self, given: ArrayLike, name: str) -> Tensor:
        """The inverse of `shown`, for a point that the user gave as `name`."""
        if not self.named:
            return self._fitted(given, name, self.shape, self.name)
        if not isinstance(given, Mapping) or given.keys() != self.named.keys():
            raise ValueError(f"{name} must be a dict with the keys {list(self.named)}")
        parts = [
            self._fitted(given[key], f"{name}[{key!r}]", factor.shape, f"{self.name}[{key!r}]")
            for key, factor in self.named.items()
        ]
        return torch.cat([part.reshape(-1) for part in parts])

    def active_bounds(self, point: Tensor) -> Any:
        """As `shown`: -1 where an entry is as low as its set allows, 1 where as high, else 0."""
        low, high = self.geometry.ranges(point)
        near = _ON_BOUND * (high - low).minimum(point.abs().max())
        return self.shown((point >= high - near).to(torch.int8).where(point > low + near, -1))

    @property
    def boxable(self) -> bool:
        """Whether `within` would bound the set, and has some box to narrow."""
        factors = factors_of(self.geometry, self.shape)
        others = [factor for factor in factors if not factor.geometry.is_box]
        radii = [factor.geometry.radius(factor.of(self.start)).max() for factor in others]
        return len(others) < len(factors) and all(radius < VAST for radius in radii)

    def within(self, low: Tensor, high: Tensor, start: Tensor) -> "Block":
        """This block, with each box among its sets cut down to the entries of `low` and `high`."""
        factors = {}
        for key, factor in enumerate(factors_of(self.geometry, self.shape)):
            if factor.geometry.is_box:
                least, most = factor.geometry.ranges(factor.of(start))
                box = Box(factor.of(low).maximum(least), factor.of(high).minimum(most))
                factor = factor._replace(geometry=Geometry(box))
            factors[str(key)] = factor
        return Block(Product(factors) if isinstance(self.map, Product) else box, start, self.name)

    def move(self, point: Tensor, field: Tensor, step: Tensor | float) -> Tensor:
        """The projected step from `point` against `field`."""
        push = field * step
        if isinstance(self.map, Ellipsoid):
            return self.map.prox(point, push)
        return self.project(point - (push if self._stretch is None else push * self._stretch))

    def measured(self, displacement: Tensor) -> Tensor:
        """Rows, one for each copy, whose Euclidean norm is this block's measure of distance."""
        geometry = self.map
        if isinstance(geometry, Ellipsoid):
            along = geometry._along_axes(geometry._rows(displacement))
            return along * geometry._inverse_radii.to(along)
        return geometry._rows(
            displacement if self._stretch is None else displacement * self._stretch.rsqrt()
        )

    def steepness(self, field: Tensor) -> Tensor:
        """For each copy, the dual of `measured`'s norm."""
        geometry = self.map
        if isinstance(geometry, Ellipsoid):
            return geometry.dual_norm(field)
        field = geometry._exact(geometry._tangent)(field)
        scaled = field if self._stretch is None else field * self._stretch.sqrt()
        return length(geometry._rows(scaled)).squeeze(-1)

    def nearby(self, point: Tensor, noise: Tensor, share: float = 1.0) -> Tensor:
        """A point of the set, `share` of the point's own size away along `noise`."""
        size = length(self.map._rows(point)).squeeze(-1)
        size = torch.where(size > 0, size, self.radius.clamp(max=1))
        unit = noise / math.sqrt(self.map._size(point))
        return self.retract(point + share * self.map._spread(size, point) * unit)

    def outline(self) -> str:
        parts = [f"{key} {tuple(f.shape)} in {f.geometry!r}" for key, f in self.named.items()]
        return ", ".join(parts) or f"shape {tuple(self.shape)} in {self.map!r}"

    def extents(self) -> Tensor:
        """For each entry, the length in which a move across a bounded set is about 1."""
        extents = torch.full_like(self.start, math.sqrt(self.width))
        if isinstance(self.map, Ellipsoid):
            return extents * self.map._radii.max().to(extents)
        return extents if self._stretch is None else extents * self._stretch.sqrt()

    def escaped(self, point: Tensor) -> bool:
        """Whether `point` has left for infinity, as far as float64 can tell."""
        return not self.bounded and bool(point.abs().max() > VAST * (1 + self.start.abs().max()))

    def swing(self, field: Tensor, sizes: Tensor) -> float:
        """How much a linear function changes over moves of these `sizes`, or across the set."""
        distance = float(torch.linalg.vector_norm(self.measured(sizes)))
        distance = min(distance, math.sqrt(self.width)) if self.bounded else distance
        return distance * float(torch.linalg.vector_norm(self.steepness(field)))

    def farthest(self, point: Tensor) -> float:
        """A bound on the squared distance from `point` to any point of a bounded set."""
        geometry = self.map
        if isinstance(geometry, Box):
            spans = torch.maximum(geometry._high.to(point) - point, point - geometry._low.to(point))
            return float(self.measured(spans).square().sum())
        if isinstance(geometry, EuclideanMap | Ellipsoid):
            return 2 * float(geometry._exact(geometry.width)(point).sum())
        return float((self.radius + length(geometry._rows(point)).squeeze(-1)).square().sum())

    def _fitted(self, given: ArrayLike, name: str, shape: torch.Size, model: str) -> Tensor:
        point = finite_tensor(given, name).to(self.start)
        if point.shape != shape:
            raise ValueError(
                f"{name} has shape {tuple(point.shape)}, but {model} has {tuple(shape)}; "
                "give a decision of that shape"
            )
        return point

    def _first_width(self) -> float:
        if not self.bounded:
            return float(self.measured(self.start).square().sum()) or 1.0
        geometry, start = self.map, self.start
        pattern = (
            torch.arange(start.numel(), device=start.device).reshape(self.shape).double().cos()
        )
        far = [geometry._exact(geometry.maximizer)(sign * pattern) for sign in (1, -1)]
        return float(self.measured(far[0] - far[1]).square().sum()) / 4 or 1.0
