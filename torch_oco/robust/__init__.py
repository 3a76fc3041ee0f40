"""Robust optimization: decisions that hold up under every scenario in a set."""

from torch_oco.proofs.robust import Audit, FeasibilityResult, RobustResult, WorstCase
from torch_oco.robust._pairing import Pairing
from torch_oco.robust._problem import RobustProblem
from torch_oco.robust.model import (
    Distribution,
    RobustLeastSquares,
    RobustLinear,
    RobustQuadratic,
    Uncertain,
    Wasserstein,
)

__all__ = [
    "Audit",
    "Distribution",
    "FeasibilityResult",
    "Pairing",
    "RobustLeastSquares",
    "RobustLinear",
    "RobustProblem",
    "RobustQuadratic",
    "RobustResult",
    "Uncertain",
    "Wasserstein",
    "WorstCase",
]
