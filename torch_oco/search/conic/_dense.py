"""The dense interior-point method on a `Program`, where it is worth using."""

import numpy as np

from torch_oco.search.conic import _tuning as tuning
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._stop import Stop
from torch_oco.search.interior import DenseSolver, dense_part, split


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

        rate = tuning.LIBRARY_SECONDS * (1 if program.linear else tuning.CONE_FACTOR) / tuning.LEAD
        most_work = program.matrix.nnz * float(min(program.matrix.shape))
        if program.exponential or program.power or rate * most_work < tuning.OVERHEAD_SECONDS:
            return None
        free, below, above = _kinds(program)
        matrix = program.matrix if free.all() else program.matrix[:, free]
        rows, columns, counts = dense_part(matrix)
        allowed = rate * (counts * counts.clip(max=len(rows))).sum() - tuning.OVERHEAD_SECONDS
        allowed -= tuning.BARRIER_SECONDS * len(set(program.second_order))
        if not len(rows) or allowed < tuning.DENSE_SECONDS * len(columns) ** 3 / 6:
            return None
        eye, order = sparse.eye_array(matrix.shape[1], format="csr"), _order(program)
        bounds = sparse.vstack([eye[below[free]], -eye[above[free]]])
        whole = split(matrix, rows, columns).above(bounds)
        whole = whole._replace(rest=whole.rest[order], copies=whole.copies[order])
        curvature = np.zeros(len(free)) if program.curvature is None else program.curvature
        sizes = np.sort(np.array(program.second_order, int))
        solver = DenseSolver(whole, curvature[free], program.equalities, sizes)
        seconds = np.dot((tuning.DENSE_SECONDS, tuning.SPARSE_SECONDS), solver.work())
        return cls(solver, program) if seconds <= allowed else None

    def fits(self, program: Program) -> bool:
        return np.array_equal(self._kinds, _kinds(program))

    def solve(self, program: Program, stop: Stop) -> Answer:
        (free, below, above), low, high = self._kinds, program.low, program.high
        point, order = np.where(free, 0.0, low), _order(program)
        offset = program.offset + program.matrix @ point if point.any() else program.offset
        solver = self._solver
        offsets = np.r_[offset, -low[below], high[above]][order]
        for _ in solver.steps(program.cost[free], offsets, tuning.DENSE_GOAL):
            if stop.due():
                break
        point[free] = solver.point.clip(low[free], high[free])
        duals = solver.duals[order.argsort()[: len(offset)]]
        if solver.error <= tuning.DENSE_SOLVED:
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
