"""All that is known about a user's function: its record, curvature, kinks and lifted form.

`examine` turns one call into a verdict, in four stages:

1. `recording/` translates each of torch's kernels into the nodes of a graph (`_graph.py`).
2. `_curvature.py` applies the rules of composition to the graph's atoms (`_atoms.py`).
3. `rewriting/` finds an equal graph wherever those rules give up.
4. `_examine.py` checks the graph against the function, and probes what is still unproved.

`lifting/` then turns a proved graph into sparse rows for the conic solvers and their proofs.
"""

from torch_oco.functions._examine import Verdict, examine
from torch_oco.functions._function import Function, Overdue, gradients, leaves, time_limited
from torch_oco.functions._graph import evaluate, ordered
from torch_oco.functions._probes import below_tangent, not_convex
from torch_oco.functions._reading import Reading, read, read_closure
from torch_oco.functions._sampling import (
    Perturbation,
    interior,
    is_long,
    random_like,
    toward_extreme,
)
from torch_oco.functions.recording import doubt, is_recording, support_atom, unobserved

__all__ = [
    "Function",
    "Overdue",
    "Perturbation",
    "Reading",
    "Verdict",
    "below_tangent",
    "doubt",
    "evaluate",
    "examine",
    "gradients",
    "interior",
    "is_long",
    "is_recording",
    "leaves",
    "not_convex",
    "ordered",
    "random_like",
    "read",
    "read_closure",
    "support_atom",
    "time_limited",
    "toward_extreme",
    "unobserved",
]
