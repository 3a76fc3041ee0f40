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

__all__ = [
    "LowerBound",
    "Minorant",
    "UpperBound",
    "Worst",
    "argument_errors",
    "extent",
    "loss_problem",
    "lower_bound_beside",
    "row_sizes",
    "upper_bound_of",
    "worst_of",
]
