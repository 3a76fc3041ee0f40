"""A function that was read, as sparse coefficients on its variables and on convex atoms."""

from torch_oco.functions.lifting import _atoms as atoms
from torch_oco.functions.lifting._atoms import Atom
from torch_oco.functions.lifting._data import Data
from torch_oco.functions.lifting._lift import lift, lift_condition, lift_uncertain, worst_case_rows
from torch_oco.functions.lifting._lifted import Group, LiftedProblem, Region, Side
from torch_oco.functions.lifting._sparse import (
    Indices,
    Sparse,
    Unliftable,
    Vector,
    from_dense,
    from_entries,
    magnitudes,
    picking,
    row_of_entries,
    scaled_rows,
    stacked,
    widened,
    with_values,
)

__all__ = [
    "Atom",
    "Data",
    "Group",
    "Indices",
    "LiftedProblem",
    "Region",
    "Side",
    "Sparse",
    "Unliftable",
    "Vector",
    "atoms",
    "from_dense",
    "from_entries",
    "lift",
    "lift_condition",
    "lift_uncertain",
    "magnitudes",
    "picking",
    "row_of_entries",
    "scaled_rows",
    "stacked",
    "widened",
    "with_values",
    "worst_case_rows",
]
