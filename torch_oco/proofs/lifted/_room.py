"""The ways in which a point, or a minorant's multipliers, can move and stay valid."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, Indices, Region, Side, Sparse, Vector
from torch_oco.maps import (
    Ball,
    Box,
    Budget,
    CappedSimplex,
    EuclideanSimplex,
    Geometry,
    L1Ball,
    Simplex,
    factors_of,
)


class Moves(NamedTuple):
    """Each row of `directions` may be added up to ±`room` times, all of them at once."""

    directions: Sparse
    room: Vector


def moves_in(region: Region, point: Vector) -> Moves:
    """Moves of the entries of `point` that keep it in the region. Some sets offer none."""
    room, totals = np.zeros_like(point), np.full(len(point), -1)
    for factor in factors_of(region.geometry, region.shape):
        part, geometry = factor.of(region.tensor(point)), factor.geometry
        room[factor.place] = _room(geometry, part).reshape(-1).numpy()
        if isinstance(geometry.map, Simplex | EuclideanSimplex | CappedSimplex):
            totals[factor.place] = factor.place.start + geometry.copy_of_entries(part)
    moves = _balanced(room.clip(0, 1 + np.abs(point)), totals)
    if not region.cut:
        return moves
    conditions = lifting.widened(region.conditions, region.side.columns)
    spans = lifting.magnitudes(moves.directions).T @ moves.room
    rises = lifting.magnitudes(conditions)[:, region.side.entries] @ spans
    slack = -(conditions @ region.side.values(point)).clip(max=0) / 2
    shares = np.where(region.side.curvatures(conditions)[0], 0.0, slack / rises.clip(min=1e-300))
    share = np.ones(region.rows)
    np.minimum.at(share, region.condition_owners, shares)
    return Moves(moves.directions, moves.room * share[region.owners[: len(point)]])


def slope_moves(side: Side, group: Group, slopes: Vector) -> Moves:
    """Moves of one group's slopes that keep them allowed."""
    atom, curved = group.atom, np.logical_or(*side.curvatures(group.arguments))
    if isinstance(atom, Atom):
        room = atom.room(group.table(slopes)).ravel() / 2
        # The slope on a curved argument must keep its sign.
        room = np.where(curved, np.minimum(room, np.abs(slopes) / 2), room)
        return _balanced(room, group.owners if atom.balanced else np.full(len(room), -1))
    own = moves_in(atom, atom.scenario(slopes))
    entries = np.arange(atom.side.size)
    directions = own.directions @ lifting.picking(atom.rows + entries, len(slopes))
    # A scenario moves the slopes in a straight line only while nothing is curved in it.
    bent = curved[atom.rows :].any() or group.arguments[atom.rows + len(entries) :].nnz
    return Moves(directions, own.room * (not bent))


def _room(geometry: Geometry, point: Tensor) -> Tensor:
    """The half-widths of a box around `point` that lies in the set, but for a simplex's sum."""
    own, size = geometry.map, geometry.size(point)
    if isinstance(own, Box | Simplex | EuclideanSimplex | CappedSimplex):
        low, high = geometry.ranges(point)
        return torch.minimum(point - low, high - point)
    settings = {name: value.to(point) for name, value in geometry.settings().items()}
    if type(own) is Ball:
        spare = settings["radius"] - geometry.sum((point - settings["center"]).square()).sqrt()
        return geometry.spread(spare / math.sqrt(size), point).expand_as(point) / 2
    if type(own) in (L1Ball, Budget):
        spare = next(iter(settings.values())) - geometry.sum(point.abs())
        room = geometry.spread(spare / size, point).expand_as(point) / 2
        return room.minimum(1 - point.abs()) if type(own) is Budget else room
    return torch.zeros_like(point)


def _balanced(room: Vector, totals: Indices) -> Moves:
    """Entries with one number in `totals` keep their sum: that with most room makes up."""
    index, tied = np.arange(len(room)), np.flatnonzero(totals >= 0)
    order = tied[np.argsort(room[tied])]
    pivot_of = np.zeros(totals.max() + 2, np.intp)
    pivot_of[totals[order]] = order
    pivots = pivot_of[totals[tied]]
    sharers = np.bincount(totals[tied], room[tied] > 1e-6 * room[pivots])[totals[tied]] + 1
    room = room.copy()
    room[tied] = np.where(tied == pivots, 0.0, np.minimum(room[tied], room[pivots] / sharers)) / 2
    signs = np.r_[np.ones(len(index)), -np.ones(len(tied))]
    shape = (len(room), len(room))
    return Moves(lifting.from_entries(np.r_[index, tied], np.r_[index, pivots], signs, shape), room)
