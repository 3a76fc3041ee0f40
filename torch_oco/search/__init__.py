"""One driver, and the methods that propose points to a proof. They decide no status."""

from torch_oco.search._closures import Reply, best_reply, play
from torch_oco.search._driver import Method, MethodChoice, Search, StallWatch, allows_solvers
from torch_oco.search._level import Cut, MinimumLevels
from torch_oco.search._mirror_prox import CHECK_EVERY, MirrorProx
from torch_oco.search._players import Players, round_work, solver_work
from torch_oco.search._splitting import Splitting
from torch_oco.search._trust_region import TrustRegion
from torch_oco.search.bilinear import PDHG, Libraries, Matchers, Plans, SparseGame
from torch_oco.search.conic import (
    GAP_SHARE,
    Findings,
    LiftedSolver,
    Program,
    boxed,
    nearest_in,
    solve_program,
    with_inside,
    worst_in,
)
from torch_oco.search.interior import InteriorPoint, in_play, with_spares
from torch_oco.search.pessimization import (
    Oracle,
    Weigh,
    WorstTangent,
    best_reply_methods,
    evaluation_work,
    smooth_in,
)
from torch_oco.search.saddle import SIDES, SaddleProblem, SaddleSearch

__all__ = [
    "CHECK_EVERY",
    "GAP_SHARE",
    "PDHG",
    "SIDES",
    "Cut",
    "Findings",
    "InteriorPoint",
    "Libraries",
    "LiftedSolver",
    "Matchers",
    "Method",
    "MethodChoice",
    "MinimumLevels",
    "MirrorProx",
    "Oracle",
    "Plans",
    "Players",
    "Program",
    "Reply",
    "SaddleProblem",
    "SaddleSearch",
    "Search",
    "SparseGame",
    "Splitting",
    "StallWatch",
    "TrustRegion",
    "Weigh",
    "WorstTangent",
    "allows_solvers",
    "best_reply",
    "best_reply_methods",
    "boxed",
    "evaluation_work",
    "in_play",
    "nearest_in",
    "play",
    "round_work",
    "smooth_in",
    "solve_program",
    "solver_work",
    "with_inside",
    "with_spares",
    "worst_in",
]
