"""The maps' sets as rows of a conic program."""

import math

import numpy as np
import torch

from torch_oco.functions.lifting import Indices, Region
from torch_oco.maps import (
    Ball,
    Box,
    Budget,
    CappedSimplex,
    ChiSquareBall,
    CVaRSet,
    Ellipsoid,
    Euclidean,
    EuclideanSimplex,
    Factor,
    Geometry,
    KLBall,
    L1Ball,
    Orthant,
    Simplex,
    factors_of,
)
from torch_oco.search.conic._builder import Builder

_BOXES = (Box, Orthant, Euclidean)
_PROBABILITIES = (Simplex, EuclideanSimplex, CappedSimplex, CVaRSet, KLBall, ChiSquareBall)
_BALLS = (Ball, L1Ball, Budget)


def has_conic_form(geometry: Geometry, shape: torch.Size) -> bool:
    """A subclass may be another set, so only the package's own classes count."""
    known = (*_BOXES, *_PROBABILITIES, *_BALLS, Ellipsoid)
    return all(type(factor.geometry.map) in known for factor in factors_of(geometry, shape))


def confine(builder: Builder, region: Region, idle: np.ndarray | None = None) -> None:
    """Keep the builder's first variables in the region's plain set.

    Nothing reads the `idle` entries, so they are held at the centre wherever that loses nothing.
    """
    for factor in factors_of(region.geometry, region.shape):
        own, place = factor.geometry.map, np.arange(region.side.size)[factor.place]
        if idle is not None and isinstance(own, (*_BOXES, *_BALLS)):
            held, place = place[idle[place]], place[~idle[place]]
            builder.low[1 + held] = builder.high[1 + held] = region.inside[held]
        if isinstance(own, (*_BOXES, *_PROBABILITIES)):
            low, high = (end[place] for end in region.ranges)
            capped = isinstance(own, (*_BOXES, CappedSimplex))
            builder.low[1 + place], builder.high[1 + place] = low, high if capped else math.inf
        if len(place) and not isinstance(own, _BOXES):
            _confine_copies(builder, factor, place)


def _confine_copies(builder: Builder, factor: Factor, place: Indices) -> None:
    geometry, own = factor.geometry, factor.geometry.map
    like = torch.zeros(factor.shape, dtype=torch.float64, device="cpu")
    copies, size = geometry.rows(like).shape[:-1], geometry.size(like)
    settings = {name: value.cpu() for name, value in geometry.settings().items()}
    # The entries, one copy of the set after another.
    index = geometry.rows(torch.arange(like.numel(), device="cpu").view(factor.shape)).flatten()
    order = index.numpy()[np.isin(index.numpy() + factor.place.start, place)]
    used, owners = np.unique(geometry.copy_of_entries(like)[order], return_inverse=True)
    count, entries = len(used), 1 + factor.place.start + order
    extent = settings.get("radius", settings.get("gamma", torch.zeros(()))).expand(copies)
    radius = extent.reshape(-1).numpy()[used]

    if isinstance(own, _PROBABILITIES):
        builder.add("zero", count, (entries, 1.0, owners), (0, -1.0))
    if isinstance(own, Ball):
        center = geometry.center(like).reshape(-1).numpy()[order]
        builder.norms(count, owners, [(0, radius)], [(entries, 1.0), (0, -center)])
    elif isinstance(own, L1Ball | Budget):
        sizes = builder.variables(len(entries), 0.0, 1.0 if isinstance(own, Budget) else math.inf)
        for sign in (1.0, -1.0):
            builder.add("orthant", len(entries), (sizes, 1.0), (entries, sign))
        builder.add("orthant", count, (0, radius), (sizes, -1.0, owners))
    elif isinstance(own, Ellipsoid):
        axes = settings["factor"].expand(*copies, size, -1).reshape(count, size, -1).numpy()
        center = settings["center"].expand(*copies, size).reshape(-1).numpy()
        along = builder.variables(count * axes.shape[2]).reshape(count, 1, -1)
        rows = np.arange(len(entries)).reshape(count, size, 1)
        builder.add("zero", len(entries), (entries, -1.0), (0, center), (along, axes, rows))
        builder.norms(
            count, np.arange(count).repeat(axes.shape[2]), [(0, 1.0)], [(along.ravel(), 1.0)]
        )
    elif isinstance(own, ChiSquareBall):
        head = np.sqrt(radius / size)
        builder.norms(count, owners, [(0, head)], [(entries, 1.0), (0, -1 / size)])
    elif isinstance(own, KLBall):
        terms = builder.variables(len(entries))
        prior = geometry.center(like).reshape(-1).numpy()[order]
        builder.triples(
            "exponential", len(entries), [(terms, -1.0)], [(entries, 1.0)], [(0, prior)]
        )
        builder.add("orthant", count, (0, radius), (terms, -1.0, owners))
