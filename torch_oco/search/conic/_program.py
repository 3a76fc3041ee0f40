"""A sparse conic program: its form, writing it row by row, and what a solver says of it."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_oco.functions import lifting
from torch_oco.functions.lifting import Indices, Sparse, Vector
from torch_oco.maps import ConeName

#: Columns and their coefficients, which broadcast to one for each row. Column 0 is the number 1.
#: A third item gives the row of each instead.
Term = tuple[Any, Any] | tuple[Any, Any, Any]
_ORDER: tuple[ConeName, ...] = ("zero", "orthant", "second_order", "exponential", "power")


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


class Builder:
    """Columns 1 to `variables` are free variables to begin with.

    A column may also be defined as a sparse row over those first ones. It is substituted out, and
    its price is known afterwards: that is how the duals come back as slopes.
    """

    def __init__(self, variables: int) -> None:
        self.low, self.high = np.full(1 + variables, -math.inf), np.full(1 + variables, math.inf)
        self._definitions: list[tuple[Indices, Sparse]] = []
        self._entries: dict[ConeName, list[list[np.ndarray]]] = {cone: [] for cone in _ORDER}
        self._heights = dict.fromkeys(_ORDER, 0)
        self._sizes: list[int] = []
        self._powers: list[float] = []
        self._equated = 0

    def variables(self, count: int, low: Any = -math.inf, high: Any = math.inf) -> Indices:
        first = len(self.low)
        self.low = np.r_[self.low, np.broadcast_to(low, count)]
        self.high = np.r_[self.high, np.broadcast_to(high, count)]
        return np.arange(first, first + count)

    def define(self, rows: Sparse) -> Indices:
        columns = self.variables(rows.shape[0])
        self._definitions.append((columns, rows))
        return columns

    def add(self, cone: ConeName, height: int, *terms: Term) -> slice:
        """Add rows, each the sum of the `terms`. Returns their place among those of their cone."""
        first, every = self._heights[cone], np.arange(height)
        for columns, values, *rows in terms:
            parts = np.broadcast_arrays((rows[0] if rows else every) + first, columns, values)
            self._entries[cone].append([part.ravel() for part in parts])
        self._heights[cone] += height
        return slice(first, first + height)

    def cones(self, cone: ConeName, sizes: Indices, *terms: Term, power: Any = ()) -> None:
        """Add cones with these numbers of rows, one after another."""
        self.add(cone, int(sizes.sum()), *terms)
        self._sizes += sizes.tolist() if cone == "second_order" else []
        self._powers += np.broadcast_to(power, len(sizes)).tolist() if cone == "power" else []

    def equate(self, variables: Indices, columns: Indices) -> None:
        """Define each of `variables` by an equality. Unlike `define`, that keeps the rows short."""
        self.add("zero", len(variables), (variables, 1.0), (columns, -1.0))
        self._equated += len(variables)

    def triples(self, cone: ConeName, count: int, *parts: list[Term], power: Any = ()) -> None:
        """Add `count` cones of three rows, each row given by its terms."""
        rows = 3 * np.arange(count)
        terms = [(*term[:2], rows + place) for place, part in enumerate(parts) for term in part]
        self.cones(cone, np.full(count, 3), *terms, power=power)

    def norms(self, count: int, owners: Indices, head: list[Term], body: list[Term]) -> None:
        """Add ‖body‖ ≤ head, `count` times. `owners`, in order, gives each body row's cone."""
        sizes = 1 + np.bincount(owners, minlength=count)
        heads, bodies = sizes.cumsum() - sizes, np.arange(len(owners)) + owners + 1
        terms = [
            (term[0], term[1], rows[term[2]] if len(term) > 2 else rows)
            for rows, part in ((heads, head), (bodies, body))
            for term in part
        ]
        self.cones("second_order", sizes, *terms)

    def program(self, columns: Any, costs: Any) -> Program:
        """The program that minimises costs·columns. Its variables are the undefined columns."""
        width, heights = len(self.low), self._heights
        firsts = dict(zip(_ORDER, np.cumsum([0, *heights.values()]), strict=False))
        parts = [(r + firsts[cone], c, v) for cone in _ORDER for r, c, v in self._entries[cone]]
        r, c, v = (np.concatenate([np.zeros(0, int), *(p[i] for p in parts)]) for i in range(3))
        self._rows = lifting.from_entries(r, c, v, (sum(heights.values()), width))

        kept = np.ones(width, bool)
        for defined, _ in self._definitions:
            kept[defined] = False
        size, pieces, done = int(kept.sum()), [], 0
        for defined, rows in [*self._definitions, (np.array([width]), None)]:
            if len(defined):
                pieces.append(
                    lifting.picking(np.arange(done, defined[0]) - (~kept[:done]).sum(), size)
                )
                pieces += [] if rows is None else [rows]
                done = defined[-1] + 1
        substitution = lifting.stacked(pieces, size)
        whole = self._rows @ substitution
        cost = np.bincount(np.atleast_1d(columns), np.atleast_1d(costs), width) @ substitution
        return Program(
            cost[1:],
            whole[:, 1:],
            whole @ np.eye(1, size)[0],
            self.low[kept][1:],
            self.high[kept][1:],
            heights["zero"],
            heights["orthant"],
            self._sizes,
            heights["exponential"] // 3,
            self._powers,
            definitions=self._equated,
        )

    def prices(self, duals: Vector) -> Vector:
        """For each column, its coefficients in the rows that were added, priced by `duals`."""
        prices: Vector = duals @ self._rows
        return prices
