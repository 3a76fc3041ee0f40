"""Conic programs: stating them, solving them, and having their answers proved."""

from torch_oco.search.conic._libraries import by_clarabel, by_highs
from torch_oco.search.conic._lifted import (
    GAP_SHARE,
    Findings,
    LiftedSolver,
    SaddleFindings,
    SaddleSolver,
)
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._regions import boxed, nearest_in, with_inside, worst_in
from torch_oco.search.conic._solve import solve_program
from torch_oco.search.conic._stopping import Stop, factoring_work

__all__ = [
    "GAP_SHARE",
    "Answer",
    "Findings",
    "LiftedSolver",
    "Program",
    "SaddleFindings",
    "SaddleSolver",
    "Stop",
    "boxed",
    "by_clarabel",
    "by_highs",
    "factoring_work",
    "nearest_in",
    "solve_program",
    "with_inside",
    "worst_in",
]
