"""The lifted form: functions as rows over convex atoms, and sets cut by such rows.

The two are defined together, since a worst case over a set is itself an atom.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.functions._atoms import Atom, Identity, Vector
from torch_oco.functions.lifting._sparse import (
    MOST_NONZEROS,
    Indices,
    Sparse,
    Unliftable,
    from_entries,
    from_rows,
    magnitudes,
    row_of_entries,
    widened,
    with_values,
)
from torch_oco.maps import Geometry

# A solver meets a condition to about this share of its terms.
_RESIDUAL = 1e-9


@dataclass(eq=False)
class Group:
    """Atoms of one kind, whose values are the columns from `first` on.

    Attributes:
        atom: Their kind, or a region, over which each atom is one row's worst case. The arguments
            are then each row's constant term, and the coefficient of each of the region's columns.
        arguments: A row for each argument, over the columns before `first`.
        owners: For each argument, its atom.
    """

    atom: "Atom | Region"
    first: int
    count: int
    arguments: Sparse
    owners: Indices

    @property
    def place(self) -> slice:
        return slice(self.first, self.first + self.count)

    def table(self, per_argument: Vector) -> Vector:
        """A row for each atom. It does not suit a region."""
        return per_argument.reshape(self.count, -1)

    def at(self, columns: Vector) -> Vector:
        values: Vector = self.arguments @ columns[: self.first]
        return values

    def sizes(self, sizes: Vector) -> Vector:
        """The size of the terms in each argument, given that of each column."""
        found: Vector = magnitudes(self.arguments) @ sizes[: self.first]
        return found

    def summed(self, per_argument: Vector) -> Vector:
        return np.bincount(self.owners, per_argument, self.count).astype(np.float64, copy=False)


@dataclass(eq=False)
class Side:
    """Column 0 is the number 1, the next `size` are the variable's entries, and the rest are atoms.

    A function of the variable is a sparse row over these columns. It is convex if no curved atom
    has a negative coefficient.
    """

    size: int
    groups: list[Group] = field(default_factory=list)
    #: The columns of `Identity` atoms that are affine in the variable.
    affine: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    #: Whether some coefficient is a sum that was rounded. Rows that seem to cancel may then not.
    rounded: bool = False

    @property
    def columns(self) -> int:
        return self.groups[-1].place.stop if self.groups else 1 + self.size

    @property
    def entries(self) -> slice:
        return slice(1, 1 + self.size)

    def add(self, atom: "Atom | Region", count: int, arguments: Sparse, owners: Indices) -> Group:
        group = Group(atom, self.columns, count, widened(arguments, self.columns), owners)
        if isinstance(atom, Identity):
            straight = np.flatnonzero(~np.logical_or(*self.curvatures(arguments)))
            self.affine = np.r_[self.affine, group.first + straight]
        self.groups.append(group)
        return group

    @np.errstate(all="ignore")
    def values(
        self, point: Vector, worst: Callable[[Group, Vector], Vector] | None = None
    ) -> Vector:
        """All columns at `point`. `worst` gives a region's values from the columns before it."""
        columns = np.ones(self.columns)
        columns[self.entries] = point
        for group in self.groups:
            if isinstance(group.atom, Atom):
                columns[group.place] = group.atom.value(group.table(group.at(columns)))
            else:
                assert worst is not None
                columns[group.place] = worst(group, columns)
        return columns

    def curvatures(self, rows: Sparse) -> tuple[np.ndarray, np.ndarray]:
        """Which rows have a curved atom with a positive coefficient, and which with a negative."""
        atoms = rows.indices > self.size
        atoms[atoms] = ~np.isin(rows.indices[atoms], self.affine)
        where, values = row_of_entries(rows)[atoms], rows.data[atoms]
        convex, concave = np.zeros((2, rows.shape[0]), bool)
        convex[where[values > 0]] = concave[where[values < 0]] = True
        return convex, concave

    def spelled_out(self, rows: Sparse) -> Sparse:
        """Affine `rows` over 1 and the entries alone."""
        if np.logical_or(*self.curvatures(rows)).any():
            raise Unliftable("an equality holds a curved term")
        if self.reaches()[rows.indices].sum() > MOST_NONZEROS:
            raise Unliftable("it has too many coefficients")
        for group in reversed(self.groups):
            if isinstance(group.atom, Identity) and rows.shape[1] > group.first:
                own = widened(rows, group.place.stop)[:, group.place]
                rows = rows[:, : group.first] + own @ group.arguments
        return rows

    def reaches(self) -> Vector:
        """For each column of an `Identity`, a bound on how many others it stands for; else 1."""
        counts = np.ones(self.columns)
        for group in self.groups:
            if isinstance(group.atom, Identity):
                pattern = with_values(group.arguments, np.ones(group.arguments.nnz))
                counts[group.place] = (pattern @ counts[: group.first]).clip(max=group.first)
        return counts


@dataclass(frozen=True, eq=False)
class Region:
    """The points of `geometry` at which the `conditions`, rows over `side`, are at most 0.

    It is a product of `rows` parts, which share out the entries in order and in equal numbers.

    Attributes:
        inside: One of its points, as deep inside as is known.
    """

    geometry: Geometry
    shape: torch.Size
    side: Side
    conditions: Sparse
    inside: Vector
    rows: int = 1

    @classmethod
    def plain(cls, geometry: Geometry, shape: torch.Size, rows: int = 1) -> "Region":
        size = shape.numel()
        center = geometry.center(torch.zeros(shape, dtype=torch.float64, device="cpu"))
        none = from_rows(np.zeros(0), np.zeros(0, int), np.zeros(1, int), 1 + size)
        return cls(geometry, shape, Side(size), none, center.reshape(-1).numpy(), rows)

    @property
    def cut(self) -> bool:
        return bool(self.conditions.shape[0])

    @property
    def uniform(self) -> bool:
        """Whether its parts are known to be copies of one plain set."""
        plain = self.rows > 1 and self.shape[0] == self.rows and not (self.cut or self.side.groups)
        by_entry = self.geometry.is_box
        return (
            plain
            and self.geometry.is_built_in
            and all(
                setting.numel() == 1 or (by_entry and setting.ndim < len(self.shape))
                for setting in self.geometry.settings().values()
            )
        )

    def shortened(self, rows: int) -> "Region":
        """So many parts of a `uniform` region."""
        return Region.plain(self.geometry, torch.Size((rows, *self.shape[1:])), rows)

    @cached_property
    def owners(self) -> Indices:
        """For each column but the first, its part. Raises `Unliftable` if an atom reads two."""
        owners = np.zeros(self.side.columns, np.intp)
        owners[self.side.entries] = np.arange(self.side.size) // (self.side.size // self.rows)
        for group in self.side.groups:
            owners[group.place] = _owners(group.arguments, group.owners, group.count, owners)
        return owners[1:]

    @cached_property
    def condition_owners(self) -> Indices:
        count = self.conditions.shape[0]
        return _owners(self.conditions, np.arange(count), count, np.r_[0, self.owners])

    @cached_property
    def ranges(self) -> tuple[Vector, Vector]:
        low, high = self.geometry.ranges(self.tensor(self.inside))
        return low.reshape(-1).numpy(), high.reshape(-1).numpy()

    @property
    def limits(self) -> tuple[Vector, Vector]:
        """`ranges`, narrowed by the conditions that bound one entry."""
        low, high = (end.copy() for end in self.ranges)
        terms = self.conditions[:, 1:]
        terms.eliminate_zeros()
        lone = np.flatnonzero(np.diff(terms.indptr) == 1)
        lone = lone[terms.indices[terms.indptr[lone]] < self.side.size]
        entries, slopes = terms.indices[terms.indptr[lone]], terms.data[terms.indptr[lone]]
        ends = -self.conditions[:, :1].toarray()[lone, 0] / slopes
        ends += np.sign(slopes) * rounding(4) * np.abs(ends)
        np.maximum.at(low, entries[slopes < 0], ends[slopes < 0])
        np.minimum.at(high, entries[slopes > 0], ends[slopes > 0])
        return low, high

    def tensor(self, entries: Vector) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(entries)).view(self.shape)

    @np.errstate(all="ignore")
    def excess(self, entries: Vector) -> Vector:
        """Each condition's value, less the rounding that it may carry."""
        columns = self.side.values(entries)
        conditions = widened(self.conditions, len(columns))
        noise = rounding(np.diff(conditions.indptr)) * (magnitudes(conditions) @ np.abs(columns))
        excess: Vector = np.nan_to_num(conditions @ columns - noise, nan=math.inf)
        return excess

    def holds(self, entries: Vector) -> bool:
        """Whether a point of the plain set meets the conditions."""
        return not self.cut or bool((self.excess(entries) <= 0).all())

    @np.errstate(all="ignore")
    def retract(self, entries: Vector) -> Vector:
        """A point of the region near `entries`: projected, then drawn toward `inside`."""
        entries = self.geometry.project(self.tensor(entries)).reshape(-1).numpy()
        if not self.cut:
            return entries
        excess, depth = self.excess(entries), -self.excess(self.inside).clip(max=0)
        # Two conditions that make an equality have no depth, so a solver's residual stays.
        sizes = (
            magnitudes(self.conditions)
            @ np.abs(self.side.values(entries))[: self.conditions.shape[1]]
        )
        if not (broken := (excess > 0) & (excess + depth > _RESIDUAL * sizes)).any():
            return self._on_planes(entries, depth <= _RESIDUAL * sizes)
        # By convexity each condition is at most the same mixture of its values at the two ends.
        shares = np.zeros(self.rows)
        needed = 1 / (1 + depth[broken] / excess[broken]) * (1 + 1e-6) + rounding(64)
        np.maximum.at(shares, self.condition_owners[broken], needed.clip(max=1))
        share = shares[self.owners[: self.side.size]]
        return self._on_planes(
            (1 - share) * entries + share * self.inside, depth <= _RESIDUAL * sizes
        )

    def _on_planes(self, entries: Vector, flat: np.ndarray) -> Vector:
        """`entries`, with the residuals in the affine ones of the `flat` conditions solved away."""
        from scipy.sparse.linalg import lsqr

        flat = flat & ~self.side.curvatures(self.conditions)[0]
        if not (self.excess(entries)[flat] > 0).any():
            return entries
        rows, (low, high) = self.conditions[flat], self.ranges
        # Each entry moves in proportion to its slack, so that none is pushed out of its box.
        slack = np.minimum(np.minimum(entries - low, high - entries), np.abs(entries).max()) ** 0.5
        residuals = rows[:, : 1 + len(entries)] @ np.r_[1.0, entries]
        planes = rows[:, self.side.entries].multiply(slack)
        moved = entries - slack * lsqr(planes, residuals, atol=1e-14, btol=1e-14)[0]
        return self.geometry.project(self.tensor(moved)).reshape(-1).numpy()

    def slopes(self, entries: Vector) -> Vector:
        """The scenario `entries` as slopes on the arguments of a group over this region."""
        return np.concatenate([np.ones(self.rows), self.side.values(entries)[1:]])

    def scenario(self, slopes: Vector) -> Vector:
        """The inverse of `slopes`."""
        return slopes[self.rows : self.rows + self.side.size]

    def extended(self) -> "Region":
        """The same set, on a side to which atoms can be added without changing this one."""
        return dataclasses.replace(self, side=Side(self.side.size, list(self.side.groups)))

    def repeated(self, copies: int) -> "Region":
        """The product of so many copies of the whole region, each one part."""
        side = Side(copies * self.side.size)
        for group in self.side.groups:
            owners = (np.arange(copies)[:, None] * group.count + group.owners).ravel()
            side.add(group.atom, copies * group.count, self._tiled(group.arguments, copies), owners)
        geometry = self.geometry.batched(self.tensor(self.inside))
        conditions, shape = self._tiled(self.conditions, copies), torch.Size((copies, *self.shape))
        return Region(geometry, shape, side, conditions, np.tile(self.inside, copies), copies)

    def column_in_copy(self, columns: Indices, copy: Indices, copies: int) -> Indices:
        """Where `columns` of this region stand for each `copy` in `repeated(copies)`."""
        firsts = np.array([0, 1, *(group.first for group in self.side.groups)])
        counts = np.diff([*firsts, self.side.columns])
        run = firsts.searchsorted(columns, "right") - 1
        moved = 1 + (firsts[run] - 1) * copies + copy * counts[run] + columns - firsts[run]
        return np.where(columns > 0, moved, 0)

    def _tiled(self, matrix: Sparse, copies: int) -> Sparse:
        copy, (height, width) = np.arange(copies)[:, None], matrix.shape
        columns = self.column_in_copy(matrix.indices, copy, copies)
        shape = (copies * height, 1 + (width - 1) * copies)
        return from_entries(copy * height + row_of_entries(matrix), columns, matrix.data, shape)


@dataclass(frozen=True, eq=False)
class LiftedProblem:
    """Minimise row 0 over `region`, with the other rows at most 0, or equal to 0 where `equal`.

    Without an `objective`, row 0 is a constraint like the rest. Equalities hold no atoms.
    """

    region: Region
    rows: Sparse
    equal: np.ndarray
    objective: bool = True

    @property
    def side(self) -> Side:
        return self.region.side


def _owners(matrix: Sparse, readers: Indices, count: int, column_owners: Indices) -> Indices:
    """The part that each of `count` readers reads, row i of `matrix` being that of readers[i]."""
    varying = matrix.indices > 0
    who, what = readers[row_of_entries(matrix)[varying]], column_owners[matrix.indices[varying]]
    # A constant reads no part. In copies of a region it belongs to the copy that it stands in.
    owners: np.ndarray = np.arange(count) * (column_owners.max() + 1) // max(count, 1)
    owners[who] = what
    if (owners[who] != what).any():
        raise Unliftable("it ties the scenarios of several rows together")
    return owners
