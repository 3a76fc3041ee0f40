"""Robust optimization: decisions that hold up under every scenario in a set."""

from torch_oco.proofs.robust import Audit, FeasibilityResult, RobustResult, WorstCase
from torch_oco.robust._problem import RobustProblem
from torch_oco.robust.model import RobustLeastSquares, RobustLinear, RobustQuadratic, Uncertain
from torch_oco.robust.pairings import Pairing

__all__ = [
    "Audit",
    "FeasibilityResult",
    "Pairing",
    "RobustLeastSquares",
    "RobustLinear",
    "RobustProblem",
    "RobustQuadratic",
    "RobustResult",
    "Uncertain",
    "WorstCase",
]
