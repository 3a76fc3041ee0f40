"""Ways to propose points. A search may use any heuristic, since it proves nothing."""

from torch_oco.search._cuts import MOST_VARIABLES, Cuts, flat, mixed
from torch_oco.search._engine import CHECK_EVERY, Engine, Problem
from torch_oco.search._level import SaddleLevels
from torch_oco.search._working_set import in_play, with_spares
from torch_oco.search.conic import Answer, Program, solve_program
from torch_oco.search.interior import (
    SIMPLICES,
    Cone,
    ConicSolver,
    InteriorPoint,
    Rows,
    Solution,
    cone_of,
    describable,
)

__all__ = [
    "CHECK_EVERY",
    "MOST_VARIABLES",
    "SIMPLICES",
    "Answer",
    "Cone",
    "ConicSolver",
    "Cuts",
    "Engine",
    "InteriorPoint",
    "Problem",
    "Program",
    "Rows",
    "SaddleLevels",
    "Solution",
    "cone_of",
    "describable",
    "flat",
    "in_play",
    "mixed",
    "solve_program",
    "with_spares",
]
