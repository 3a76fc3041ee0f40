"""A robust problem as a game for the players."""

from torch_oco.robust.game._ascent import Ascent
from torch_oco.robust.game._audit import audit, worst_cases
from torch_oco.robust.game._lagrangian import Lagrangian

__all__ = ["Ascent", "Lagrangian", "audit", "worst_cases"]
