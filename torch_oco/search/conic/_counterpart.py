"""A lifted problem as one conic program, and a solver's answer in the problem's own terms.

Each set is stated as its map describes it, each atom as its epigraph, and each worst case as the
dual of its region's program. Squares of single entries in the objective become a quadratic cost.
"""

import dataclasses
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, Indices, LiftedProblem, Region, Vector, atoms
from torch_oco.maps import Description, factors_of
from torch_oco.search.conic._program import Answer, Builder, Program, Term

# An atom with less than this share of the largest weight says nothing about its slopes.
_WEIGHTLESS = 1e-30


class Multipliers(NamedTuple):
    """A weight for each row, and for each group its atoms' weights and its slopes."""

    weights: Vector
    atom_weights: list[Vector]
    slopes: list[Vector]

    def plus(self, other: "Multipliers", share: float, groups: list[Group]) -> "Multipliers":
        atom_weights, slopes = [], []
        for index, group in enumerate(groups):
            ours, theirs = self.atom_weights[index], share * other.atom_weights[index]
            atom_weights.append(ours + theirs)
            mix = (theirs / atom_weights[-1].clip(min=1e-300))[group.owners]
            slopes.append((1 - mix) * self.slopes[index] + mix * other.slopes[index])
        return Multipliers(self.weights + share * other.weights, atom_weights, slopes)


class Counterpart:
    """The robust counterpart: each atom is replaced by its epigraph, each worst case by its dual.

    With `units`, the program seeks the least t for which every constraint is at most t·units
    instead, down to a `depth` below 0.
    """

    def __init__(
        self, problem: LiftedProblem, hint: Vector, units: Vector | None = None, depth: float = 1.0
    ) -> None:
        self._problem, self._hint = problem, hint
        self._squares = _squares_in_cost(problem) if units is None else {}
        self._builder, self._arguments, _ = state_region(problem.region, hint, None, self._squares)
        builder, equal = self._builder, problem.equal
        self._rows = rows = builder.define(problem.rows)
        self._limits = limits = ~equal & (np.arange(len(rows)) >= problem.objective)
        self._optimising = units is None
        if units is None:
            self._place = builder.add("orthant", int(limits.sum()), (rows[limits], -1.0))
            builder.add("zero", int(equal.sum()), (rows[equal], -1.0))
            self.program = self._with_squares(builder.program(rows[0], 1.0))
            return
        level = builder.variables(1, -depth)
        for chosen, sign in ((limits | equal, -1.0), (equal, 1.0)):
            builder.add("orthant", int(chosen.sum()), (rows[chosen], sign), (level, units[chosen]))
        self.program = builder.program(level, 1.0)

    def perturbed(self, margins: Vector, tilt: Vector) -> Program:
        """The program with its inequalities tightened by `margins`, and its cost tilted."""
        program = self.program
        offset, cost = program.offset.copy(), program.cost.copy()
        if self._optimising:
            offset[program.equalities :][self._place] -= margins[self._limits]
        cost[: len(tilt)] += tilt
        return dataclasses.replace(program, offset=offset, cost=cost)

    def point(self, answer: Answer) -> Vector:
        return answer.point[: self._problem.side.size]

    def multipliers(self, answer: Answer) -> Multipliers:
        prices, side = self._builder.prices(answer.duals), self._problem.side
        weights, atom_weights, slopes = -prices[self._rows], [], []
        weights[: self._problem.objective] = self._optimising
        columns = np.r_[1.0, answer.point[: side.columns - 1]]
        received = weights @ lifting.widened(self._problem.rows, side.columns)
        for group, arguments in zip(side.groups, self._arguments, strict=True):
            received[: group.first] -= prices[arguments] @ group.arguments
        for group, arguments in zip(side.groups, self._arguments, strict=True):
            atom, weight = group.atom, prices[group.place].clip(min=0)
            if isinstance(atom, Atom) and atom.steep_at_zero:
                # At 0 a tiny weight meets a huge slope. Their product is right only if the weight
                # is the one that the proof will give the atom, and not the solver's own.
                weight = received[group.place].clip(min=0)
            if isinstance(atom, Atom):
                usual = atom.slope(group.table(group.at(columns))).ravel()
            else:
                usual = atom.slopes(atom.inside)
            spread = weight[group.owners]
            known = spread > _WEIGHTLESS * weight.max()
            slopes.append(np.where(known, -prices[arguments] / spread.clip(min=1e-300), usual))
            atom_weights.append(self._squares.get(group, weight))
        return Multipliers(weights, atom_weights, slopes)

    def on_bounds(self, answer: Answer) -> Vector:
        """The point, with each entry that an interior point left beside a bound put on it."""
        program, size = self.program, self._problem.side.size
        reduced = (program.cost - answer.duals @ program.matrix)[:size]
        point, low, high = self.point(answer), program.low[:size], program.high[:size]
        if np.isinf(low).all() and np.isinf(high).all():
            return point
        sizes = lifting.magnitudes(program.matrix)
        terms = (np.abs(program.cost) + np.abs(answer.duals) @ sizes)[:size]
        nearest = np.where(reduced > 0, low, high)
        close = np.abs(point - nearest) <= 1e-7 * np.abs(point).max()
        return np.where(close & (np.abs(reduced) > 1e-6 * terms), nearest, point)

    def _with_squares(self, program: Program) -> Program:
        if not self._squares:
            return program
        curvature = np.zeros(1 + len(program.cost))
        for group, weights in self._squares.items():
            terms = group.arguments
            np.add.at(curvature, terms.indices, 2 * weights * terms.data**2)
        return dataclasses.replace(program, curvature=curvature[1:])


def _squares_in_cost(problem: LiftedProblem) -> dict[Group, Vector]:
    """The weights of the squares of single columns that only the objective reads.

    As the program's curvature they are solved more exactly than as cones, and in any units.
    """
    side, read = problem.side, np.zeros(problem.side.columns, bool)
    for matrix in (problem.rows[1:], *(group.arguments for group in side.groups)):
        read[matrix.indices] = True
    weights = lifting.widened(problem.rows[:1], side.columns).toarray()[0]
    return {
        group: weights[group.place]
        for group in side.groups
        if isinstance(group.atom, atoms.Power)
        and group.atom.p == 2
        and not read[group.place].any()
        and (np.diff(group.arguments.indptr) == 1).all()
        and group.arguments.indices.all()
    }


class Stated(NamedTuple):
    """A region as a program's rows: the columns that stand for its arguments and conditions."""

    builder: Builder
    arguments: list[Indices]
    conditions: Indices


def state_region(
    region: Region, hint: Vector, idle: np.ndarray | None = None, omitted: Collection[Group] = ()
) -> Stated:
    """Rows for the set, the atoms and the conditions. `hint` gives the columns' usual sizes.

    The `omitted` groups get no rows, and their columns are 0.
    """
    builder, arguments = Builder(region.side.columns - 1), []
    for geometry, shape, place in factors_of(region.geometry, region.shape):
        described = geometry.described(shape, None if idle is None else idle[place])
        _state_set(builder, described, 1 + place.start)
    for group in region.side.groups:
        arguments.append(builder.define(group.arguments))
        if group in omitted:
            builder.low[group.place] = builder.high[group.place] = 0
        elif isinstance(group.atom, Atom):
            usual = float(np.sqrt(np.square(group.at(hint)).mean()))
            _epigraph(
                builder, group, group.atom, arguments[-1], usual if 0 < usual < math.inf else 1
            )
        else:
            _worst_case(builder, group, group.atom, arguments[-1])
    conditions = builder.define(region.conditions)
    builder.add("orthant", len(conditions), (conditions, -1.0))
    return Stated(builder, arguments, conditions)


def _state_set(builder: Builder, described: Description, first: int) -> None:
    """Rows for a map's own description, whose point is the columns from `first` on.

    Cones with no variable, rows of zeros within a norm and unused variables are left out.
    """
    entries, low, high, constraints = described
    used = np.zeros(low.shape, bool)
    for _, rows, _ in constraints:
        live = rows.weights != 0
        used[live.nonzero()[0], rows.columns[live]] = True
    used[:, : entries.shape[1]] = False
    columns = np.zeros(low.shape, np.intp)
    columns[used] = builder.variables(int(used.sum()), low[used], high[used])
    columns[:, : entries.shape[1]] = own = first + entries
    builder.low[own], builder.high[own] = (ends[:, : entries.shape[1]] for ends in (low, high))
    for cone, rows, power in constraints:
        live = rows.weights != 0
        kept = np.broadcast_to(live.any((2, 3))[..., None], rows.shape).copy()
        if cone == "second_order":
            kept[..., 1:] &= (live.any(3) | (rows.constant != 0))[..., 1:]
        places = (kept.cumsum() - 1).reshape(kept.shape)
        copy, *rest, _ = live.nonzero()
        terms = columns[copy, rows.columns[live]], rows.weights[live], places[(copy, *rest)]
        sizes = kept.sum(2)
        builder.cones(cone, sizes[sizes > 0], terms, (0, rows.constant[kept]), power=power)


def _epigraph(builder: Builder, group: Group, atom: Atom, a: Indices, usual: float) -> None:
    """A cone is well conditioned where its rows are alike, so powers are measured in `usual`."""
    count, owners = group.count, group.owners
    t, one = np.arange(group.first, group.place.stop), [(0, 1.0)]
    if isinstance(atom, atoms.Identity):
        builder.equate(t, a)
    elif isinstance(atom, atoms.Abs):
        for sign in (1.0, -1.0):
            builder.add("orthant", count, (t, 1.0), (a, sign))
    elif isinstance(atom, atoms.TopSum) and atom.k == 1:
        builder.add("orthant", len(a), (t[owners], 1.0), (a, -1.0))
    elif isinstance(atom, atoms.TopSum):
        level, excess = builder.variables(count), builder.variables(len(a), 0.0)
        builder.add("orthant", len(a), (excess, 1.0), (level[owners], 1.0), (a, -1.0))
        builder.add("orthant", count, (t, 1.0), (level, -atom.k), (excess, -1.0, owners))
    elif isinstance(atom, atoms.Norm) and atom.p == 2:
        builder.norms(count, owners, [(t, 1.0)], [(a, 1.0)])
    elif isinstance(atom, atoms.Norm):
        # Each |a|^p is at most its share times t^(p-1), and the shares add up to t.
        parts = builder.variables(len(a))
        builder.triples(
            "power", len(a), [(parts, 1.0)], [(t[owners], 1.0)], [(a, 1.0)], power=1 / atom.p
        )
        builder.add("orthant", count, (t, 1.0), (parts, -1.0, owners))
    elif isinstance(atom, atoms.Exp):
        builder.triples("exponential", count, [(a, 1.0)], [*one], [(t, 1.0)])
    elif isinstance(atom, atoms.NegativeLog):
        builder.triples("exponential", count, [(t, -1.0)], [*one], [(a, 1.0)])
    elif isinstance(atom, atoms.XLogX):
        builder.triples("exponential", count, [(t, -1.0)], [(a, 1.0)], [*one])
    elif isinstance(atom, atoms.Softplus | atoms.LogSumExp):
        # Σ exp(a - t) ≤ 1. Softplus has a second argument, which is 0.
        pieces = [1.0, 0.0] if isinstance(atom, atoms.Softplus) else [1.0]
        shares = builder.variables(len(pieces) * len(a)).reshape(len(pieces), -1)
        for piece, share in zip(pieces, shares, strict=True):
            builder.triples(
                "exponential", len(a), [(a, piece), (t[owners], -1.0)], [*one], [(share, 1.0)]
            )
        builder.add("orthant", count, (0, 1.0), (shares, -1.0, owners))
    elif isinstance(atom, atoms.Huber):
        inner, outer = builder.variables(count), builder.variables(count)
        for sign in (1.0, -1.0):
            builder.add("orthant", count, (outer, 1.0), (a, sign), (inner, -sign))
        _above_square(builder, [(t, 2.0), (outer, -2 * atom.delta)], inner, min(usual, atom.delta))
    elif isinstance(atom, atoms.Power):
        _power(builder, atom.p, t, a, usual)
    else:
        raise lifting.Unliftable(f"{type(atom).__name__} has no conic form")


def _power(builder: Builder, p: float, t: Indices, a: Indices, usual: float) -> None:
    value: list[Term] = [(t, usual ** (1 - p))]
    argument: list[Term] = [(a, 1.0)]
    unit: list[Term] = [(0, usual)]
    if p == 2:
        _above_square(builder, [(t, 1.0)], a, usual)
    elif p > 1:
        builder.triples("power", len(t), value, unit, argument, power=1 / p)
    elif p > 0:
        builder.triples("power", len(t), argument, unit, value, power=p)
    else:
        builder.triples("power", len(t), value, argument, unit, power=1 / (1 - p))


def _above_square(builder: Builder, terms: list[Term], a: Indices, usual: float) -> None:
    """Σ terms ≥ a², as ‖(Σ terms/c - c, 2a)‖ ≤ Σ terms/c + c."""
    scaled: list[Term] = [(term[0], term[1] / usual) for term in terms]
    sides = [*scaled, (0, usual)], [*scaled, (0, -usual)]
    builder.triples("second_order", len(a), *sides, [(a, 2.0)])


def _worst_case(builder: Builder, group: Group, region: Region, arguments: Indices) -> None:
    """By duality, each row's worst case is at most t exactly if some multipliers y prove it.

    The region's own program has variables v, with matrix @ v + offset in its cones. For y in the
    dual cones, gains·v ≤ offset·y + (gains + y @ matrix)·v, and the last term has a plain maximum
    between v's bounds.
    """
    side, rows = region.side, region.rows
    read = np.diff(group.arguments.indptr)[rows:] > 0
    for matrix in (region.conditions, *(inner.arguments for inner in side.groups)):
        read[matrix.indices[matrix.indices > 0] - 1] = True
    own = state_region(region, side.values(region.inside), ~read).builder.program(0, 0.0)
    row_owners, owners = _parts(own, region)
    if _is_balls(own, row_owners) and len(own.cost) == len(read):
        _worst_in_balls(builder, group, own, arguments, owners)
        return
    y = _dual_variables(builder, own)

    low, high = own.low, own.high
    corner = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
    sign = np.where(np.isfinite(low), -1.0, 1.0)
    ranged = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
    gain = builder.variables(len(ranged), 0.0)
    gains, entries = arguments[rows:], own.matrix.tocoo()
    free = np.isinf(low) & np.isinf(high)
    for cone, chosen in (("zero", free), ("orthant", ~free & (low < high))):
        row, direct = chosen.cumsum() - 1, np.flatnonzero(chosen[: len(gains)])
        kept = chosen[entries.col]
        terms: list[Term] = [
            (gains[direct], sign[direct], row[direct]),
            (
                y[entries.row[kept]],
                (entries.data * sign[entries.col])[kept],
                row[entries.col[kept]],
            ),
        ]
        terms += [(gain, 1.0, row[ranged])] if cone == "orthant" else []
        builder.add("zero" if cone == "zero" else "orthant", int(chosen.sum()), *terms)
    builder.add(
        "orthant",
        rows,
        (np.arange(group.first, group.place.stop), 1.0),
        (arguments[:rows], -1.0),
        (gains, -corner[: len(gains)], owners[: len(gains)]),
        (y, -(own.offset + own.matrix @ corner), row_owners),
        (gain, (low[ranged] - high[ranged]), owners[ranged]),
    )


def _is_balls(program: Program, row_owners: Indices) -> bool:
    """Whether each part is ‖a∘v + b‖ ≤ r over its variables v, less any that are fixed."""
    sizes, matrix = np.array(program.second_order, int), program.matrix
    if sizes.sum() != matrix.shape[0]:
        return False
    heads, free = sizes.cumsum() - sizes, program.low != program.high
    lengths = np.diff(matrix.indptr)
    return bool(
        np.isinf([program.low[free], program.high[free]]).all()
        and np.array_equal(np.flatnonzero(lengths != 1), heads)
        and not lengths[heads].any()
        and np.array_equal(np.bincount(matrix.indices, minlength=len(free)), free)
        and len(np.unique(row_owners[heads])) == len(heads)
    )


def _worst_in_balls(
    builder: Builder, group: Group, balls: Program, arguments: Indices, owners: Indices
) -> None:
    """The dual has a closed form here, a third of the size: t ≥ nominal + center·g + r·‖g/a‖."""
    sizes, matrix, rows = np.array(balls.second_order, int), balls.matrix, group.count
    heads, gains = sizes.cumsum() - sizes, arguments[rows:]
    center = balls.low.copy()
    center[matrix.indices] = -np.delete(balls.offset, heads) / matrix.data
    radii = balls.offset[heads].repeat(sizes - 1) / matrix.data
    order = owners[matrix.indices].argsort(kind="stable")
    free = matrix.indices[order]
    head: list[Term] = [(np.arange(group.first, group.place.stop), 1.0), (arguments[:rows], -1.0)]
    builder.norms(
        rows, owners[free], [*head, (gains, -center, owners)], [(gains[free], radii[order])]
    )


def _dual_variables(builder: Builder, program: Program) -> Indices:
    """One variable for each of the program's rows, in the dual of that row's cone."""
    free = builder.variables(program.equalities)
    signed = builder.variables(program.inequalities, 0.0)
    sizes = np.array(program.second_order, int)
    round_, heads = builder.variables(int(sizes.sum())), sizes.cumsum() - sizes
    owners = np.arange(len(sizes)).repeat(sizes - 1)
    builder.norms(len(sizes), owners, [(round_[heads], 1.0)], [(np.delete(round_, heads), 1.0)])
    steep = builder.variables(3 * program.exponential)
    a, b, c = steep.reshape(-1, 3).T
    builder.triples("exponential", len(a), [(a, 1.0), (b, -1.0)], [(a, -1.0)], [(c, 1.0)])
    powers, p = builder.variables(3 * len(program.power)), np.array(program.power)
    a, b, c = powers.reshape(-1, 3).T
    builder.triples("power", len(a), [(a, 1 / p)], [(b, 1 / (1 - p))], [(c, 1.0)], power=p)
    return np.concatenate([free, signed, round_, steep, powers])


def _parts(program: Program, region: Region) -> tuple[Indices, Indices]:
    """The part of the region that each of its program's rows, and each variable, belongs to."""
    from scipy.sparse.csgraph import connected_components

    size, cones = len(program.cost), program.cone_of_rows()
    if region.rows == 1:
        return np.zeros_like(cones), np.zeros(size, np.intp)
    nodes, matrix = size + len(cones), program.matrix
    readers = size + cones[lifting.row_of_entries(matrix)]
    links = lifting.from_entries(readers, matrix.indices, 1.0, (nodes, nodes))
    count, labels = connected_components(links, directed=False)
    parts = np.zeros(count, np.intp)
    parts[labels[: len(region.owners)]] = region.owners
    return parts[labels[size + cones]], parts[labels[:size]]
