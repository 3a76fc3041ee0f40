"""Linearisations and multipliers in, bounds out. Nothing here knows how a point was found."""

from torch_oco.proofs._evidence import Evidence, Mean, Point, Sample, record_of
from torch_oco.proofs._margins import support_bound
from torch_oco.proofs._result import MatrixGameBatch, MatrixGameResult, Result
from torch_oco.proofs._status import AT_ROUNDING, Ending, Status, Tolerance

__all__ = [
    "AT_ROUNDING",
    "Ending",
    "Evidence",
    "MatrixGameBatch",
    "MatrixGameResult",
    "Mean",
    "Point",
    "Result",
    "Sample",
    "Status",
    "Tolerance",
    "record_of",
    "support_bound",
]
