"""The lifted form of functions of one variable: linear in the variable and in convex atoms."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from torch_oco.functions.lifting._atoms import Atom
from torch_oco.functions.lifting._sparse import (
    Indices,
    Sparse,
    Vector,
    magnitudes,
    row_of_entries,
    widened,
)

if TYPE_CHECKING:
    from torch_oco.functions.lifting._region import Region


class Unliftable(Exception):
    """The function has no lifted form. It is then solved as a black box."""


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

    A function of the variable is a sparse row over these columns. It is convex if no atom has a
    negative coefficient.
    """

    size: int
    groups: list[Group] = field(default_factory=list)

    @property
    def columns(self) -> int:
        return self.groups[-1].place.stop if self.groups else 1 + self.size

    @property
    def entries(self) -> slice:
        return slice(1, 1 + self.size)

    def add(self, atom: "Atom | Region", count: int, arguments: Sparse, owners: Indices) -> Group:
        group = Group(atom, self.columns, count, widened(arguments, self.columns), owners)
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
        """Which of these rows have an atom with a positive coefficient, and which a negative."""
        atoms = rows.indices > self.size
        where, values = row_of_entries(rows)[atoms], rows.data[atoms]
        convex, concave = np.zeros((2, rows.shape[0]), bool)
        convex[where[values > 0]] = concave[where[values < 0]] = True
        return convex, concave
