"""Bounds for functions with a lifted form, from the multipliers that a solver proposes."""

from torch_oco.proofs.lifted._lower import LowerBound
from torch_oco.proofs.lifted._minorant import Minorant
from torch_oco.proofs.lifted._upper import (
    UpperBound,
    Worst,
    argument_errors,
    extent,
    loss_problem,
    lower_bound_beside,
    row_sizes,
    upper_bound_of,
    worst_of,
)

Ceiling, Floor = UpperBound, LowerBound
ceiling_of, floor_under = upper_bound_of, lower_bound_beside

__all__ = [
    "Ceiling",
    "Floor",
    "LowerBound",
    "Minorant",
    "UpperBound",
    "Worst",
    "argument_errors",
    "ceiling_of",
    "extent",
    "floor_under",
    "loss_problem",
    "lower_bound_beside",
    "row_sizes",
    "upper_bound_of",
    "worst_of",
]
