"""The methods that a robust search may use. Each is a `search.Method`, in a file of its own."""

from torch_oco.robust.methods._best_reply import WorstRows
from torch_oco.robust.methods._conic import ConicSolve, LeastViolation, LiftedBounds
from torch_oco.robust.methods._levels import levels
from torch_oco.robust.methods._pairings import Bisection, PairedFeasibility
from torch_oco.robust.methods._players import FeasibilityPlayers, OptimumPlayers, SlaterSearch
from torch_oco.robust.methods._primal_dual import PrimalDual
from torch_oco.robust.methods._setting import Setting
from torch_oco.robust.methods._trust_region import RobustTrustRegion
from torch_oco.robust.methods._working_set import LinearRows, WorkingSet

__all__ = [
    "Bisection",
    "ConicSolve",
    "FeasibilityPlayers",
    "LeastViolation",
    "LiftedBounds",
    "LinearRows",
    "OptimumPlayers",
    "PairedFeasibility",
    "PrimalDual",
    "RobustTrustRegion",
    "Setting",
    "SlaterSearch",
    "WorkingSet",
    "WorstRows",
    "levels",
]
