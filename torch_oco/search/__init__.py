"""Ways to propose points. A search may use any heuristic, since it proves nothing."""

from torch_oco.search._blend import blending_weights
from torch_oco.search._closures import Reply, best_reply, play
from torch_oco.search._engine import Engine
from torch_oco.search._stall import STALLED, StallWatch
from torch_oco.search._trust_box import TrustBox
from torch_oco.search._tuning import BOXES_AFTER, CHECK_EVERY, FINISH_SHARE
from torch_oco.search._working_set import in_play, with_spares
from torch_oco.search.bilinear import Plans, SparseFinish, SparseGame
from torch_oco.search.conic import (
    ConicFinish,
    Findings,
    Method,
    Program,
    boxed,
    has_conic_form,
    nearest_in,
    rounds_before_finish,
    solve_program,
    wants_finish,
    with_inside,
    worst_in,
)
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
from torch_oco.search.level import Cut, MinimumLevels
from torch_oco.search.saddle import SIDES, SaddleProblem, SaddleSearch

__all__ = [
    "BOXES_AFTER",
    "CHECK_EVERY",
    "FINISH_SHARE",
    "SIDES",
    "SIMPLICES",
    "STALLED",
    "Cone",
    "ConicFinish",
    "ConicSolver",
    "Cut",
    "Engine",
    "Findings",
    "InteriorPoint",
    "Method",
    "MinimumLevels",
    "Plans",
    "Program",
    "Reply",
    "Rows",
    "SaddleProblem",
    "SaddleSearch",
    "Solution",
    "SparseFinish",
    "SparseGame",
    "StallWatch",
    "TrustBox",
    "best_reply",
    "blending_weights",
    "boxed",
    "cone_of",
    "describable",
    "has_conic_form",
    "in_play",
    "nearest_in",
    "play",
    "rounds_before_finish",
    "solve_program",
    "wants_finish",
    "with_inside",
    "with_spares",
    "worst_in",
]
