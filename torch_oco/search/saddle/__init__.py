"""The search for a saddle point of any convex-concave function of two blocks."""

from torch_oco.search.saddle._problem import SaddleProblem
from torch_oco.search.saddle._search import SIDES, SaddleSearch

__all__ = ["SIDES", "SaddleProblem", "SaddleSearch"]
