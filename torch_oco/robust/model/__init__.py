"""A robust problem as the user states it, and its rows as the solvers see them."""

from torch_oco.robust.model._model import Model, Prober, Tangent
from torch_oco.robust.model._ready import RobustLeastSquares, RobustLinear, RobustQuadratic
from torch_oco.robust.model._split import SplitTerm
from torch_oco.robust.model._term import Source, Term
from torch_oco.robust.model._uncertain import Uncertain
from torch_oco.robust.model._wasserstein import Distribution, Wasserstein

__all__ = [
    "Distribution",
    "Model",
    "Prober",
    "RobustLeastSquares",
    "RobustLinear",
    "RobustQuadratic",
    "Source",
    "SplitTerm",
    "Tangent",
    "Term",
    "Uncertain",
    "Wasserstein",
]
