"""Dense interior-point methods."""

from torch_oco.search.interior._cones import SIMPLICES, Cone, cone_of, describable
from torch_oco.search.interior._conic import ConicSolver, Rows, Solution
from torch_oco.search.interior._matrix import InteriorPoint

__all__ = [
    "SIMPLICES",
    "Cone",
    "ConicSolver",
    "InteriorPoint",
    "Rows",
    "Solution",
    "cone_of",
    "describable",
]
