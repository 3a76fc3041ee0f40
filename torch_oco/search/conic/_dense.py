"""The dense interior-point method on a `Program`, where it is worth using."""

import time

import numpy as np

from torch_oco.search.conic._libraries import Interrupted
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.interior import DenseSolver, dense_part, split

# The method aims at this relative gap and residual. It gives up to a library above the second.
_GOAL = 1e-10
_ACCEPTED = 1e-8
# Seconds for a whole solve, fitted to the benchmark `conic.boundary`. Only their ratios matter.
# The better library takes so long for each multiplication that a factorisation needs at least.
_LIBRARY = 2e-8
# The dense method takes so long to begin with, and for each dense and sparse multiplication.
_OVERHEAD, _DENSE, _SPARSE = 0.05, 1e-9, 7e-7
# Each size of cone has a barrier of its own, which takes so long.
_BARRIER = 0.03
# A method of our own must be this many times faster than a library to be used.
_LEAD = 3


def by_dense_method(program: Program, seconds: float, interrupted: Interrupted) -> Answer | None:
    """None if a library would do about as well. `program` must be scaled."""
    from scipy import sparse

    deadline = time.monotonic() + seconds
    most_work = program.matrix.nnz * float(min(program.matrix.shape))
    if program.exponential or program.power or _LIBRARY * most_work < _LEAD * _OVERHEAD:
        return None
    matrix, low, high = program.matrix, program.low, program.high
    free, linear = low < high, program.equalities + program.inequalities
    point = np.where(free, 0.0, low)
    offset = program.offset + matrix @ point if point.any() else program.offset
    matrix = matrix if free.all() else matrix[:, free]
    rows, columns, counts = dense_part(matrix)
    allowed = _LIBRARY * (counts * counts.clip(max=len(rows))).sum() / _LEAD
    allowed -= _OVERHEAD + _BARRIER * len(set(program.second_order))
    if allowed < _DENSE * len(columns) ** 3 / 6:
        return None
    low, high, eye = low[free], high[free], sparse.eye_array(int(free.sum()), format="csr")
    below, above = np.isfinite(low), np.isfinite(high)
    whole = split(matrix, rows, columns).above(sparse.vstack([eye[below], -eye[above]]))
    offset = np.concatenate([offset, -low[below], high[above]])
    # The bounds join the inequalities, and the cones follow in order of size.
    sizes = np.array(program.second_order, int)
    keys = [np.zeros(linear), sizes.repeat(sizes), np.zeros(len(offset) - len(program.offset))]
    order = np.concatenate(keys).argsort(kind="stable")
    whole = whole._replace(rest=whole.rest[order], copies=whole.copies[order])
    curvature = np.zeros(len(free)) if program.curvature is None else program.curvature
    solver = DenseSolver(
        program.cost[free],
        curvature[free],
        whole,
        offset[order],
        program.equalities,
        np.sort(sizes),
    )
    if allowed < np.dot((_DENSE, _SPARSE), solver.system.work()):
        return None
    while not (stopped := interrupted() or time.monotonic() >= deadline) and solver.step(_GOAL):
        pass
    point[free] = solver.point.clip(low, high)
    duals = solver.duals[order.argsort()[: len(program.offset)]]
    if solver.error <= _ACCEPTED:
        return Answer("solved", point, duals, "interior point")
    return Answer("stopped" if stopped else "failed", point, duals, "interior point")
