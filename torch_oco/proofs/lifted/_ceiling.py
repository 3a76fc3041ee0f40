"""Upper bounds on lifted rows: at a decision, tied to the values of the user's own functions."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torch_oco._precision import rounding
from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, LiftedProblem, Unliftable, Vector
from torch_oco.proofs.lifted._correction import Enclosure, correction
from torch_oco.proofs.lifted._floor import Floor, floor_of
from torch_oco.proofs.lifted._room import moves_in
from torch_oco.proofs.lifted._worst import Worst

# A lifted row that differs from the user's function by this share of its terms was misread.
_MISREAD = 1e-7
# A multiplier that should be 0 is below this share of the largest: inside the cone, at a vertex.
_SOLVERS_NOISE = (1e-7, 1e-14)


class Ceiling(NamedTuple):
    """What is proved about one decision.

    Attributes:
        worst: The worst case of each group over a region.
        values: The user's rows in those scenarios.
        ceilings: Bounds on the rows' worst cases, and on the size of each equality's residual.
        sizes: The size of the terms in each row.
        misfits: How far each lifted row is from the user's.
        upper: A bound on the optimum, or inf if no feasible point is proved at or beside `point`.
    """

    point: Vector
    worst: dict[Group, Worst]
    values: Vector
    ceilings: Vector
    sizes: Vector
    misfits: Vector
    upper: float


def ceiling_of(
    problem: LiftedProblem, columns: Vector, worst: Mapping[Group, Worst], values: Vector
) -> Ceiling:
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
    ceilings = np.maximum(*(np.where(problem.equal, np.abs(row), row) for row in (values, ours)))
    ceilings = ceilings + margins + problem.rows @ regrets
    ceilings = np.nan_to_num(ceilings, nan=math.inf, posinf=math.inf, neginf=math.inf)

    moved = ceilings
    if (ceilings[problem.equal] > 0).any():
        residual = Enclosure(values[problem.equal], (margins + misfits)[problem.equal])
        rises = _rises_to_equalities(problem, columns, residual)
        moved = np.where(problem.equal, 0.0, ceilings + rises)
    feasible = (moved[problem.objective :] <= 0).all()
    upper = float(moved[0] if problem.objective else 0.0) if feasible else math.inf
    return Ceiling(point, dict(worst), values, ceilings, sizes, misfits, upper)


def floor_under(
    problem: LiftedProblem, ceiling: Ceiling, weights: Vector, slopes: list[Vector], spare: float
) -> Floor:
    """`floor_of` beside a decision, for a weight of 1 on the objective if it has any weight."""
    if problem.objective and weights[0] > 0:
        weights = weights / weights[0]
    floor = floor_of(problem, ceiling.point, weights, slopes, spare)
    if floor.bound <= 0 < floor.near and not weights[: problem.objective].any():
        # All but a proof of infeasibility.
        sizes = np.abs(weights) * lifting.magnitudes(problem.rows).sum(1)
        for used in np.unique([sizes > noise * sizes.max() for noise in _SOLVERS_NOISE], axis=0):
            exact = floor_of(problem, ceiling.point, weights * used, slopes, spare, rational=True)
            if exact.bound > 0:
                floor = exact
                break
    misfit = float(np.abs(floor.weights) @ ceiling.misfits)
    return floor._replace(bound=floor.bound - misfit, near=floor.near - misfit)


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


def _rises_to_equalities(problem: LiftedProblem, columns: Vector, residual: Enclosure) -> Vector:
    """How much each row can rise on the way to a point that meets the equalities exactly."""
    side = problem.side
    moves = moves_in(problem.region, columns[side.entries])
    planes = problem.rows[problem.equal][:, side.entries].T
    spans = lifting.magnitudes(moves.directions)
    errors = rounding(0) * (spans @ lifting.magnitudes(planes.tocsr()))
    found = correction((moves.directions @ planes).tocsr(), errors, residual, moves.room)
    if found is None:
        return np.full(problem.rows.shape[0], math.inf)
    radii = np.zeros_like(columns)
    radii[side.entries] = found.size @ spans
    for group in side.groups:
        atom, spread = group.atom, group.sizes(radii)
        if isinstance(atom, Atom):
            steepest = atom.steepest(group.table(group.at(columns)), group.table(spread)).ravel()
        else:
            steepest = np.full(len(spread), math.inf)
            steepest[: atom.rows], atom.scenario(steepest)[:] = 1, np.abs(atom.ranges).max(0)
        radii[group.place] = group.summed(np.where(spread > 0, steepest, 0) * spread)
    rises: Vector = 2 * lifting.magnitudes(problem.rows) @ radii
    return rises
