"""Dense interior-point methods."""

from torch_oco.search.interior._cones import SIMPLICES, Cone, cone_of, describable
from torch_oco.search.interior._dense import DenseSolver, relative_error
from torch_oco.search.interior._matrix import InteriorPoint
from torch_oco.search.interior._robust import ConicSolver, Rows, Solution
from torch_oco.search.interior._split import dense_part, multiples, split

__all__ = [
    "SIMPLICES",
    "Cone",
    "ConicSolver",
    "DenseSolver",
    "InteriorPoint",
    "Rows",
    "Solution",
    "cone_of",
    "dense_part",
    "describable",
    "multiples",
    "relative_error",
    "split",
]
