"""Linearisations and multipliers in, bounds out. Nothing here knows how a point was found."""

from torch_oco.proofs._evidence import Evidence, Mean, Point, Sample, record_of
from torch_oco.proofs._margins import Accuracy, crossed_bounds, narrow_rounding, support_bound
from torch_oco.proofs._result import (
    Convexity,
    History,
    MatrixGameBatch,
    MatrixGameResult,
    Result,
    draw,
)
from torch_oco.proofs._saddle import SaddleProof
from torch_oco.proofs._status import AT_ROUNDING, Ending, Interval, Status, Tolerance, verdict
from torch_oco.proofs._table import product_error, table_bounds
from torch_oco.proofs._tree import TreeCertificate, TreeGameResult, TreeProof

__all__ = [
    "AT_ROUNDING",
    "Accuracy",
    "Convexity",
    "Ending",
    "Evidence",
    "History",
    "Interval",
    "MatrixGameBatch",
    "MatrixGameResult",
    "Mean",
    "Point",
    "Result",
    "SaddleProof",
    "Sample",
    "Status",
    "Tolerance",
    "TreeCertificate",
    "TreeGameResult",
    "TreeProof",
    "crossed_bounds",
    "draw",
    "narrow_rounding",
    "product_error",
    "record_of",
    "support_bound",
    "table_bounds",
    "verdict",
]
