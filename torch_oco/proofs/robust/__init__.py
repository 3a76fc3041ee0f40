"""Bounds on a robust problem, from linearisations of its rows, and the types of its results."""

from torch_oco.proofs.robust._bounds import Bounds, Decision, Proof, Regrets
from torch_oco.proofs.robust._results import Audit, FeasibilityResult, RobustResult, WorstCase
from torch_oco.proofs.robust._rows import Rows, along, by_row, plain_rows, worst_rows
from torch_oco.proofs.robust._verdict import UNBOUNDED, Judge, feasibility_verdict

__all__ = [
    "UNBOUNDED",
    "Audit",
    "Bounds",
    "Decision",
    "FeasibilityResult",
    "Judge",
    "Proof",
    "Regrets",
    "RobustResult",
    "Rows",
    "WorstCase",
    "along",
    "by_row",
    "feasibility_verdict",
    "plain_rows",
    "worst_rows",
]
