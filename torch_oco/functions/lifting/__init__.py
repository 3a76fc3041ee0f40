"""A function that was read, as sparse rows over its variable's entries and its convex atoms.

The columns are the number 1, the entries, and atoms of earlier columns. An uncertain row's worst
case is an atom too. A row is convex if no atom has a negative coefficient. The conic program and
its proof are both made from this one form.

Lifting raises `Unliftable`, and the function is then solved on its gradients alone, if an operation
has no atom, there are too many coefficients, a curved term depends on both x and u, an equality
holds a curved term, or convexity does not follow from the signs alone.
"""

from torch_oco.functions import _atoms as atoms
from torch_oco.functions._atoms import Atom, Vector
from torch_oco.functions.lifting._lift import (
    Data,
    lift,
    lift_condition,
    lift_uncertain,
    worst_case_rows,
)
from torch_oco.functions.lifting._lifted import Group, LiftedProblem, Region, Side
from torch_oco.functions.lifting._sparse import (
    Indices,
    Sparse,
    Unliftable,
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
