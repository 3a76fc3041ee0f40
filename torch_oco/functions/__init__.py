"""A user's function: evaluating it in float64, reading its structure, and probing it."""

from torch_oco.functions._closure import differentiate, require_scalar
from torch_oco.functions._convexity import below_tangent, not_convex, random_like, require_curvature
from torch_oco.functions._function import Function, gradients, leaves

__all__ = [
    "Function",
    "below_tangent",
    "differentiate",
    "gradients",
    "leaves",
    "not_convex",
    "random_like",
    "require_curvature",
    "require_scalar",
]
