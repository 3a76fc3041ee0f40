"""A term's scenarios: the set that `where=` cuts out, and each row's own part or copy of it."""

import dataclasses
import math
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco._modes import with_float64
from torch_oco.functions import Function, lifting, read
from torch_oco.functions.lifting import Region, Unliftable, magnitudes
from torch_oco.maps import Block, Box, EuclideanMap, Geometry, MirrorMap
from torch_oco.proofs.lifted import Worst
from torch_oco.search import boxed, nearest_in, with_inside, worst_in


class Conditions:
    """Convex functions of u that must be at most 0."""

    def __init__(self, functions: Sequence[Callable[[Tensor], Tensor]]) -> None:
        self.functions = list(functions)
        self._latest: tuple[int, Region] | None = None

    def region(self, geometry: Geometry, start: Tensor, name: str) -> Region | None:
        """The part of `geometry` that meets them. They are read afresh: their data may change."""
        if not self.functions:
            return None
        if not geometry.has_conic_form:
            raise TypeError(
                f"{name}: where= cannot cut {geometry!r}; use a set with a conic form (see "
                "MirrorMap.conic_form), or a Box with the rest written as conditions"
            )
        plain = Region.plain(geometry, start.shape)
        functions = [Function(h, f"{name}'s where[{i}]") for i, h in enumerate(self.functions)]
        conditions = _lifted(functions, plain, start)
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


def _lifted(functions: list[Function], region: Region, start: Tensor) -> lifting.Sparse:
    """The conditions as rows. One such as 1/u - 2 may be convex only where the others hold."""
    rows, ranges = [region.conditions], region.geometry.ranges(start)
    while functions:
        waiting = {}
        for function in functions:
            reading = read(function, [start], [ranges])
            try:
                if reading.curvature(0) not in ("constant", "affine", "convex"):
                    raise Unliftable("the rules of composition do not show it convex")
                rows.append(lifting.lift_condition(reading, region.side))
            except Unliftable as reason:
                waiting[function] = (
                    f"{function.name} cannot cut the set, since {reason}; write it as h(u) <= 0 "
                    "with sums, abs, maxima, norms, powers, exp and log"
                )
        if len(waiting) == len(functions):
            raise ValueError(waiting[functions[0]])
        conditions, functions = lifting.stacked(rows, region.side.columns), list(waiting)
        if functions:
            low, high = dataclasses.replace(region, conditions=conditions).limits
            ranges = region.tensor(low), region.tensor(high)
    return conditions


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


# The set of a term's scenarios, arranged so that each row has a part of its own.

# A set has no inside if its deepest point meets a condition by less than this share of its terms.
_FLAT = 1e-7
# A solver's worst case must be proved to this share of its terms, and usually is to the second.
_ACCURACY, _USUAL_ACCURACY = 1e-7, 1e-10


class Support(NamedTuple):
    """For each row, a worst `point`, the `value` reached there, and a `bound` on any point's."""

    point: Tensor
    value: Tensor
    bound: Tensor


def set_as_read(over: MirrorMap, cut: Region | None, start: Tensor) -> Block:
    """The set of the u that the user's function reads, which is shaped as `start`."""
    if cut is None:
        return Block(over, start, "u")
    columns = np.abs(cut.side.values(cut.inside))[: cut.conditions.shape[1]]
    flat = (-cut.excess(cut.inside) <= _FLAT * (magnitudes(cut.conditions) @ columns)).any()
    own, hull = CutSet(cut), Block(cut.geometry.map, start, "u")
    # Where there is no inside, the quick way in leads to one point alone.
    return Block(own, start, "u", hull=hull, retract=own.project if flat else own.retract)


class Scenarios:
    """For `rows` values of a function of a u in `over`, cut down to `cut` if that is given.

    Attributes:
        shared: Whether each row has a copy of the whole u. If not, row i has u[i].
        declared: The set of one u before the cut.
        plain: The set of all rows' scenarios before the cut, for points of this `shape`.
    """

    def __init__(
        self, over: MirrorMap, like: Tensor, cut: Region | None, rows: int, shared: bool, name: str
    ) -> None:
        # A set acts on a dimension, which a lone number lacks.
        like = like.reshape(1) if like.ndim == 0 else like
        geometry = cut.geometry if cut else Geometry(over)
        self._cut, self.declared, self._shape, self.rows = cut, geometry, like.shape, rows
        self.shared = rows > 1 and shared
        self.plain, self.shape = geometry, like.shape
        if rows > 1 and not shared:
            self._share_out(like, name)
        if self.shared:
            self.plain, self.shape = geometry.batched(like), torch.Size((rows, *like.shape))

    @property
    def costly(self) -> bool:
        return self.shared or self._cut is not None

    @cached_property
    def single(self) -> Region:
        """The set of the u that the user's function reads."""
        geometry, shape = (self.declared, self._shape) if self.shared else (self.plain, self.shape)
        rows = 1 if self.shared else self.rows
        if self._cut is None:
            return Region.plain(geometry, shape, rows)
        return dataclasses.replace(self._cut, geometry=geometry, shape=shape, rows=rows)

    @cached_property
    def region(self) -> Region:
        """The set of all rows' scenarios."""
        return self.single.repeated(self.rows) if self.shared else self.single

    @cached_property
    def geometry(self) -> Geometry:
        """`region` as a map."""
        return Geometry(CutSet(self.region)) if self._cut else self.plain

    def block(self, start: Tensor, name: str) -> Block:
        """The solvers' variable, from one `start` of the declared shape."""
        start = (
            start.reshape(self._shape).expand(self.shape)
            if self.shared
            else start.reshape(self.shape)
        )
        block = Block(self.plain.map, start, name)
        if isinstance(own := self.geometry.map, CutSet):
            block = own.block(block)
        # Each row's scenario takes its own steps, so its measure is one row's.
        block.width /= self.rows
        return block

    def as_read(self, start: Tensor) -> Block:
        return set_as_read(self.declared.map, self._cut, start)

    def support(self, slopes: Tensor, terms: float = math.inf) -> Support:
        """The most that each row of `slopes` gains. Only a cut set's is not found exactly.

        Raises:
            ValueError: If the value is not shown to be the worst case, beside its own terms and
                the function's other `terms`.
        """
        gains = slopes.detach().to(with_float64(slopes.device)).double()
        direction = gains.reshape(self.shape)
        point = self.geometry.maximizer(direction).reshape(gains.shape)
        bound = self.geometry.support(direction).reshape(self.rows, -1).sum(1)
        if self._cut is None and point.isfinite().all():
            return Support(point, bound, bound)
        value, bound = (gains * point).sum(1), bound.where(gains.any(1), 0.0)
        if not point.isfinite().all() or bound.isinf().any():
            raise ValueError("the function has no finite worst case here; bound its set")
        if (loose := bound - value > _ACCURACY * (self._terms(gains, point) + terms)).any():
            raise ValueError(
                "what the scenario adds to the function is known only to lie in "
                f"[{value[loose][0]:.10g}, {bound[loose][0]:.10g}]; leave the conditions of where= "
                "some slack, and write them in like units"
            )
        return Support(point, value, bound)

    def shortfall(self, slopes: Tensor) -> Tensor:
        """How far the support's `value` may lie below the true one, here and at like slopes."""
        if self._cut is None:
            return slopes.new_zeros(slopes.shape[:-1])
        point, value, bound = self.support(slopes)
        return (4 * (bound - value)).maximum(_USUAL_ACCURACY * self._terms(slopes, point))

    def _terms(self, slopes: Tensor, point: Tensor) -> Tensor:
        extent = max(float(point.abs().max()), float(abs(self.region.inside).max()))
        return extent * slopes.abs().sum(1)

    def _share_out(self, like: Tensor, name: str) -> None:
        rows = self.rows
        if like.shape == (rows,) and self.plain.is_box:
            # One number for each row: a box is the same set whichever way it is split.
            self.plain = Geometry(Box(*(end[:, None] for end in self.plain.ranges(like))))
            self.shape = torch.Size((rows, 1))
        elif like.shape[:1] != (rows,) or 0 in self.plain.dims(like):
            raise ValueError(
                f"{name} returned {rows} values for u of shape {tuple(like.shape)}; if they all "
                f"read this one u, pass shared=True; if each has a scenario of its own, give "
                f"shape=({rows}, k), with the set acting on k"
            )
        try:
            if self._cut:
                _ = self.single.condition_owners
        except Unliftable:
            # A condition ties the rows together, so each row faces the whole u.
            del self.single
            self.shared, self.plain = True, self.declared


class CutSet(EuclideanMap):
    """A region as a map. Its projection and support are conic programs, so they are slow."""

    def __init__(self, region: Region) -> None:
        super().__init__(dim=tuple(range(1, len(region.shape))) if region.rows > 1 else None)
        self._region = region
        self._latest: tuple[np.ndarray, Worst] | None = None

    def block(self, hull: Block) -> Block:
        """A variable in this set, from one in the set before the cut."""
        return Block(self, self.center(hull.start), hull.name, hull=hull, retract=self.retract)

    def project(self, point: Tensor) -> Tensor:
        return self._through(lambda entries: self._sound(nearest_in(self._region, entries)), point)

    def retract(self, point: Tensor) -> Tensor:
        """A point of the set near `point`, found quickly."""
        return self._through(lambda entries: self._sound(self._region.retract(entries)), point)

    def maximizer(self, direction: Tensor) -> Tensor:
        return self._through(lambda gains: self._worst(gains).scenario, direction)

    def support(self, direction: Tensor) -> Tensor:
        gains = _entries(direction)
        worst = self._worst(gains)
        reached = (gains * worst.scenario).reshape(self._region.rows, -1).sum(1)
        return self._per_copy(torch.from_numpy(reached + worst.regrets).to(direction))

    def center(self, like: Tensor) -> Tensor:
        return self._region.tensor(self._region.inside).to(like, copy=True)

    def contains(self, point: Tensor) -> Tensor:
        region = self._region
        broken = np.bincount(
            region.condition_owners, region.excess(_entries(point)) > 0, region.rows
        )
        plain = region.geometry.contains(point).reshape(region.rows, -1).all(1)
        return self._per_copy(plain & torch.from_numpy(broken == 0).to(plain))

    def width(self, start: Tensor) -> Tensor:
        low, high = (torch.from_numpy(end).to(start).view_as(start) for end in self._region.ranges)
        farthest = torch.maximum(high - start, start - low).nan_to_num(posinf=math.inf)
        return self._per_copy(farthest.square().reshape(self._region.rows, -1).sum(1) / 2)

    def __repr__(self) -> str:
        return f"{self._region.geometry!r} cut by {self._region.conditions.shape[0]} conditions"

    def _ranges(self, zeros: Tensor) -> tuple[Tensor, Tensor]:
        low, high = (torch.from_numpy(e).to(zeros).view_as(zeros) for e in self._region.limits)
        return low, high

    def _sound(self, entries: np.ndarray) -> np.ndarray:
        """The players' bounds trust each scenario to be in the set, so a doubtful one goes."""
        for point in (entries, self._region.inside):
            if self._region.holds(point):
                return point
        raise ValueError(
            "no point could be found that meets where= exactly, as the set has no inside; leave "
            "its conditions some slack, or choose a set such as Simplex() that has the equality"
        )

    def _worst(self, gains: np.ndarray) -> Worst:
        if self._latest is None or not np.array_equal(self._latest[0], gains):
            padded = np.r_[gains, np.zeros(self._region.side.columns - 1 - len(gains))]
            self._latest = gains.copy(), worst_in(self._region, padded, 0 * padded)
        return self._latest[1]

    def _through(self, change: Callable[[np.ndarray], np.ndarray], point: Tensor) -> Tensor:
        return torch.from_numpy(change(_entries(point)).copy()).to(point).view(point.shape)

    def _per_copy(self, per_row: Tensor) -> Tensor:
        return per_row if self._region.rows > 1 else per_row[0]


def _entries(point: Tensor) -> np.ndarray:
    return point.detach().double().cpu().reshape(-1).numpy()


# A function of one shared scenario, evaluated with a different scenario for each of its rows.

Rows = Callable[[Tensor, Tensor], Tensor]

# A batch of evaluations may return this many values.
_BATCH_ENTRIES = 1 << 16


class RowByRow:
    """Value i of `function(x, u[i])`, for each i.

    That takes one evaluation for each row. A function that is affine in u, which `steps` then
    gives a move for each entry of, takes one for each entry instead if those are fewer.
    """

    def __init__(self, function: Rows, center: Tensor, steps: Tensor | None) -> None:
        self._function, self._center, self._steps = function, center, steps

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        center, rows = self._center, len(u)
        u = u.reshape(rows, *center.shape)
        if self._steps is None or center.numel() >= rows:
            return on_each(partial(self._function, x), u, rows).diagonal()
        steps = self._steps.reshape(-1)
        moves = torch.cat([torch.zeros_like(steps)[None], steps.diag()]).view(-1, *center.shape)
        values = on_each(partial(self._function, x), center + moves, rows)
        shares = (u - center).reshape(rows, -1) / steps
        return values[0] + (shares * (values[1:] - values[0]).T).sum(1)


def on_each(function: Callable[[Tensor], Tensor], scenarios: Tensor, rows: int) -> Tensor:
    """The `rows` values of `function` in each of the `scenarios`."""

    def one(u: Tensor) -> Tensor:
        return function(u).reshape(-1)

    try:
        parts = scenarios.split(1 + _BATCH_ENTRIES // rows)
        return torch.cat([torch.vmap(one)(part) for part in parts])
    except (RuntimeError, TypeError, ValueError):
        # It may branch on its arguments, or write into a tensor of its own.
        return torch.stack([one(u) for u in scenarios])
