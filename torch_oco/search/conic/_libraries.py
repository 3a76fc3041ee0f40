"""HiGHS and Clarabel, each stopped by a time limit or by Ctrl-C."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_oco.search.conic._program import Answer, Program

Interrupted = Callable[[], bool]

# The tightest tolerances at which each library still ends reliably.
_HIGHS_TOLERANCE = 1e-10
_CLARABEL_TOLERANCE = 1e-11


def by_highs(
    program: Program, seconds: float, interrupted: Interrupted, interior: bool, basis: Any = None
) -> Answer:
    """The dual simplex method, or the `interior` point method followed by a crossover."""
    import highspy

    highs, matrix = highspy.Highs(), program.matrix
    options = {
        "output_flag": False,
        "solver": "ipm" if interior and basis is None else "simplex",
        "time_limit": seconds,
        "primal_feasibility_tolerance": _HIGHS_TOLERANCE,
        "dual_feasibility_tolerance": _HIGHS_TOLERANCE,
        "small_matrix_value": 1e-12,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    floors = -program.offset
    ceilings = np.where(np.arange(len(floors)) < program.equalities, floors, math.inf)
    sizes = (matrix.shape[1], matrix.shape[0], matrix.nnz)
    kinds = (int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0)
    ends = (program.low, program.high, floors, ceilings)
    entries = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
    highs.passModel(*sizes, *kinds, program.cost, *ends, *entries, np.zeros(sizes[0], np.int32))
    if basis is not None:
        highs.setBasis(basis)

    def poll(event: Any) -> None:
        if interrupted():
            event.interrupt()

    highs.cbSimplexInterrupt.subscribe(poll)
    highs.cbIpmInterrupt.subscribe(poll)
    highs.run()
    status, solution = highs.getModelStatus().name, highs.getSolution()
    point, duals = np.array(solution.col_value), np.array(solution.row_dual)
    if status == "kOptimal":
        return Answer("solved", point, duals, "HiGHS", highs.getBasis())
    point, duals = np.zeros(sizes[0]), np.zeros(sizes[1])
    if status in ("kUnbounded", "kUnboundedOrInfeasible"):
        return Answer("unbounded", point, duals, "HiGHS")
    if status == "kInfeasible":
        return Answer("infeasible", point, duals, "HiGHS")
    return Answer(
        "stopped" if status in ("kTimeLimit", "kInterrupt") else "failed", point, duals, "HiGHS"
    )


def by_clarabel(program: Program, seconds: float, interrupted: Interrupted) -> Answer:
    import clarabel
    from scipy import sparse

    size, linear = len(program.cost), program.equalities + program.inequalities
    fixed = program.low == program.high
    below, above = np.isfinite(program.low) & ~fixed, np.isfinite(program.high) & ~fixed
    eye = sparse.eye_array(size, format="csr")
    rows = sparse.vstack([eye[fixed], -program.matrix, -eye[below], eye[above]], format="csc")
    ends = [program.low[fixed], program.offset, -program.low[below], program.high[above]]
    cones = [
        clarabel.ZeroConeT(int(fixed.sum()) + program.equalities),
        clarabel.NonnegativeConeT(linear - program.equalities),
        *map(clarabel.SecondOrderConeT, program.second_order),
        *[clarabel.ExponentialConeT()] * program.exponential,
        *map(clarabel.PowerConeT, program.power),
        clarabel.NonnegativeConeT(int(below.sum() + above.sum())),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.presolve_enable = False, seconds, False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _CLARABEL_TOLERANCE
    settings.static_regularization_constant = 1e-10
    diagonal = np.zeros(size) if program.curvature is None else program.curvature
    curvature = sparse.diags_array(diagonal, format="csc")
    solver = clarabel.DefaultSolver(
        curvature, program.cost, rows, np.concatenate(ends), cones, settings
    )
    solver.set_termination_callback(lambda _: interrupted())
    solution = solver.solve()
    status, point = str(solution.status), np.array(solution.x)
    duals = np.array(solution.z)[fixed.sum() :][: len(program.offset)]
    if "PrimalInfeasible" in status:
        return Answer("infeasible", point, duals, "Clarabel")
    if "DualInfeasible" in status:
        return Answer("unbounded", point, duals, "Clarabel")
    if status in ("MaxTime", "CallbackTerminated"):
        return Answer("stopped", point, duals, "Clarabel")
    return Answer("solved" if "Solved" in status else "failed", point, duals, "Clarabel")
