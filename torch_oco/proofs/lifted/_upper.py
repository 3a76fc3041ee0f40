"""Upper bounds on lifted rows at a decision, tied to the values of the user's own functions.

Each row's worst case is bounded first, as a linear gain over a region.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torch_oco._precision import rounding
from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, LiftedProblem, Region, Side, Unliftable, Vector
from torch_oco.proofs._margins import support_bound
from torch_oco.proofs.lifted._correction import Enclosure, correction
from torch_oco.proofs.lifted._lower import LowerBound, lower_bound_of
from torch_oco.proofs.lifted._minorant import Minorant, moves_in


class Worst(NamedTuple):
    """A point of a region, and for each part a bound on how much more its worst point gains."""

    scenario: Vector
    regrets: Vector


def loss_problem(region: Region, gains: Vector) -> LiftedProblem:
    """Minimise -gains·columns over the region, its conditions being the constraints."""
    width = region.side.columns
    rows = lifting.stacked([lifting.from_dense(np.r_[0.0, -gains][None]), region.conditions], width)
    uncut = Region(region.geometry, region.shape, region.side, rows[:0], region.inside, region.rows)
    return LiftedProblem(uncut, rows, np.zeros(rows.shape[0], bool))


def argument_errors(group: Group, columns: Vector) -> Vector:
    return rounding(int(np.diff(group.arguments.indptr).max())) * group.sizes(np.abs(columns))


def worst_of(
    region: Region,
    gains: Vector,
    errors: Vector,
    scenario: Vector,
    prices: Vector | None = None,
    slopes: Sequence[Vector] = (),
) -> Worst:
    """Bound how much more than `scenario` each part can gain, for gains within `errors`.

    For any `prices` ≥ 0 on the conditions, the gain is at most its maximum less prices·conditions
    over the plain set. Without prices the gain must be linear, and the region uncut.
    """
    side, columns = region.side, region.side.values(scenario)[1:]
    terms, doubts = gains * columns, errors * np.abs(columns)
    noise = rounding(len(terms) // region.rows)
    reached = np.bincount(region.owners, terms - doubts - noise * np.abs(terms), region.rows)
    if prices is None:
        constants, slope = np.zeros(region.rows), Enclosure(gains[: side.size], 0 * scenario)
    elif region.rows == 1 and not np.isfinite(region.ranges).all():
        weights, spare = np.r_[1.0, prices], 1e-10 * float(np.abs(terms).sum())
        lower = lower_bound_of(loss_problem(region, gains), scenario, weights, slopes, spare)
        return Worst(scenario, (doubts.sum() - lower.bound - reached).clip(min=0))
    else:
        constants, slope = _linear_bounds(region, gains, prices, slopes)
        constants += np.bincount(region.owners[side.size :], doubts[side.size :], region.rows)
    direction, error = (
        region.tensor(slope.middle),
        region.tensor(slope.radius + errors[: side.size]),
    )
    supports = support_bound(region.geometry, direction, error).reshape(region.rows, -1).sum(1)
    return Worst(
        scenario,
        np.nan_to_num(
            (constants + supports.numpy() - reached).clip(min=0), nan=math.inf, posinf=math.inf
        ),
    )


def extent(copies: Region, gains: Vector, prices: Vector, slopes: Sequence[Vector]) -> float:
    """A bound R on the size of the entries that a box leaves open, or inf.

    The first copy's gain is the sum of the one-sided entries, and each other's is ± a free entry.
    Each is at most a + b·R for the R of any one point, so b < 1 gives R ≤ a/(1 - b).
    """
    constants, slope = _linear_bounds(copies, gains, prices, slopes)
    low, high = copies.ranges
    ends = np.abs(np.where(np.isfinite(copies.ranges), copies.ranges, 0)).max(0)
    outward = np.isinf(high) * (slope.middle + slope.radius).clip(min=0)
    outward += np.isinf(low) * (slope.radius - slope.middle).clip(min=0)
    fixed = constants + ((slope.size + 2) * ends).reshape(copies.rows, -1).sum(1)
    growing = outward.reshape(copies.rows, -1).sum(1).max()
    return 2.5 * max(float(fixed.max()), 0.0) if growing < 0.5 else math.inf


def _linear_bounds(
    region: Region, gains: Vector, prices: Vector, slopes: Sequence[Vector]
) -> tuple[Vector, Enclosure]:
    """On the region, each part gains at most its constant plus slope·entries."""
    problem, weights = loss_problem(region, gains), np.r_[1.0, prices.clip(min=0)]
    minorant, side = Minorant(region.side, slopes), region.side
    totals, sizes, errors = minorant.combine(problem.rows, weights)
    atoms, first = slice(1 + side.size, None), np.eye(1, side.columns)[0]
    owners = np.r_[region.condition_owners, region.owners[side.size :]]
    offsets = weights[1:] * (problem.rows @ first)[1:]
    terms = np.r_[offsets, (totals * (minorant.step @ first))[atoms]]
    term_sizes = np.r_[np.abs(offsets), (sizes * (minorant.step_sizes @ first))[atoms]]
    noise = rounding(int(np.bincount(owners, minlength=1).max())) * (1 + minorant.depth)
    constants = np.bincount(owners, noise * term_sizes - terms, region.rows).astype(np.float64)
    return constants, Enclosure(-totals[side.entries], errors[side.entries])


# A lifted row that differs from the user's function by this share of its terms was misread.
_MISREAD = 1e-7
# A multiplier that should be 0 is below this share of the largest: inside the cone, at a vertex.
_SOLVERS_NOISE = (1e-7, 1e-14)


class UpperBound(NamedTuple):
    """What is proved about one decision.

    Attributes:
        worst: The worst case of each group over a region.
        values: The user's rows in those scenarios.
        upper_bounds: Bounds on the rows' worst cases, and on the size of each equality's residual.
        sizes: The size of the terms in each row.
        misfits: How far each lifted row is from the user's.
        upper: A bound on the optimum, or inf if no feasible point is proved at or beside `point`.
    """

    point: Vector
    worst: dict[Group, Worst]
    values: Vector
    upper_bounds: Vector
    sizes: Vector
    misfits: Vector
    upper: float


def upper_bound_of(
    problem: LiftedProblem, columns: Vector, worst: Mapping[Group, Worst], values: Vector
) -> UpperBound:
    """The user's `values` at a decision and its `worst` scenarios, as bounds on the worst cases.

    `columns` are the lifted ones there. They supply the size of the terms that cancelled.
    """
    side, point = problem.side, columns[problem.side.entries]
    regrets, terms = np.zeros((2, len(columns)))
    for group in side.groups:
        regrets[group.place] = worst[group].regrets if group in worst else 0.0
        lengths = np.diff(group.arguments.indptr)
        inner = terms[group.arguments.indices].max(initial=0)
        terms[group.place] = lengths.max() + group.summed((lengths > 0) * 1.0) + inner
    sizes = row_sizes(problem, columns, worst)
    ours = problem.rows @ columns
    misfits = np.abs(values - ours)
    if (misfits > _MISREAD * (sizes + _usual_sizes(problem, columns))).any():
        raise Unliftable("its lifted form does not agree with it")
    counts = np.diff(problem.rows.indptr) + terms.max()
    margins = rounding(counts) * sizes
    upper_bounds = np.maximum(
        *(np.where(problem.equal, np.abs(row), row) for row in (values, ours))
    )
    upper_bounds = upper_bounds + margins + problem.rows @ _passed_up(side, columns, regrets)
    upper_bounds = np.nan_to_num(upper_bounds, nan=math.inf, posinf=math.inf, neginf=math.inf)

    moved = upper_bounds
    if (upper_bounds[problem.equal] > 0).any():
        residual = Enclosure(values[problem.equal], (margins + misfits)[problem.equal])
        rises = _rises_to_equalities(problem, columns, residual)
        moved = np.where(problem.equal, 0.0, upper_bounds + rises)
    feasible = (moved[problem.objective :] <= 0).all()
    upper = float(moved[0] if problem.objective else 0.0) if feasible else math.inf
    return UpperBound(point, dict(worst), values, upper_bounds, sizes, misfits, upper)


def lower_bound_beside(
    problem: LiftedProblem, upper: UpperBound, weights: Vector, slopes: list[Vector], spare: float
) -> LowerBound:
    """`lower_bound_of` beside a decision, with the weights scaled to 1 on the objective."""
    if problem.objective and weights[0] > 0:
        weights = weights / weights[0]
    lower = lower_bound_of(problem, upper.point, weights, slopes, spare)
    if lower.bound <= 0 < lower.near and not weights[: problem.objective].any():
        # All but a proof of infeasibility.
        sizes = np.abs(weights) * lifting.magnitudes(problem.rows).sum(1)
        for used in np.unique([sizes > noise * sizes.max() for noise in _SOLVERS_NOISE], axis=0):
            exact = lower_bound_of(
                problem, upper.point, weights * used, slopes, spare, rational=True
            )
            if exact.bound > 0:
                lower = exact
                break
    misfit = float(np.abs(lower.weights) @ upper.misfits)
    return lower._replace(bound=lower.bound - misfit, near=lower.near - misfit)


def row_sizes(
    problem: LiftedProblem, columns: Vector, worst: Mapping[Group, Worst] | None = None
) -> Vector:
    """The size of the terms in each row, those inside its atoms included."""
    sizes = np.abs(columns)
    for group in problem.side.groups:
        if isinstance(atom := group.atom, Atom):
            slopes = np.nan_to_num(atom.slope(group.table(group.at(columns))), posinf=0, neginf=0)
            slopes = np.ones(slopes.size) if atom.kinked else slopes.ravel()
        else:
            slopes = atom.slopes(worst[group].scenario if worst else atom.inside)
        terms = np.abs(slopes) * group.sizes(sizes)
        inner = group.summed(terms)
        if isinstance(atom, lifting.atoms.TopSum):
            # Whichever k arguments are the largest, only their errors count.
            inner = np.minimum(inner, atom.k * group.table(terms).max(1))
        sizes[group.place] += inner
    found: Vector = lifting.magnitudes(problem.rows) @ sizes
    return found


def _usual_sizes(problem: LiftedProblem, columns: Vector) -> Vector:
    """The size of each row's terms at points like this one, in scenarios all over their sets."""
    sizes = np.abs(columns) + np.abs(columns[problem.side.entries]).mean()
    for group in problem.side.groups:
        spans = np.ones(len(group.owners))
        if not isinstance(group.atom, Atom):
            ends = np.abs(group.atom.ranges).max(0)
            group.atom.scenario(spans)[:] = np.where(ends < math.inf, ends, 1.0)
        sizes[group.place] += group.summed(spans * group.sizes(sizes))
    found: Vector = 1e-3 * lifting.magnitudes(problem.rows) @ sizes
    return found


def _passed_up(side: Side, columns: Vector, own: Vector) -> Vector:
    """How far each column can move, by its `own` change and by those of the columns it reads."""
    radii = own.copy()
    for group in side.groups:
        atom, spread = group.atom, group.sizes(radii)
        if not spread.any():
            continue
        if isinstance(atom, Atom):
            steepest = atom.steepest(group.table(group.at(columns)), group.table(spread)).ravel()
        else:
            steepest = np.full(len(spread), math.inf)
            steepest[: atom.rows], atom.scenario(steepest)[:] = 1, np.abs(atom.ranges).max(0)
        radii[group.place] += group.summed(np.where(spread > 0, steepest, 0) * spread)
    return radii


def _rises_to_equalities(problem: LiftedProblem, columns: Vector, residual: Enclosure) -> Vector:
    """How much each row can rise on the way to a point that meets the equalities exactly."""
    side = problem.side
    moves = moves_in(problem.region, columns[side.entries])
    planes = problem.rows[problem.equal][:, side.entries].T
    spans = lifting.magnitudes(moves.directions)
    errors = rounding(0) * (spans @ lifting.magnitudes(planes.tocsr()))
    found = correction((moves.directions @ planes).tocsr(), errors, residual, moves.slack)
    if found is None:
        return np.full(problem.rows.shape[0], math.inf)
    radii = np.zeros_like(columns)
    radii[side.entries] = found.size @ spans
    radii = _passed_up(side, columns, radii)
    rises: Vector = 2 * lifting.magnitudes(problem.rows) @ radii
    return rises
