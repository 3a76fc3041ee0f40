"""Linearisations and multipliers in, bounds out. Nothing here knows how a point was found."""

from torch_oco.proofs._evidence import Evidence, Mean, Point, Sample, record_of
from torch_oco.proofs._margins import Accuracy, crossed_bounds, narrow_rounding
from torch_oco.proofs._result import (
    Convexity,
    History,
    Looked,
    MatrixGameBatch,
    MatrixGameResult,
    Result,
    draw,
)
from torch_oco.proofs._saddle import Nearby, SaddleProof, unbounded
from torch_oco.proofs._second_look import (
    BRIEF_EVALUATIONS,
    EVALUATIONS,
    LARGE,
    Domain,
    Stated,
    by_autograd,
    refute_lower,
    refute_saddle,
    refute_upper,
    unreadable,
)
from torch_oco.proofs._status import (
    AT_ROUNDING,
    Ending,
    Interval,
    Status,
    Tolerance,
    falls_for_ever,
    verdict,
)
from torch_oco.proofs._table import allow_for_conversion, product_error, table_bounds
from torch_oco.proofs._tree import TreeCertificate, TreeGameResult, TreeProof
from torch_oco.proofs.rounds._account import Account, Detour, carry_back, detour_cost
from torch_oco.proofs.rounds._estimate import ErrorProof, Observation, joined
from torch_oco.proofs.rounds._game import GameSums, game_interval
from torch_oco.proofs.rounds._joint import JointBounds, JointSums, Lemma2, tangent_bounds
from torch_oco.proofs.rounds._result import JointResult

__all__ = [
    "AT_ROUNDING",
    "BRIEF_EVALUATIONS",
    "EVALUATIONS",
    "LARGE",
    "Account",
    "Accuracy",
    "Convexity",
    "Detour",
    "Domain",
    "Ending",
    "ErrorProof",
    "Evidence",
    "GameSums",
    "History",
    "Interval",
    "JointBounds",
    "JointResult",
    "JointSums",
    "Lemma2",
    "Looked",
    "MatrixGameBatch",
    "MatrixGameResult",
    "Mean",
    "Nearby",
    "Observation",
    "Point",
    "Result",
    "SaddleProof",
    "Sample",
    "Stated",
    "Status",
    "Tolerance",
    "TreeCertificate",
    "TreeGameResult",
    "TreeProof",
    "allow_for_conversion",
    "by_autograd",
    "carry_back",
    "crossed_bounds",
    "detour_cost",
    "draw",
    "falls_for_ever",
    "game_interval",
    "joined",
    "narrow_rounding",
    "product_error",
    "record_of",
    "refute_lower",
    "refute_saddle",
    "refute_upper",
    "table_bounds",
    "tangent_bounds",
    "unbounded",
    "unreadable",
    "verdict",
]
