"""Linearisations and multipliers in, bounds out. Nothing here knows how a point was found."""

from torch_oco.proofs._best_pair import BestPair, BestPairs
from torch_oco.proofs._evidence import Evidence, Mean, Point, Sample, record_of
from torch_oco.proofs._halts import Halt
from torch_oco.proofs._joint import (
    ErrorProof,
    JointBounds,
    JointResult,
    JointSums,
    Lemma2,
    Observation,
)
from torch_oco.proofs._margins import Accuracy, crossed_bounds, narrow_rounding
from torch_oco.proofs._regrets import Account, GameSums, game_interval, look_again, tangent_bounds
from torch_oco.proofs._result import (
    Convexity,
    History,
    Looked,
    MatrixGameBatch,
    MatrixGameResult,
    Result,
    draw,
)
from torch_oco.proofs._saddle import Nearby, SaddleProof
from torch_oco.proofs._saddle_judge import SaddleJudge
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
    Ending,
    Interval,
    Status,
    Tolerance,
    falls_for_ever,
    verdict,
)
from torch_oco.proofs._table import allow_for_conversion, product_error, table_bounds
from torch_oco.proofs._tree import TreeCertificate, TreeGameResult, TreeProof

__all__ = [
    "BRIEF_EVALUATIONS",
    "EVALUATIONS",
    "LARGE",
    "Account",
    "Accuracy",
    "BestPair",
    "BestPairs",
    "Convexity",
    "Domain",
    "Ending",
    "ErrorProof",
    "Evidence",
    "GameSums",
    "Halt",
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
    "SaddleJudge",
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
    "crossed_bounds",
    "draw",
    "falls_for_ever",
    "game_interval",
    "look_again",
    "narrow_rounding",
    "product_error",
    "record_of",
    "refute_lower",
    "refute_saddle",
    "refute_upper",
    "table_bounds",
    "tangent_bounds",
    "unreadable",
    "verdict",
]
