"""Choosing the solver for a conic program. If one fails, the next that suits is tried.

| Program                                                   | Solver                    |
|-----------------------------------------------------------|---------------------------|
| A large dense block, with linear and second-order cones   | Our own interior point    |
| Linear, tall and thin                                     | Clarabel                  |
| Linear and small                                          | HiGHS's simplex method    |
| Linear and large                                          | HiGHS's interior point    |
| Any other                                                 | Clarabel, then crossover  |

Our own method leaves infeasible and unbounded programs to the libraries. Numerically singular
data, such as a wide Gaussian kernel, can defeat all three.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_oco.search.conic._libraries import (
    Cuts,
    Setting,
    Vertex,
    by_clarabel,
    by_cuts,
    by_highs,
    first_cuts,
)
from torch_oco.search.conic._presolve import Scaling, SharedNorms
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._stopping import Stop
from torch_oco.search.interior import DenseSolver, dense_part, split

# The dense method.

# It aims at the first relative error, and gives way to a library above the second.
_DENSE_GOAL, _DENSE_SOLVED = 1e-10, 1e-8
# A method of our own must be this many times faster than the better library to be used.
_LEAD = 3
# Seconds for a whole solve, fitted to the benchmark `conic.boundary`. Only their ratios matter.
# The better library's, for each multiplication that a factorisation of the dense block needs.
_LIBRARY_SECONDS = 2e-8
# With cones it takes this many times longer: only Clarabel serves, often with several attempts.
_CONE_FACTOR = 2.5
# The dense method's: to begin with, and for each size of cone, which is stepped on its own.
_OVERHEAD_SECONDS, _CONE_SECONDS = 0.08, 0.03
# The dense method's, for each multiplication in a dense product, and outside one.
_DENSE_SECONDS, _SPARSE_SECONDS = 1e-9, 7e-7

# The libraries.

# Up to this many nonzeros, the simplex method is HiGHS's quicker one (`conic.libraries`).
_SIMPLEX_UP_TO = 100_000
# Clarabel is quicker still on a tall, thin program, such as a regression on a few features: one
# with this many rows, and half of its entries in so many columns. HiGHS's time is then quadratic.
_TALL, _THIN = 2000, 100

# The crossover by cutting planes.

# It follows an answer of Clarabel's with a relative error above this, if the gap stays open.
_CROSSOVER_ABOVE = 5e-10
# It follows at once where equalities outnumber this share of the variables.
_TIED = 0.1
# It is not tried with more cone rows than this for each variable, where the cones rule.
_CUTS_PER_VARIABLE = 2.5


class _Start(NamedTuple):
    """An answer's `basis`: its program's units and shape, and what its solver can start from."""

    scaling: Scaling
    shape: tuple[int, int]
    state: "DenseMethod | Vertex | Setting | Cuts"


def solve_program(
    program: Program,
    seconds: float = math.inf,
    interrupted: Callable[[], bool] = lambda: False,
    basis: Any = None,
) -> Answer:
    """The answer of the first that suits and succeeds: the dense method, then the libraries.

    `basis` is that of an answer to a program with the same matrix.
    """
    stop = Stop(seconds, interrupted)
    scaling, shape, state = (Scaling(program), None, None) if basis is None else basis
    norms, failures = SharedNorms(scaling.scaled(program)), []
    state, shape = (
        state if shape == norms.program.matrix.shape else None,
        norms.program.matrix.shape,
    )
    for answer in _answers(norms.program, state, stop):
        if answer.status != "failed":
            break
        failures.append(answer)
    else:
        answer = next((failure for failure in failures if failure.point.any()), answer)
    start, finer = (
        None if part is None else _Start(scaling, shape, part)
        for part in (answer.basis, answer.finer)
    )
    return scaling.unscaled(norms.restored(answer))._replace(basis=start, finer=finer)


def _answers(program: Program, state: object, stop: Stop) -> Iterator[Answer]:
    """Each solver's answer in turn, the likeliest first."""
    if isinstance(state, Cuts):
        yield by_cuts(program, stop, state)
        return
    if isinstance(state, DenseMethod) and state.fits(program):
        yield state.solve(program, stop)
    elif not isinstance(state, Vertex | Setting) and (dense := DenseMethod.of(program)):
        yield dense.solve(program, stop)
    vertex = state if isinstance(state, Vertex) else None
    setting = state if isinstance(state, Setting) else None
    if not program.linear:
        answer = by_clarabel(program, stop, setting)
        cuts = first_cuts(program, answer) if _wants_crossover(program, answer) else None
        if cuts and (answer.status == "failed" or _equalities_prevail(program, _TIED)):
            crossed = by_cuts(program, stop, cuts)
            yield crossed if crossed.status == "solved" else answer
        else:
            yield answer._replace(finer=cuts)
    elif vertex is None and _tall(program):
        yield by_clarabel(program, stop, setting)
        yield by_highs(program, stop, program.matrix.nnz > _SIMPLEX_UP_TO)
    else:
        yield by_highs(program, stop, program.matrix.nnz > _SIMPLEX_UP_TO, vertex)
        yield by_clarabel(program, stop)


def _wants_crossover(program: Program, answer: Answer) -> bool:
    """Whether a vertex is within reach, and may prove more than this answer."""
    if program.exponential or program.power or program.curvature is not None:
        return False
    height, width = program.matrix.shape
    few_cuts = height - program.equalities - program.inequalities <= _CUTS_PER_VARIABLE * width
    if not few_cuts or program.matrix.nnz > _SIMPLEX_UP_TO or not np.isfinite(answer.point).all():
        return False
    if answer.status != "solved":
        return answer.status == "failed"
    return bool(answer.basis.error > _CROSSOVER_ABOVE) or _equalities_prevail(program)


def _equalities_prevail(program: Program, share: float = 0.0) -> bool:
    """Whether they outnumber twice the cones and this `share` of the variables.

    A proof then needs a vertex's duals.
    """
    least = max(2 * len(program.second_order), share * len(program.cost))
    return program.equalities - program.definitions > least


def _tall(program: Program) -> bool:
    matrix = program.matrix
    if not matrix.shape[0] >= _TALL or matrix.nnz > 2 * _THIN * matrix.shape[0]:
        return False
    return bool(2 * np.sort(np.bincount(matrix.indices))[-_THIN:].sum() > matrix.nnz)


class DenseMethod:
    """Solves scaled programs that have one matrix, and their finite bounds in the same places.

    Each solve but the first starts from a late iterate of the first.
    """

    def __init__(self, solver: DenseSolver, program: Program) -> None:
        self._solver, self._kinds = solver, _kinds(program)

    @classmethod
    def of(cls, program: Program) -> "DenseMethod | None":
        """None if a library would do about as well."""
        from scipy import sparse

        rate = _LIBRARY_SECONDS * (1 if program.linear else _CONE_FACTOR) / _LEAD
        most_work = program.matrix.nnz * float(min(program.matrix.shape))
        if program.exponential or program.power or rate * most_work < _OVERHEAD_SECONDS:
            return None
        free, below, above = _kinds(program)
        matrix = program.matrix if free.all() else program.matrix[:, free]
        rows, columns, counts = dense_part(matrix)
        allowed = rate * (counts * counts.clip(max=len(rows))).sum() - _OVERHEAD_SECONDS
        allowed -= _CONE_SECONDS * len(set(program.second_order))
        if not len(rows) or allowed < _DENSE_SECONDS * len(columns) ** 3 / 6:
            return None
        eye, order = sparse.eye_array(matrix.shape[1], format="csr"), _order(program)
        bounds = sparse.vstack([eye[below[free]], -eye[above[free]]])
        whole = split(matrix, rows, columns).above(bounds)
        whole = whole._replace(rest=whole.rest[order], copies=whole.copies[order])
        curvature = np.zeros(len(free)) if program.curvature is None else program.curvature
        sizes = np.sort(np.array(program.second_order, int))
        solver = DenseSolver(whole, curvature[free], program.equalities, sizes)
        seconds = np.dot((_DENSE_SECONDS, _SPARSE_SECONDS), solver.work())
        return cls(solver, program) if seconds <= allowed else None

    def fits(self, program: Program) -> bool:
        return np.array_equal(self._kinds, _kinds(program))

    def solve(self, program: Program, stop: Stop) -> Answer:
        (free, below, above), low, high = self._kinds, program.low, program.high
        point, order = np.where(free, 0.0, low), _order(program)
        offset = program.offset + program.matrix @ point if point.any() else program.offset
        solver = self._solver
        offsets = np.r_[offset, -low[below], high[above]][order]
        for _ in solver.steps(program.cost[free], offsets, _DENSE_GOAL):
            if stop.due():
                break
        point[free] = solver.point.clip(low[free], high[free])
        duals = solver.duals[order.argsort()[: len(offset)]]
        if solver.error <= _DENSE_SOLVED:
            return Answer("solved", point, duals, "interior point", self)
        return Answer("stopped" if stop.due() else "failed", point, duals, "interior point")


def _kinds(program: Program) -> np.ndarray:
    """Which variables are not fixed, and which of those have a lower and an upper bound."""
    free = program.low != program.high
    return np.stack([free, free & np.isfinite(program.low), free & np.isfinite(program.high)])


def _order(program: Program) -> np.ndarray:
    """Of the rows and then the bounds: those join the inequalities, and cones follow by size."""
    sizes, linear = np.array(program.second_order, int), program.equalities + program.inequalities
    keys = [np.zeros(linear), sizes.repeat(sizes), np.zeros(_kinds(program)[1:].sum())]
    return np.concatenate(keys).argsort(kind="stable")
