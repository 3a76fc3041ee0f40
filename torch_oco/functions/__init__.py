"""A user's function: evaluating it in float64, reading its structure, and probing it."""

from torch_oco.functions._closure import differentiate, require_scalar
from torch_oco.functions._convexity import below_tangent, not_convex, random_like, require_curvature
from torch_oco.functions._examine import Verdict, examine
from torch_oco.functions._function import Function, gradients, leaves
from torch_oco.functions._read import Reading, read, read_closure
from torch_oco.functions.probing import Nudge, interior
from torch_oco.functions.reading import evaluate, ordered
from torch_oco.functions.recording import doubt, is_recording, support_atom, unobserved

__all__ = [
    "Function",
    "Nudge",
    "Reading",
    "Verdict",
    "below_tangent",
    "differentiate",
    "doubt",
    "evaluate",
    "examine",
    "gradients",
    "interior",
    "is_recording",
    "leaves",
    "not_convex",
    "ordered",
    "random_like",
    "read",
    "read_closure",
    "require_curvature",
    "require_scalar",
    "support_atom",
    "unobserved",
]
