"""Matrix games as linear programs, for HiGHS and PDLP: min v with table·q ≤ v, Σq = 1, q ≥ 0."""

import numpy as np
from measure import timed
from scipy import sparse


def uniform(size: int) -> np.ndarray:
    return np.random.default_rng(0).random((size, size))


def gap(table: np.ndarray, row: np.ndarray, column: np.ndarray) -> float:
    """The gap as a share of the range, computed without any solver."""
    row, column = (np.maximum(p, 0) / np.maximum(p, 0).sum() for p in (row, column))
    return float(((table @ column).max() - (row @ table).min()) / (table.max() - table.min() or 1))


def program(table: np.ndarray) -> tuple[np.ndarray, ...]:
    """The costs, the matrix, and the bounds on the rows and on the variables."""
    # Centring leaves the strategies as they are, and makes PDLP ten times faster.
    (m, n), table = table.shape, table - table.mean()
    matrix = sparse.csc_matrix(np.block([[table, -np.ones((m, 1))], [np.ones(n), np.zeros(1)]]))
    rows = np.r_[np.full(m, -np.inf), 1], np.r_[np.zeros(m), 1]
    return np.r_[np.zeros(n), 1], matrix, *rows, np.r_[np.zeros(n), -np.inf], np.full(n + 1, np.inf)


def highs(table: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    import highspy

    lp = highspy.HighsLp()
    lp.col_cost_, matrix, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_ = program(
        table
    )
    lp.num_row_, lp.num_col_ = matrix.shape
    entries = lp.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    solver = highspy.Highs()
    options = {"output_flag": False, "solver": "ipm", "run_crossover": "off"}
    for name, value in (options | {"ipm_optimality_tolerance": tolerance}).items():
        solver.setOptionValue(name, value)
    solver.passModel(lp)
    solver.run()
    found = solver.getSolution()
    return -np.array(found.row_dual[:-1]), np.array(found.col_value[:-1])


def pdlp(table: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    lp, settings = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams()
    lp.objective_vector, lp.constraint_matrix, *bounds = program(table)
    lp.constraint_lower_bounds, lp.constraint_upper_bounds = bounds[:2]
    lp.variable_lower_bounds, lp.variable_upper_bounds = bounds[2:]
    criteria = settings.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tolerance
    found = pdlp.primal_dual_hybrid_gradient(lp, settings)
    return -found.dual_solution[:-1], found.primal_solution[:-1]


def run(peer: str, size: int, tolerance: float, repeats: int) -> tuple[float, float]:
    solve, table = {"HiGHS": highs, "PDLP": pdlp}[peer], uniform(size)
    solve(uniform(3), tolerance)
    taken, pair = timed(lambda: solve(table, tolerance), repeats)
    return taken, gap(table, *pair)
