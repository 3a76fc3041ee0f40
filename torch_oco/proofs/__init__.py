"""Linearisations and multipliers in, bounds out. Nothing here knows how a point was found."""

from torch_oco.proofs._evidence import Evidence, Mean, Point, Sample, record_of
from torch_oco.proofs._margins import Accuracy, crossed_bounds, narrow_rounding
from torch_oco.proofs._result import (
    Convexity,
    History,
    MatrixGameBatch,
    MatrixGameResult,
    Result,
    draw,
)
from torch_oco.proofs._saddle import Nearby, SaddleProof, unbounded
from torch_oco.proofs._status import (
    AT_ROUNDING,
    Ending,
    Interval,
    Status,
    Tolerance,
    falls_for_ever,
    verdict,
)
from torch_oco.proofs._table import product_error, table_bounds
from torch_oco.proofs._tree import TreeCertificate, TreeGameResult, TreeProof
from torch_oco.proofs.rounds._account import Account, Detour, carry_back, detour_cost
from torch_oco.proofs.rounds._estimate import ErrorProof, Observation, joined
from torch_oco.proofs.rounds._game import GameSums, game_interval
from torch_oco.proofs.rounds._joint import JointBounds, JointSums, Lemma2, tangent_bounds
from torch_oco.proofs.rounds._result import JointResult

__all__ = [
    "AT_ROUNDING",
    "Account",
    "Accuracy",
    "Convexity",
    "Detour",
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
    "MatrixGameBatch",
    "MatrixGameResult",
    "Mean",
    "Nearby",
    "Observation",
    "Point",
    "Result",
    "SaddleProof",
    "Sample",
    "Status",
    "Tolerance",
    "TreeCertificate",
    "TreeGameResult",
    "TreeProof",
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
    "table_bounds",
    "tangent_bounds",
    "unbounded",
    "verdict",
]
