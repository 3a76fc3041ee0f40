"""What every set and geometry offers, and the defaults that a user's own set inherits."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor
from torch_oco._pickles import Versioned
from torch_oco._precision import InFloat64, length, widen
from torch_oco.maps._conic import ConicForm

Dims = int | tuple[int, ...] | None
_Result = TypeVar("_Result")
_Map = TypeVar("_Map", bound="MirrorMap")

#: A set whose radius passes this is stepped through as if it had no bounds: people write 1e20
#: to mean infinity. Certificates still use the true set.
VAST = 1e15

_PROBES_AT_ONCE = 1 << 22


class MirrorMap(Versioned, ABC):
    """A closed convex set with a distance-generating function ω, 1-strongly convex in `norm`.

    A map acts on the dimensions `dim` of a tensor (`None` means all of them). The other
    dimensions index independent copies of the set, and every method that measures something
    returns one number per copy. Subclass `EuclideanMap` for a new set, and this class for a new
    geometry.
    """

    dim: Dims = -1
    # Whether the set is the box of its `_ranges`, or that box cut by a sum of 1.
    _is_box = _is_simplex = False
    # Whether a point stays in the set when any of its entries are moved to the centre's.
    _solid = False

    def __init__(self, *, dim: Dims = -1) -> None:
        self.dim = tuple(dim) if isinstance(dim, list) else dim

    @abstractmethod
    def project(self, point: Tensor) -> Tensor:
        """The nearest point of the set in the Euclidean norm."""

    @abstractmethod
    def support(self, direction: Tensor) -> Tensor:
        """The largest inner product of `direction` with a point of the set."""

    @abstractmethod
    def to_dual(self, point: Tensor) -> Tensor:
        """The gradient of ω at `point`."""

    @abstractmethod
    def from_dual(self, dual: Tensor) -> Tensor:
        """The point z of the set that maximises <dual, z> - ω(z)."""

    @abstractmethod
    def divergence(self, point: Tensor, start: Tensor) -> Tensor:
        """The Bregman distance V_start(point) = ω(point) - ω(start) - <∇ω(start), point-start>."""

    @abstractmethod
    def norm(self, displacement: Tensor) -> Tensor:
        """The norm in which ω is 1-strongly convex."""

    @abstractmethod
    def dual_norm(self, direction: Tensor) -> Tensor:
        """The dual of `norm`, in which gradients are measured."""

    @abstractmethod
    def width(self, start: Tensor) -> Tensor:
        """The largest `divergence` from `start` to a point of the set: the paper's Ω."""

    def prox(self, point: Tensor, direction: Tensor) -> Tensor:
        """The point z of the set that minimises <direction, z> + V_point(z)."""
        return self.from_dual(self.to_dual(widen(point)) - direction).to(point.dtype)

    def center(self, like: Tensor) -> Tensor:
        """The natural start, with the shape, dtype and device of `like`."""
        return self.from_dual(torch.zeros_like(like))

    def maximizer(self, direction: Tensor) -> Tensor:
        """The best reply to a linear function: a point at which `support(direction)` is attained.

        By default it is the gradient of `support`, or else the projection of a far point.
        """
        with torch.enable_grad():
            leaf = direction.detach().requires_grad_()
            value = self.support(leaf)
            if value.requires_grad:
                # The gradient of a support function is its maximiser, wherever it has one.
                (point,) = torch.autograd.grad(value.sum(), leaf)
                if self.contains(point).all():
                    return point
        point = self.center(direction)
        reach = self._spread(self._radius(direction).clamp(max=VAST), direction)
        size = self._spread(length(self._rows(direction)).squeeze(-1), direction)
        push = (reach * torch.nan_to_num(direction / size)).to(direction.dtype)
        for factor in (1e6, 1e4, 1e2):
            point = self.project(point + factor * push)
        return point

    def contains(self, point: Tensor) -> Tensor:
        """Whether each copy lies in the set, up to the rounding of its dtype."""
        finite = torch.isfinite(point)
        point = torch.where(finite, point, 0)
        size = self._sum(widen(point).abs()) + self._rounding_scale(point)
        distance = self._sum((widen(self.project(point)) - point).abs())
        return self._rows(finite).all(-1) & (distance <= tolerance(point) * size)

    def conic_form(self, form: ConicForm) -> None:
        """Add to `form` the constraints under which `form.point` lies in the set.

        Defining this lets conic solvers propose points. No proof reads it, so a mistake in it
        costs time or accuracy, and cannot make an interval false.
        """
        raise NotImplementedError(f"{type(self).__name__} has no conic form; define conic_form")

    def __repr__(self) -> str:
        settings = [f"{key}={_brief(value)}" for key, value in self._settings().items()]
        if self.dim != type(self).dim:
            settings.append(f"dim={self.dim}")
        return f"{type(self).__name__}({', '.join(settings)})"

    # What players and solvers ask of a map.

    def _settings(self) -> dict[str, Tensor]:
        """The data that define the set, by the constructor's names."""
        return {}

    def _check(self, like: Tensor) -> None:
        """Raise if this set does not fit tensors shaped as `like`."""
        copies = self._rows(like).shape[:-1]
        for name, value in self._settings().items():
            shape = copies if name in ("radius", "gamma", "floor") else like.shape
            if not expands(value.shape, shape):
                raise ValueError(
                    f"{type(self).__name__}'s {name} has shape {tuple(value.shape)}, which does "
                    f"not fit a point of shape {tuple(like.shape)}; give it shape {tuple(shape)} "
                    "or a single number"
                )

    def _enter(self, point: Tensor, name: str) -> Tensor:
        """Where a player that is handed `point` starts. Points of the set keep their bits."""
        inside = self.contains(point)
        if inside.all():
            return point
        return torch.where(self._spread(inside, point), point, self.project(point))

    def _start_dual(self, point: Tensor) -> Tensor:
        """The float64 dual point from which a player at `point` proceeds."""
        return self.to_dual(point.double())

    def _settle(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        """`from_dual(dual)` and the gradient of ω there."""
        point = self.from_dual(dual)
        return point, self.to_dual(point)

    def _tangent(self, direction: Tensor) -> Tensor:
        """`direction` less a part that no move within the set can feel."""
        return direction

    def _radius(self, like: Tensor) -> Tensor:
        """A float64 bound on the Euclidean norm of the set's points."""
        low, high = self._bounding_box(like)
        return torch.maximum(-low, high).square().sum(-1).sqrt()

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's least and greatest value over the set, or an interval around those."""
        low, high = self._bounding_box(zeros)
        return self._unrows(low, zeros), self._unrows(high, zeros)

    def _slack(self, point: Tensor) -> Tensor:
        """The half-widths of a box around `point` that lies in the set, but for a simplex's sum."""
        return torch.zeros_like(point)

    def _defines(self, name: str) -> bool:
        """Whether a subclass gives `name`, and no user's class below that one changes the set."""
        for cls in type(self).__mro__:
            if name in vars(cls):
                return cls is not MirrorMap
            if not _is_ours(cls) and {"project", "support"} & vars(cls).keys():
                break
        return False

    def _rounding_scale(self, like: Tensor) -> Tensor | float:
        """The size of the numbers that a projection adds to the point's own."""
        return 0.0

    def _exact(self, method: Callable[..., _Result]) -> Callable[..., _Result]:
        """`method` for float64 arguments, even if a user's set holds float32 data."""
        return method if _is_ours(type(self)) else InFloat64(method)

    def _bounding_box(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The smallest box around the set, in rows, from `support` along each axis."""
        rows = self._rows(like).double()
        size = rows.shape[-1]
        cache: dict[Any, tuple[Tensor, Tensor]] = self.__dict__.setdefault("_bounding_boxes", {})
        key = (like.shape, like.device)
        if key not in cache:
            support = self._exact(self.support)
            # One copy acted on along its last dimension: the axes can be asked as a batch.
            batch = max(1, _PROBES_AT_ONCE // size) if like.ndim == 1 and self.dim == -1 else 0
            ends = []
            for sign in (-1.0, 1.0):
                values = []
                for first in range(0, size, batch or 1):
                    index = torch.arange(first, min(size, first + (batch or 1)), device=rows.device)
                    axes = sign * (index[:, None] == torch.arange(size, device=rows.device))
                    if batch:
                        values.append(support(axes.double()))
                    else:
                        axis = self._unrows(axes[0].double().expand_as(rows), like)
                        values.append(support(axis)[..., None])
                ends.append(sign * torch.cat(values, -1))
            cache[key] = (ends[0], ends[1])
        return cache[key]

    # Layout: "rows" have the copies in front and the set's dimensions flattened into the last.

    def _dims(self, like: Tensor) -> tuple[int, ...]:
        if self.dim is None or (like.ndim == 0 and self.dim in (-1, 0)):
            return tuple(range(like.ndim))
        dims = (self.dim,) if isinstance(self.dim, int) else self.dim
        valid = {d % like.ndim for d in dims if -like.ndim <= d < like.ndim}
        if not dims or len(valid) < len(dims):
            raise ValueError(
                f"{type(self).__name__} acts on dim={self.dim}, which a tensor of shape "
                f"{tuple(like.shape)} does not have; reshape the tensor or choose another dim"
            )
        return tuple(d % like.ndim for d in dims)

    def _size(self, like: Tensor) -> int:
        return math.prod(like.shape[d] for d in self._dims(like))

    def _rows(self, tensor: Tensor) -> Tensor:
        if self.dim == -1 and tensor.ndim:
            return tensor
        dims = self._dims(tensor)
        moved = tensor.movedim(dims, tuple(range(-len(dims), 0)))
        return moved.reshape(*moved.shape[: tensor.ndim - len(dims)], self._size(tensor))

    def _unrows(self, rows: Tensor, like: Tensor) -> Tensor:
        if self.dim == -1 and like.ndim:
            return rows
        dims = self._dims(like)
        shaped = rows.reshape((*rows.shape[:-1], *(like.shape[d] for d in dims)))
        return shaped.movedim(tuple(range(-len(dims), 0)), dims)

    def _wide_rows(self, tensor: Tensor) -> Tensor:
        return self._rows(widen(tensor))

    def _as_point(self, rows: Tensor, like: Tensor) -> Tensor:
        return narrowed(self._unrows(rows, like), like)

    def _sum(self, tensor: Tensor) -> Tensor:
        return self._rows(tensor).sum(-1)

    def _spread(self, per_copy: Tensor, like: Tensor) -> Tensor:
        """One number per copy, shaped to broadcast against `like`."""
        if per_copy.ndim == 0:
            return per_copy
        dims = self._dims(like)
        return per_copy.reshape([1 if d in dims else n for d, n in enumerate(like.shape)])

    def _filled(self, value: Tensor | float, like: Tensor) -> Tensor:
        """`value` in float64, once for each copy."""
        value = torch.as_tensor(value, dtype=torch.float64, device=like.device)
        return value.expand(self._rows(like).shape[:-1])


class EuclideanMap(MirrorMap):
    """A set with the geometry ω = ½‖x‖². A subclass needs only `project` and `support`.

    Both act on the last dimension and treat the others as a batch. `support` must never be too
    small, since every certificate rests on it.

    >>> class Ray(EuclideanMap):  # the multiples 0..1 of the all-ones vector
    ...     def project(self, point):
    ...         return point.mean(-1, keepdim=True).clamp(0, 1).expand_as(point)
    ...     def support(self, direction):
    ...         return direction.sum(-1).clamp(min=0)
    >>> Ray().prox(torch.zeros(2), torch.tensor([-1.0, 0.0]))
    tensor([0.5000, 0.5000])
    """

    def to_dual(self, point: Tensor) -> Tensor:
        return point

    def from_dual(self, dual: Tensor) -> Tensor:
        return self.project(dual)

    def prox(self, point: Tensor, direction: Tensor) -> Tensor:
        return self.project(point - direction)

    def divergence(self, point: Tensor, start: Tensor) -> Tensor:
        return 0.5 * self._sum((point - start).square())

    def norm(self, displacement: Tensor) -> Tensor:
        return narrowed(length(self._wide_rows(displacement)).squeeze(-1), displacement)

    def dual_norm(self, direction: Tensor) -> Tensor:
        return self.norm(direction)

    def width(self, start: Tensor) -> Tensor:
        """The largest ½‖z - start‖² over the set. By default, over a box around the set."""
        low, high = self._bounding_box(start)
        rows = self._wide_rows(start)
        return narrowed(0.5 * torch.maximum(high - rows, rows - low).square().sum(-1), start)

    def _radius(self, like: Tensor) -> Tensor:
        origin = torch.zeros_like(like, dtype=torch.float64)
        return (2 * self._exact(self.width)(origin)).sqrt()


class Polytope(EuclideanMap):
    """A polytope whose `maximizer` returns vertices, all of the same Euclidean norm."""

    def support(self, direction: Tensor) -> Tensor:
        wide = widen(direction)
        return narrowed(self._sum(wide * self.maximizer(wide)), direction)

    def width(self, start: Tensor) -> Tensor:
        wide = widen(start)
        return narrowed(self.divergence(self.maximizer(-wide), wide), start)


def needs_float64(cls: type[_Map]) -> type[_Map]:
    """Have a map's public methods work on the CPU for tensors on a device with no float64."""

    def through_cpu(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
        @functools.wraps(method)
        def call(self: MirrorMap, *tensors: Tensor, **named: Tensor) -> Tensor:
            first = next(iter(tensors or named.values()), None)
            if first is None or not first.is_mps:
                return method(self, *tensors, **named)
            moved = {name: tensor.cpu() for name, tensor in named.items()}
            return method(self, *(tensor.cpu() for tensor in tensors), **moved).to(first.device)

        return call

    for name in (*MirrorMap.__abstractmethods__, "prox", "center", "maximizer", "contains"):
        setattr(cls, name, through_cpu(getattr(cls, name)))
    return cls


def size_of(value: ArrayLike, owner: str, name: str) -> Tensor:
    """A radius or a budget, as a float64 tensor that is not negative."""
    size = finite_tensor(value, f"{owner}'s {name}")
    if (size < 0).any():
        raise ValueError(f"{owner} is empty: its {name} is {size.min().item():g}; give {name} >= 0")
    return size


def narrowed(result: Tensor, like: Tensor) -> Tensor:
    """`result` in the dtype of `like`, or in the default dtype if `like` holds integers."""
    return result.to(like.dtype if like.is_floating_point() else torch.get_default_dtype())


def tolerance(like: Tensor) -> float:
    """The relative distance from a set that `contains` puts down to rounding."""
    if like.dtype in (torch.float16, torch.bfloat16):
        return 2 * torch.finfo(like.dtype).eps
    return 2e-6 if like.dtype == torch.float32 else 1e-10


def expands(shape: torch.Size, target: torch.Size) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(a in (1, b) for a, b in pairs)


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "torch_oco"


def _brief(value: Tensor) -> str:
    return f"{value.item():g}" if value.ndim == 0 else f"<{'x'.join(map(str, value.shape))}>"
