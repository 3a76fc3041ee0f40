"""Linearisations of a game, their weighted means, and the regret bounds that those prove.

A linearisation is kept as one flat float64 vector, a "record", so that a weighted mean of records
is again a record. One point's certificate and a whole run's are then the same computation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco._precision import TINY, rounding
from torch_oco.maps import VAST, Block, factors_of
from torch_oco.proofs._margins import support_bound

Point = list[Tensor]


class Sample(NamedTuple):
    """A problem's answer at one point."""

    #: Each block's gradient, with the sign that the block descends.
    fields: list[Tensor]
    #: Numbers of the problem's own, which are averaged along with the point.
    values: Tensor
    #: Where the answer was taken, if the point that was asked for was perturbed.
    point: Point | None = None


def record_of(point: Point, sample: Sample) -> Tensor:
    """The linearisation at `point`, or at the sample's own point if it has one."""
    z = torch.cat([part.reshape(-1) for part in sample.point or point])
    field = torch.cat([part.reshape(-1) for part in sample.fields])
    linear = torch.cat([field, field * z, sample.values])
    return torch.cat([z, linear, linear.abs()])


class Evidence:
    """A record, unpacked. `terms` is the number of linearisations that were averaged into it."""

    def __init__(self, blocks: Sequence[Block], record: Tensor, terms: int) -> None:
        self.blocks, self.record, self.terms = blocks, record, terms
        sizes = [block.shape.numel() for block in blocks]
        total = sum(sizes)

        def unpack(flat: Tensor) -> Point:
            return [part.view(b.shape) for part, b in zip(flat.split(sizes), blocks, strict=True)]

        linear, magnitudes = record[total:].chunk(2)
        self.point = unpack(record[:total])
        self.fields, self._products = unpack(linear[:total]), unpack(linear[total : 2 * total])
        self.values, self.value_sizes = linear[2 * total :], magnitudes[2 * total :]
        self._field_sizes = unpack(magnitudes[:total])
        self._product_sizes = unpack(magnitudes[total : 2 * total])
        #: The relative rounding error of the means, and of the problem's own sums.
        self.noise = rounding(terms + total)

    def regret(self, index: int, doubt: Tensor | float = 0.0) -> Tensor:
        """For each copy of a block, bound the mean of <field_t, z_t - z> over all z of its set.

        `doubt` is the size of the terms that may have cancelled when a field was computed.
        """
        geometry = self.blocks[index].geometry
        error = self.noise * (self._field_sizes[index] + doubt)
        inner = geometry.sum(self._products[index] + self.noise * self._product_sizes[index])
        bound = inner + support_bound(geometry, -self.fields[index], error)
        return torch.nan_to_num(bound, nan=math.inf, posinf=math.inf)

    def regret_within(self, index: int, doubt: Tensor | float = 0.0) -> tuple[float, float]:
        """(a, b) such that a block's regret is at most a + b·R against points within R of its own.

        On an unbounded set, project z̄ - s·field to p. Then <field, p - z> ≤ <z̄ - p, p - z>/s for
        every z of the set, and ‖p - z‖ ≤ ‖p - z̄‖ + R.
        """
        block = self.blocks[index]
        errors = self.noise * (self._field_sizes[index] + doubt)
        fixed = float((self._products[index] + self.noise * self._product_sizes[index]).sum())
        slope = 0.0
        for factor in factors_of(block.geometry, block.shape):
            geometry = factor.geometry
            point, field, error = map(factor.of, (self.point[index], self.fields[index], errors))
            if (geometry.radius(point) < VAST).all():
                fixed += float(support_bound(geometry, -field, error).sum())
                continue
            size = float(point.norm()) or 1.0
            step = size / max(float(field.norm()), math.sqrt(TINY))
            there = geometry.project(point - step * field)
            # The projection is exact only to the rounding of the point.
            moved = float((point - there).norm()) + self.noise * size
            fixed += moved**2 / step - float((field * there).sum()) + float(error.norm()) * size
            slope += moved / step + float(error.norm())
        return fixed, slope

    def scatter(self, index: int) -> Tensor:
        """The part of `regret` that is due to the averaged points lying apart."""
        centred = self._products[index] - self.fields[index] * self.point[index]
        return self.blocks[index].geometry.sum(centred)

    def size(self, index: int) -> Tensor:
        """For each copy of a block, the mean of Σ|field·z|."""
        return self.blocks[index].geometry.sum(self._product_sizes[index])


class Mean:
    """A running weighted mean of records."""

    def __init__(self) -> None:
        self.terms = 0
        self.weight = 0.0
        self._sum: Tensor | None = None

    def add(self, record: Tensor, weight: float) -> None:
        self._sum = record * weight if self._sum is None else self._sum.add(record, alpha=weight)
        self.weight += weight
        self.terms += 1

    def record(self) -> Tensor:
        assert self._sum is not None
        return self._sum / self.weight
