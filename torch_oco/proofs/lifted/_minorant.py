"""An affine function below lifted rows, from one slope for each argument of each atom.

Any slopes will do. Each is first moved to where its atom's conjugate is finite, so the result is a
minorant whatever proposed them, at kinks and on the edges of sets too.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_oco._precision import rounding
from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, Side, Sparse, Unliftable, Vector


class Combined(NamedTuple):
    """The minorant of a weighted sum of rows, over the columns of a side.

    Attributes:
        totals: The constant, the slope in each entry, and the weight that each atom received.
        sizes: The size of the terms summed into each total.
        errors: Bounds on the rounding in the totals.
    """

    totals: Vector
    sizes: Vector
    errors: Vector


class Minorant:
    """Each atom's column is at least `step` @ columns.

    Attributes:
        slopes: For each group, the slopes that were used.
        sound: False if a scenario could not be brought within its conditions.
        depth: The most atoms that are nested in one another.
    """

    def __init__(self, side: Side, proposed: Sequence[Vector]) -> None:
        self.side, width = side, side.columns
        self.slopes = [_allowed(side, *pair) for pair in zip(side.groups, proposed, strict=True)]
        self.sound = all(
            isinstance(group.atom, Atom) or group.atom.holds(group.atom.scenario(slopes))
            for group, slopes in zip(side.groups, self.slopes, strict=True)
        )
        steps = [lifting.from_entries([], [], [], (1 + side.size, width))]
        sizes, levels = list(steps), np.zeros(width, int)
        self._terms = np.zeros(width)
        for group, slopes in zip(side.groups, self.slopes, strict=True):
            shape = (group.count, len(slopes))
            mix = lifting.from_entries(group.owners, np.arange(len(slopes)), slopes, shape)
            step = mix @ group.arguments
            size = lifting.magnitudes(mix) @ lifting.magnitudes(group.arguments)
            if isinstance(group.atom, Atom) and not group.atom.kinked:
                shares, first = (
                    group.atom.conjugate(group.table(slopes)),
                    np.zeros(group.count, int),
                )
                terms = np.abs(shares).sum(1) + group.summed(np.abs(slopes))
                step = step - lifting.picking(first, group.first, shares.sum(1))
                size = size + lifting.picking(first, group.first, terms)
            steps.append(step)
            sizes.append(size)
            levels[group.place] = 1 + levels[group.arguments.indices].max(initial=0)
            self._terms += np.bincount(group.arguments.indices, minlength=width)
        self.step, self.step_sizes = lifting.stacked(steps, width), lifting.stacked(sizes, width)
        self.depth = int(levels.max())
        if side.curvatures(self.step)[1].any():
            raise Unliftable("an atom enters another with the wrong sign")

    def combine(self, rows: Sparse, weights: Vector) -> Combined:
        """Replace each atom by its minorant, which is sound as every atom's weight is ≥ 0."""
        if self.side.curvatures(lifting.scaled_rows(rows, weights))[1].any():
            raise Unliftable("an atom enters a row with the wrong sign")
        totals = passed = weights @ rows
        sizes = passed_sizes = np.abs(weights) @ lifting.magnitudes(rows)
        for _ in range(self.depth):
            passed, passed_sizes = passed @ self.step, passed_sizes @ self.step_sizes
            totals, sizes = totals + passed, sizes + passed_sizes
        return Combined(totals, sizes, self.noise(rows) * sizes)

    def noise(self, rows: Sparse) -> Vector:
        """The relative rounding in each column's total: that of its own sum and of the weights."""
        terms = self._terms + np.bincount(rows.indices, minlength=len(self._terms))
        noise: Vector = rounding(terms)
        return noise + self.depth * float(noise[1 + self.side.size :].max(initial=0))

    @cached_property
    def expansion(self) -> tuple[Sparse, Sparse]:
        """Each column's minorant as a row over 1 and the entries, and the size of its terms."""
        own = np.arange(1 + self.side.size)
        start = lifting.from_entries(own, own, 1.0, (self.side.columns, len(own)))
        lines = sizes = start
        for _ in range(self.depth):
            lines, sizes = start + self.step @ lines, start + self.step_sizes @ sizes
        return lines, sizes


def _allowed(side: Side, group: Group, slopes: Vector) -> Vector:
    slopes, atom = np.nan_to_num(slopes, posinf=1e150, neginf=-1e150), group.atom
    if not isinstance(atom, Atom):
        return atom.slopes(atom.retract(atom.scenario(slopes)))
    # A convex argument may be replaced by its own minorant only under a slope of at least 0.
    convex, concave = side.curvatures(group.arguments)
    slopes = np.where((convex & (slopes < 0)) | (concave & (slopes > 0)), 0.0, slopes)
    return atom.allowed(group.table(slopes)).ravel()
