"""Robust optimization: decisions that hold up under every scenario in a set."""

from torch_oco.robust._pairing import Pairing
from torch_oco.robust._problem import RobustProblem
from torch_oco.robust._ready import RobustLeastSquares, RobustLinear, RobustQuadratic
from torch_oco.robust._results import Audit, FeasibilityResult, RobustResult, WorstCase
from torch_oco.robust._uncertain import Uncertain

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
