"""Ways to propose points. A search may use any heuristic, since it proves nothing."""

from torch_oco.search._cuts import MOST_VARIABLES, Cuts, flat, mixed
from torch_oco.search._engine import CHECK_EVERY, Engine, Problem
from torch_oco.search._level import SaddleLevels
from torch_oco.search._saddle import SIDES, SaddleProblem, SaddleSearch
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
from torch_oco.search.rounds import (
    Closure,
    Reply,
    Tangent,
    best_reply,
    holding,
    play,
    probe,
    probe_reading,
)

__all__ = [
    "CHECK_EVERY",
    "MOST_VARIABLES",
    "SIDES",
    "SIMPLICES",
    "Answer",
    "Closure",
    "Cone",
    "ConicSolver",
    "Cuts",
    "Engine",
    "InteriorPoint",
    "Problem",
    "Program",
    "Reply",
    "Rows",
    "SaddleLevels",
    "SaddleProblem",
    "SaddleSearch",
    "Solution",
    "Tangent",
    "best_reply",
    "cone_of",
    "describable",
    "flat",
    "holding",
    "in_play",
    "mixed",
    "play",
    "probe",
    "probe_reading",
    "solve_program",
    "with_spares",
]
