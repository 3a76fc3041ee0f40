"""Searches over a region: its worst points, its nearest point, its inside and its extent."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch

from torch_oco.functions import lifting
from torch_oco.functions.lifting import LiftedProblem, Region, Vector
from torch_oco.maps import Box, Geometry
from torch_oco.proofs import lifted
from torch_oco.proofs.lifted import Worst
from torch_oco.search.conic._counterpart import Counterpart, Multipliers
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._solve import solve_program

Solve = Callable[[Program], Answer]


@np.errstate(all="ignore")
def worst_in(region: Region, gains: Vector, errors: Vector, solve: Solve = solve_program) -> Worst:
    """Maximise gains·columns in each part. `errors` bound the rounding in the gains."""
    side, bounded = region.side, np.isfinite(region.ranges).all()
    if not region.cut and not gains[side.size :].any() and bounded:
        direction = region.tensor(gains[: side.size])
        scenario = region.geometry.maximizer(direction).reshape(-1).numpy()
        return lifted.worst_of(region, gains, errors, scenario)
    # The parts are solved together, so each is put in units that make it count.
    units = np.zeros(region.rows)
    np.maximum.at(units, region.owners, np.abs(gains))
    units[units == 0] = 1
    scenario, found = _maximised(region, gains / units[region.owners], solve)
    prices = found.weights[1:] * units[region.condition_owners]
    return lifted.worst_of(region, gains, errors, region.retract(scenario), prices, found.slopes)


@np.errstate(all="ignore")
def nearest_in(region: Region, point: Vector) -> Vector:
    """The Euclidean projection, to the solver's accuracy."""
    plain = region.geometry.project(region.tensor(point)).reshape(-1).numpy()
    if (region.excess(plain) <= 0).all():
        return plain
    problem = lifted.loss_problem(region, np.zeros(region.side.columns - 1))
    program = Counterpart(problem, region.side.values(region.inside)).program
    cost, curvature = np.zeros((2, len(program.cost)))
    cost[: len(point)], curvature[: len(point)] = -point, 1
    answer = solve_program(dataclasses.replace(program, cost=cost, curvature=curvature))
    return region.retract(np.nan_to_num(answer.point[: len(point)]))


@np.errstate(all="ignore")
def with_inside(region: Region) -> Region | None:
    """`region` with a point as deep inside its conditions as can be, or None if it is empty."""
    problem = lifted.loss_problem(region, np.zeros(region.side.columns - 1))
    hint = np.nan_to_num(region.side.values(region.inside), posinf=0, neginf=0)
    spans = np.abs(hint) + np.r_[0, np.ones(len(hint) - 1)]
    units = (lifting.magnitudes(problem.rows) @ spans).clip(min=1e-150)
    # Two conditions that make an equality leave no depth, so the others are deepened alone.
    for _ in range(2):
        counterpart = Counterpart(problem, hint, units)
        answer = solve_program(counterpart.program)
        weights = counterpart.multipliers(answer).weights * units
        if answer.status != "solved" or abs(answer.point[-1]) > 1e-9:
            break
        region = _around(region, counterpart.point(answer))
        units = np.where(weights > 1e-6, 0.0, units)
    if answer.status == "solved":
        region = _around(region, counterpart.point(answer))
    region = dataclasses.replace(region, inside=region.retract(region.inside))
    sizes = lifting.magnitudes(problem.rows) @ np.abs(region.side.values(region.inside))
    return region if (region.excess(region.inside) <= 1e-8 * sizes[1:].max()).all() else None


@np.errstate(all="ignore")
def boxed(region: Region) -> Region:
    """`region` with the infinite sides of its box moved in, where its conditions bound it."""
    low, high = region.ranges
    if not region.geometry.is_box or np.isfinite(region.ranges).all():
        return region
    # One direction bounds all one-sided entries. Each free entry takes two.
    eye = lifting.picking(np.flatnonzero(np.isinf(low) & np.isinf(high)), len(low)).toarray()
    directions = np.vstack([np.isinf(high) * 1.0 - np.isinf(low), eye, -eye])
    copies = region.repeated(len(directions))
    gains = np.r_[directions.ravel(), np.zeros(copies.side.columns - 1 - directions.size)]
    _, found = _maximised(copies, gains, solve_program)
    radius = lifted.extent(copies, gains, found.weights[1:], found.slopes)
    if not radius < math.inf:
        return region
    ends = [region.tensor(end) for end in (low.clip(min=-radius), high.clip(max=radius))]
    geometry = Geometry(Box(ends[0], ends[1], dim=region.geometry.map.dim))
    return dataclasses.replace(region, geometry=geometry)


def _around(region: Region, point: Vector) -> Region:
    inside = region.geometry.project(torch.from_numpy(point.copy()).view(region.shape))
    return dataclasses.replace(region, inside=inside.reshape(-1).numpy())


def _maximised(region: Region, gains: Vector, solve: Solve) -> tuple[Vector, Multipliers]:
    problem: LiftedProblem = lifted.loss_problem(region, gains)
    counterpart = Counterpart(problem, region.side.values(region.inside))
    answer = solve(counterpart.program)
    answer = answer._replace(point=np.nan_to_num(answer.point), duals=np.nan_to_num(answer.duals))
    scenario = region.inside if answer.status == "unbounded" else counterpart.point(answer)
    return scenario, counterpart.multipliers(answer)
