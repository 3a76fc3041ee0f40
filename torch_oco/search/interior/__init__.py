"""One interior-point method, and a linear system for each structure that it solves.

`_method.py` holds the loop and `_cones.py` the cones' arithmetic. The systems are those of a batch
of matrix games, of robust linear rows, and of any conic program with a large dense block.
"""

from torch_oco.search.interior._dense import DenseSolver, relative_error
from torch_oco.search.interior._games import InteriorPoint
from torch_oco.search.interior._method import follow, in_play, with_spares
from torch_oco.search.interior._rows import RobustSystem, Rows, SetCone, Solution
from torch_oco.search.interior._structure import dense_part, multiples, split

__all__ = [
    "DenseSolver",
    "InteriorPoint",
    "RobustSystem",
    "Rows",
    "SetCone",
    "Solution",
    "dense_part",
    "follow",
    "in_play",
    "multiples",
    "relative_error",
    "split",
    "with_spares",
]
