"""Bounds for functions with a lifted form, from the multipliers that a finish proposes."""

from torch_oco.proofs.lifted._ceiling import Ceiling, ceiling_of, floor_under, row_sizes
from torch_oco.proofs.lifted._floor import Floor
from torch_oco.proofs.lifted._minorant import Minorant
from torch_oco.proofs.lifted._worst import Worst, argument_errors, extent, loss_problem, worst_of

__all__ = [
    "Ceiling",
    "Floor",
    "Minorant",
    "Worst",
    "argument_errors",
    "ceiling_of",
    "extent",
    "floor_under",
    "loss_problem",
    "row_sizes",
    "worst_of",
]
