"""Conic programs: stating them, and handing them to a solver."""

from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._solve import solve_program

__all__ = ["Answer", "Program", "solve_program"]
