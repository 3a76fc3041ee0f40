"""Upper bounds on a linear gain over a region: the worst cases of uncertain rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_oco._precision import rounding
from torch_oco.functions import lifting
from torch_oco.functions.lifting import Group, LiftedProblem, Region, Vector
from torch_oco.proofs._margins import support_bound
from torch_oco.proofs.lifted._correction import Enclosure
from torch_oco.proofs.lifted._floor import floor_of
from torch_oco.proofs.lifted._minorant import Minorant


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
        floor = floor_of(loss_problem(region, gains), scenario, weights, slopes, spare)
        return Worst(scenario, (doubts.sum() - floor.bound - reached).clip(min=0))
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
