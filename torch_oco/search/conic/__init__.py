"""Conic programs: stating them, solving them, and having their answers proved."""

from torch_oco.search.conic._clarabel import by_clarabel
from torch_oco.search.conic._findings import Findings
from torch_oco.search.conic._finish import ConicFinish
from torch_oco.search.conic._highs import by_highs
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._regions import boxed, has_conic_form, nearest_in, with_inside, worst_in
from torch_oco.search.conic._saddle import SaddleFindings, SaddleFinish
from torch_oco.search.conic._solve import solve_program
from torch_oco.search.conic._stop import Stop

__all__ = [
    "Answer",
    "ConicFinish",
    "Findings",
    "Program",
    "SaddleFindings",
    "SaddleFinish",
    "Stop",
    "boxed",
    "by_clarabel",
    "by_highs",
    "has_conic_form",
    "nearest_in",
    "solve_program",
    "with_inside",
    "worst_in",
]
