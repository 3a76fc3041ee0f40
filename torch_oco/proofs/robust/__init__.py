"""Bounds on a robust problem, from linearisations of its rows, and the types of its results."""

from torch_oco.proofs._result import Audit, FeasibilityResult, RobustResult, WorstCase
from torch_oco.proofs.robust._bounds import (
    Bounds,
    Decision,
    Proof,
    Regrets,
    Rows,
    along,
    by_row,
    plain_rows,
    worst_rows,
)
from torch_oco.proofs.robust._judge import FeasibilityJudge, Judge

__all__ = [
    "Audit",
    "Bounds",
    "Decision",
    "FeasibilityJudge",
    "FeasibilityResult",
    "Judge",
    "Proof",
    "Regrets",
    "RobustResult",
    "Rows",
    "WorstCase",
    "along",
    "by_row",
    "plain_rows",
    "worst_rows",
]
