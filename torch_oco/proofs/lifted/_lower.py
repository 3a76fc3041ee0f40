"""Lower bounds on a lifted problem, from any multipliers and slopes."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torch_oco._precision import EPSILON, TINY, rounding
from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, Indices, LiftedProblem, Region, Sparse, Vector
from torch_oco.maps import factors_of
from torch_oco.proofs._margins import support_bound
from torch_oco.proofs.lifted._correction import Enclosure, Rational, TooMuchWork, correction
from torch_oco.proofs.lifted._minorant import Combined, Minorant, Moves, slope_moves

# A correction may turn more slopes the wrong way. Those then join it, this many times.
_WIDENINGS = 4
# A correction spells out every running sum. It is not tried past this many coefficients.
_MOST_EFFECTS = 1e7
# A solver leaves a multiplier or a slope that should be 0 below this share of the others.
_NEGLIGIBLE = 1e-7


class LowerBound(NamedTuple):
    """Over the region, Σ weights·rows ≥ `bound`, perhaps after a tiny change to the weights.

    Row 0 keeps its weight if it is the objective. Where `bound` is useless, the sum is still at
    least `near` - `rate`·d at the points whose entries are all within d of `point`'s.
    """

    bound: float
    near: float
    rate: float
    point: Vector
    weights: Vector
    slopes: dict[Group, Vector]


def lower_bound_of(
    problem: LiftedProblem,
    point: Vector,
    weights: Vector,
    slopes: Sequence[Vector],
    spare: float,
    rational: bool = False,
) -> LowerBound:
    """The bound that these multipliers prove. A loss of `spare` is not worth any further work.

    If `rational`, any correction is made in exact arithmetic, provided that the rows are exact.
    """
    region, minorant = problem.region, Minorant(problem.side, slopes)
    weights = np.where(problem.equal, weights, weights.clip(min=0))
    combined = minorant.combine(problem.rows, weights)
    own, entries = np.r_[1.0, point], problem.side.entries
    totals, errors = combined.totals[: len(own)], combined.errors[: len(own)]
    value = totals @ own - (errors + rounding(len(own)) * np.abs(totals)) @ np.abs(own)
    slope = Enclosure(totals[entries], errors[entries])
    each, rest = _falls(region, point, slope)
    bound = value - rest - each.sum()

    # In these entries the set is so wide that a slope at the level of rounding spoils the bound.
    wide = (each > spare / len(point)) & (each > 1e3 * slope.size * np.abs(point))
    near, rate = value - rest - each[~wide].sum(), slope.size[wide].sum()
    if rational and not problem.side.rounded:
        with suppress(TooMuchWork):
            bound = max(
                bound, value - _exact_fall(problem, minorant, combined, point, weights, wide)
            )
    elif wide.any() and each.sum() > spare and problem.side.reaches().sum() <= _MOST_EFFECTS:
        # Where moves abound, the few with most slack mostly do, at a fraction of the work.
        few = int(1.2 * wide.sum()) + 20
        many = any(len(slopes) > 2 * few for slopes in minorant.slopes)
        for most in [few] * many + [None]:
            loss = _corrected_fall(problem, minorant, combined, point, weights, wide, spare, most)
            if loss < math.inf:
                break
        bound = max(bound, value - loss)
    if math.isnan(bound) or math.isnan(near):
        bound = near = -math.inf
    if not minorant.sound:
        bound, rate = -math.inf, math.inf
    used = dict(zip(problem.side.groups, minorant.slopes, strict=True))
    return LowerBound(float(bound), float(near), float(rate), point, weights, used)


def _falls(region: Region, point: Vector, slope: Enclosure) -> tuple[Vector, float]:
    """How far a linear function can fall from `point`: in each entry of a box, and in the rest."""
    each, rest = np.zeros_like(point), 0.0
    for factor in factors_of(region.geometry, region.shape):
        here, middle, radius = (part[factor.place] for part in (point, *slope))
        if factor.geometry.is_box:
            low, high = (end[factor.place] for end in region.ranges)
            up, down = middle + radius, radius - middle
            below, above = np.where(up > 0, here - low, 0), np.where(down > 0, high - here, 0)
            each[factor.place] = np.maximum(up * below, down * above) * (1 + rounding(len(point)))
            continue
        direction, error = (factor.of(region.tensor(part)) for part in slope)
        rest += float(support_bound(factor.geometry, -direction, error).sum())
        rest += float(middle @ here + (radius + rounding(len(here)) * abs(middle)) @ abs(here))
    return each, rest


def _corrected_fall(
    problem: LiftedProblem,
    minorant: Minorant,
    combined: Combined,
    point: Vector,
    weights: Vector,
    wide: np.ndarray,
    spare: float,
    most: int | None,
) -> float:
    """Bound the loss after moving the multipliers so that the slopes in `wide` are exactly 0."""
    entries, own = problem.side.entries, np.r_[1.0, point]
    directions, sizes, slack, prices = _directions(problem, minorant, combined, weights, own, most)
    lines, line_sizes = minorant.expansion
    effects = directions @ lines
    errors = (sizes @ line_sizes) * float(minorant.noise(problem.rows)[1:].max())
    prices = prices + np.abs(effects @ own) + errors @ np.abs(own)
    effects, errors = effects[:, entries], errors[:, entries]
    slope = Enclosure(combined.totals[entries], combined.errors[entries])
    used = [problem.rows[(weights != 0) | problem.equal]]
    used += [g.arguments[combined.sizes[g.place][g.owners] > 0] for g in problem.side.groups]
    data = lifting.stacked(used, problem.side.columns)
    for _ in range(_WIDENINGS):
        chosen = np.flatnonzero(wide)
        chosen = chosen if problem.side.rounded else _without_twins(data, chosen)
        residual = Enclosure(slope.middle[chosen], slope.radius[chosen])
        if (moves := correction(effects[:, chosen], errors[:, chosen], residual, slack)) is None:
            break
        middle = slope.middle + moves.middle @ effects
        radius = slope.radius + moves.radius @ lifting.magnitudes(effects) + 2 * moves.size @ errors
        each, rest = _falls(problem.region, point, Enclosure(middle * ~wide, radius * ~wide))
        turned = (each > spare / len(point)) & (each > 1e3 * (np.abs(middle) + radius) * abs(point))
        if not turned.any() or each.sum() <= spare:
            return float(prices @ moves.size + rest + each.sum())
        wide = wide | turned
    return math.inf


def _exact_fall(
    problem: LiftedProblem,
    minorant: Minorant,
    combined: Combined,
    point: Vector,
    weights: Vector,
    wide: np.ndarray,
) -> float:
    """`_corrected_fall` in exact arithmetic, which moves only the multipliers that are in use."""
    entries, own, exact = problem.side.entries, np.r_[1.0, point], Rational(minorant)
    directions, sizes, slack, prices = _directions(
        problem, minorant, combined, weights, own, None, exact=True
    )
    slope = exact.slope(problem.rows, enumerate(weights.tolist()))
    effects = [exact.slope(directions, [(row, 1.0)]) for row in range(len(slack))]
    prices = prices + 2 * (sizes @ (minorant.expansion[1] @ np.abs(own)))
    terms = combined.sizes[entries]
    faint = np.abs(combined.totals[entries]) < _NEGLIGIBLE * terms
    chosen = wide | (faint & np.isinf(problem.region.ranges).any(0))
    for _ in range(_WIDENINGS):
        moved, middle, lengths = dict(slope), np.zeros_like(point), np.zeros_like(slack)
        for move, amount in exact.moves(
            slope, effects, slack, chosen.nonzero()[0].tolist()
        ).items():
            exact.add(moved, amount, effects[move])
            lengths[move] = abs(amount)
        middle[list(moved)] = [float(v) or math.copysign(TINY, v) for v in moved.values()]
        each, rest = _falls(problem.region, point, Enclosure(middle, EPSILON * np.abs(middle)))
        if (lengths > slack).any() or not (turned := np.isinf(each) & ~chosen).any():
            break
        chosen = chosen | turned
    return float(prices @ lengths + rest + each.sum()) if (lengths <= slack).all() else math.inf


def _without_twins(data: Sparse, entries: Indices) -> Indices:
    """Leave out each entry whose coefficients are exactly ± another's, as its slope is then too."""
    marks = (np.cos(np.arange(data.shape[0])) @ data)[1 + entries]
    _, firsts, kinds = np.unique(np.abs(marks), return_index=True, return_inverse=True)
    twins = np.flatnonzero(firsts[kinds] != np.arange(len(entries)))
    if not len(twins):
        return entries
    models, every = firsts[kinds[twins]], np.arange(len(twins))
    signs = np.where(marks[twins] == marks[models], -1.0, 1.0)
    places, factors = 1 + entries[np.r_[twins, models]], np.r_[np.ones(len(twins)), signs]
    pairs = lifting.from_entries(places, np.r_[every, every], factors, (data.shape[1], len(twins)))
    return np.delete(entries, twins[lifting.magnitudes(data @ pairs).sum(0) == 0])


def _directions(
    problem: LiftedProblem,
    minorant: Minorant,
    combined: Combined,
    weights: Vector,
    own: Vector,
    most: int | None,
    exact: bool = False,
) -> tuple[Sparse, Sparse, Vector, Vector]:
    """Rows that may be added to the weighted sum: with their sizes, slack, and cost in conjugates.

    A move changes the weights of the atoms beneath it. Each takes so small a share of its slack
    that, through all the levels, no atom loses half its weight. A group gives its `most` widest.
    If `exact`, a row must be in use, and a move must change one slope, so that none is rounded.
    """
    side, share = problem.side, 1 / (4 * (1 + minorant.depth))
    scale = combined.sizes[: len(own)] @ np.abs(own) or 1.0
    row_sizes = lifting.magnitudes(problem.rows)
    free = np.abs(weights) + scale / (row_sizes[:, : len(own)] @ (np.abs(own) + 1e-3)).clip(
        min=1e-150
    )
    slack = np.where(problem.equal, free, share * weights)
    slack[: problem.objective] = 0
    slack = slack * (weights != 0) if exact else slack
    parts = [(problem.rows, row_sizes, slack, np.zeros_like(slack))]
    for group, slopes in zip(side.groups, minorant.slopes, strict=True):
        moves, atom = slope_moves(side, group, slopes), group.atom
        owners = group.owners if isinstance(atom, Atom) else atom.scenario(group.owners)
        weight = (combined.totals - combined.errors)[group.place].clip(min=0)[owners]
        if exact:
            weight = weight * (np.diff(moves.directions.indptr) == 1)
        if most is not None and len(owners) > most:
            best = np.argsort(-weight * moves.slack)[:most]
            moves = Moves(moves.directions[best], moves.slack[best])
            owners, weight = owners[best], weight[best]
        spans, prices = lifting.magnitudes(moves.directions), np.zeros_like(moves.slack)
        directions = moves.directions @ group.arguments
        if isinstance(atom, Atom) and not atom.kinked:
            # The conjugate is convex, so its slope over the slack lies between two secants'.
            span = spans.T @ moves.slack
            ends = [
                atom.conjugate(group.table(slopes + sign * span)).ravel() for sign in (-1, 0, 1)
            ]
            width = span.clip(min=1e-300)
            middle = np.where(span > 0, (ends[2] - ends[0]) / (2 * width), 0)
            bend = np.abs(ends[2] + ends[0] - 2 * ends[1]) + rounding(0) * np.abs(ends).sum(0)
            prices = spans @ np.where(span > 0, bend / width, 0)
            shifts = lifting.picking(np.zeros_like(owners), group.first, moves.directions @ middle)
            directions = directions - shifts
        sizes = spans @ lifting.magnitudes(group.arguments)
        parts.append((directions, sizes, share * weight * moves.slack, prices))
    rows, sizes, slacks, costs = zip(*parts, strict=True)
    useful = np.flatnonzero(np.concatenate(slacks) > 0)
    return (
        lifting.stacked(rows, side.columns)[useful],
        lifting.stacked(sizes, side.columns)[useful],
        np.concatenate(slacks)[useful],
        np.concatenate(costs)[useful],
    )
