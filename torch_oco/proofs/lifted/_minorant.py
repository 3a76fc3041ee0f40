"""An affine function below lifted rows, from one slope for each argument of each atom.

Any slopes will do. Each is first moved to where its atom's conjugate is finite, so the result is a
minorant whatever proposed them, at kinks and on the edges of sets too. `Moves` says how far those
slopes, or a point, can move and stay valid.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_oco._precision import rounding
from torch_oco.functions import lifting
from torch_oco.functions.lifting import (
    Atom,
    Group,
    Indices,
    Region,
    Side,
    Sparse,
    Unliftable,
    Vector,
)
from torch_oco.maps import (
    factors_of,
)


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


class Moves(NamedTuple):
    """Each row of `directions` may be added up to ±`slack` times, all of them at once."""

    directions: Sparse
    slack: Vector


def moves_in(region: Region, point: Vector) -> Moves:
    """Moves of the entries of `point` that keep it in the region. Some sets offer none."""
    slack, totals = np.zeros_like(point), np.full(len(point), -1)
    for factor in factors_of(region.geometry, region.shape):
        part, geometry = factor.of(region.tensor(point)), factor.geometry
        slack[factor.place] = geometry.slack(part).reshape(-1).numpy()
        if geometry.is_simplex:
            totals[factor.place] = factor.place.start + geometry.copy_of_entries(part)
    moves = _balanced(slack.clip(0, 1 + np.abs(point)), totals)
    if not region.cut:
        return moves
    conditions = lifting.widened(region.conditions, region.side.columns)
    spans = lifting.magnitudes(moves.directions).T @ moves.slack
    rises = lifting.magnitudes(conditions)[:, region.side.entries] @ spans
    spare = -(conditions @ region.side.values(point)).clip(max=0) / 2
    shares = np.where(region.side.curvatures(conditions)[0], 0.0, spare / rises.clip(min=1e-300))
    share = np.ones(region.rows)
    np.minimum.at(share, region.condition_owners, shares)
    return Moves(moves.directions, moves.slack * share[region.owners[: len(point)]])


def slope_moves(side: Side, group: Group, slopes: Vector) -> Moves:
    """Moves of one group's slopes that keep them allowed."""
    atom, curved = group.atom, np.logical_or(*side.curvatures(group.arguments))
    if isinstance(atom, Atom):
        slack = atom.slack(group.table(slopes)).ravel() / 2
        # The slope on a curved argument must keep its sign.
        slack = np.where(curved, np.minimum(slack, np.abs(slopes) / 2), slack)
        return _balanced(slack, group.owners if atom.balanced else np.full(len(slack), -1))
    own = moves_in(atom, atom.scenario(slopes))
    entries = np.arange(atom.side.size)
    directions = own.directions @ lifting.picking(atom.rows + entries, len(slopes))
    # A scenario moves the slopes in a straight line only while nothing is curved in it.
    bent = curved[atom.rows :].any() or group.arguments[atom.rows + len(entries) :].nnz
    return Moves(directions, own.slack * (not bent))


def _balanced(slack: Vector, totals: Indices) -> Moves:
    """Entries with one number in `totals` keep their sum: that with most slack makes up."""
    index, tied = np.arange(len(slack)), np.flatnonzero(totals >= 0)
    order = tied[np.argsort(slack[tied])]
    pivot_of = np.zeros(totals.max() + 2, np.intp)
    pivot_of[totals[order]] = order
    pivots = pivot_of[totals[tied]]
    sharers = np.bincount(totals[tied], slack[tied] > 1e-6 * slack[pivots])[totals[tied]] + 1
    slack = slack.copy()
    slack[tied] = (
        np.where(tied == pivots, 0.0, np.minimum(slack[tied], slack[pivots] / sharers)) / 2
    )
    signs = np.r_[np.ones(len(index)), -np.ones(len(tied))]
    shape = (len(slack), len(slack))
    return Moves(
        lifting.from_entries(np.r_[index, tied], np.r_[index, pivots], signs, shape), slack
    )
