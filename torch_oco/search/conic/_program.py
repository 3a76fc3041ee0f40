"""A sparse conic program, and what a solver says of it."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
#: A SciPy CSR array.
Sparse = Any


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost·z over low ≤ z ≤ high, with the rows matrix @ z + offset in a product of cones.

    The first `equalities` rows are 0, and the next `inequalities` are at least 0. Then come the
    second-order cones, the exponential cones and the power cones.

    Attributes:
        second_order: The size of each cone of rows (t, a) with ‖a‖ ≤ t.
        exponential: The number of cones of rows (a, b, c) with b·exp(a/b) ≤ c.
        power: The p of each cone of rows (a, b, c) with |c| ≤ a^p·b^(1-p).
        curvature: If given, ½·Σ curvature·z² is added to the cost.
        definitions: How many of the equalities only define a variable. No proof uses their duals.
    """

    cost: Vector
    matrix: Sparse
    offset: Vector
    low: Vector
    high: Vector
    equalities: int
    inequalities: int
    second_order: list[int] = field(default_factory=list)
    exponential: int = 0
    power: list[float] = field(default_factory=list)
    curvature: Vector | None = None
    definitions: int = 0

    @property
    def linear(self) -> bool:
        return self.equalities + self.inequalities == len(self.offset) and self.curvature is None

    def cone_of_rows(self) -> NDArray[np.intp]:
        """For each row, the index of its cone. Each linear row is a cone of its own."""
        linear = np.ones(self.equalities + self.inequalities, int)
        triples = np.full(self.exponential + len(self.power), 3)
        sizes = np.concatenate([linear, np.array(self.second_order, int), triples])
        return np.repeat(np.arange(len(sizes)), sizes)


class Answer(NamedTuple):
    """A proposal, of which nothing is proved.

    Attributes:
        point: The best z. After a stop or a failure, the latest iterate or zeros.
        duals: One for each row, in the dual cones. cost - duals @ matrix are the reduced costs.
        method: The solver's name.
        basis: What lets the simplex method start a like program from this answer.
        finer: A `basis` from which the same program may be solved more exactly, at some cost.
    """

    status: Literal["solved", "infeasible", "unbounded", "stopped", "failed"]
    point: Vector
    duals: Vector
    method: str
    basis: Any = None
    finer: Any = None
