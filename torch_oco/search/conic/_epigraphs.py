"""Conic rows that hold each atom's column at or above its value."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, Indices, Region, Vector, atoms
from torch_oco.maps import Description, factors_of
from torch_oco.search.conic._builder import Builder, Term
from torch_oco.search.conic._program import Program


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
