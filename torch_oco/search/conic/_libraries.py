"""HiGHS for linear programs, Clarabel for cones, and a crossover from the one to the other.

Each answer of Clarabel's is measured, and other settings are tried until it is accurate.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from torch_oco.functions.lifting import Sparse, Vector
from torch_oco.search.conic import _calls
from torch_oco.search.conic._presolve import FAR
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._stopping import Stop, call, may_take_long
from torch_oco.search.interior import relative_error

# The most pivots for each row and column. A solve takes about one. With nearly dependent columns,
# as in a kernel matrix, it may never end.
_PIVOTS = 5
_HIGHS_OPTIONS = {
    "output_flag": False,
    # Its simplex and interior-point methods are serial, so workers would only idle.
    "threads": 1,
    "ipm_iteration_limit": 200,
    # The tightest that it accepts.
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
# The crossover ends when no cone is broken by more than this, just above HiGHS's own tolerance.
_CUT_TOLERANCE = 3e-10
# It gives up when so many rounds have not gained a digit. The cones' curvature then matters.
_CUT_PATIENCE = 3

_CLARABEL_SETTINGS = {
    "verbose": False,
    # With more it starts a pool for the whole process. A forked child inherits the pool without
    # its threads, and waits on it for ever.
    "max_threads": 1,
    # Its presolve only drops far limits, which is done before.
    "presolve_enable": False,
    # Tighter than it often reaches. It then ends when it gains nothing more.
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "tol_feas": 1e-11,
    # Refining each solve for as long as that helps is worth a digit in the answer.
    "iterative_refinement_reltol": 1e-15,
    "iterative_refinement_abstol": 1e-15,
    "iterative_refinement_stop_ratio": 1.5,
    "iterative_refinement_max_iter": 20,
}


class Attempt(NamedTuple):
    regularisation: float
    equilibrate: bool
    # The share of the way to the edge: with symmetric cones alone, and with others.
    steps: tuple[float, float]
    # No further attempt is made once the relative error is below this.
    enough: float


# No one setting suits all. The first is the best on most robust Netlib programs and on
# exponential cones. Programs with large solutions need less regularisation, and power cones stall
# unless the steps are short.
_CLARABEL_ATTEMPTS = (
    Attempt(1e-8, False, (0.95, 0.95), 3e-9),
    Attempt(1e-10, True, (0.95, 0.7), 3e-8),
    Attempt(1e-8, False, (0.85, 0.7), 1e-7),
    Attempt(1e-12, True, (0.99, 0.5), 0.0),
)
# After an answer with an error below the first, the cost is scaled so that the multipliers are at
# most the second.
# Regularisation breaks each row in proportion to its multiplier.
_ROUGH, _LARGEST_DUAL = 1e-3, 100.0
# An answer with a larger relative error than this is a failure.
_CLARABEL_SOLVED = 1e-6


_PRIMAL = 4


class Vertex(NamedTuple):
    """The `basis` of an answer, with the offsets at which it was feasible."""

    basis: Any
    offset: Vector


def by_highs(program: Program, stop: Stop, interior: bool, start: Vertex | None = None) -> Answer:
    """The dual simplex method, or the `interior` point method followed by a crossover."""
    matrix, least = program.matrix, -program.offset
    options = _HIGHS_OPTIONS | {
        "solver": "ipm" if interior and start is None else "simplex",
        "simplex_iteration_limit": _PIVOTS * (sum(matrix.shape) + 100),
    }
    # New costs leave a vertex feasible, which is where the primal simplex method starts.
    if start is not None and np.array_equal(start.offset, program.offset):
        options["simplex_strategy"] = _PRIMAL
    most = np.where(np.arange(len(least)) < program.equalities, least, math.inf)
    sizes = (matrix.shape[1], matrix.shape[0], matrix.nnz)
    entries = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
    model = (sizes, program.cost, program.low, program.high, least, most, *entries)
    apart = may_take_long(matrix, factorised=False)
    found = call(_calls.highs, (options, model, start and start.basis), stop, apart)
    status = found[0] if found else None
    if status == "kOptimal":
        point, duals, basis = found[1:]
        return Answer("solved", point, duals, "HiGHS", Vertex(basis, program.offset))
    nothing = np.zeros(sizes[0]), np.zeros(sizes[1])
    if status in ("kUnbounded", "kUnboundedOrInfeasible"):
        return Answer("unbounded", *nothing, "HiGHS")
    if status == "kInfeasible":
        return Answer("infeasible", *nothing, "HiGHS")
    return Answer("stopped" if stop.due() else "failed", *nothing, "HiGHS")


class _Form(NamedTuple):
    """Clarabel's terms: ends - rows @ z is in the cones, and the bounds are the last rows."""

    cost: Vector
    curvature: Vector
    rows: Sparse
    ends: Vector
    cones: list[Any]


class Setting(NamedTuple):
    """The `basis` of an answer: the attempt that gave it, its cost's unit, and its error."""

    attempt: Attempt
    unit: float
    error: float


def by_clarabel(program: Program, stop: Stop, setting: Setting | None = None) -> Answer:
    """`program` must be scaled. Its far limits are left out until a solution breaks them."""
    from scipy import sparse

    size, low, high = len(program.cost), program.low, program.high
    fixed, eye = low == high, sparse.eye_array(size, format="csr")
    below, above = np.isfinite(low) & ~fixed, np.isfinite(high) & ~fixed
    rows = sparse.vstack([eye[fixed], -program.matrix, -eye[below], eye[above]], format="csr")
    ends = np.concatenate([low[fixed], program.offset, -low[below], high[above]])
    first = int(fixed.sum())
    zeros, last = first + program.equalities, first + len(program.offset)
    linear, bounds = slice(zeros, zeros + program.inequalities), slice(last, None)
    curvature = np.zeros(size) if program.curvature is None else program.curvature
    unit = 1.0
    while True:
        kept = np.ones(len(ends), bool)
        kept[linear], kept[bounds] = (ends[part] <= FAR * unit for part in (linear, bounds))
        cones = [
            ("ZeroConeT", zeros),
            ("NonnegativeConeT", int(kept[linear].sum())),
            *(("SecondOrderConeT", height) for height in program.second_order),
            *[("ExponentialConeT",)] * program.exponential,
            *(("PowerConeT", p) for p in program.power),
            ("NonnegativeConeT", int(kept[bounds].sum())),
        ]
        form = _Form(program.cost, curvature * unit, rows[kept].tocsc(), ends[kept] / unit, cones)
        answer = _best(form, bool(program.exponential or program.power), stop, setting)
        duals = np.zeros(len(ends))
        duals[kept] = answer.duals
        answer = answer._replace(point=answer.point * unit, duals=duals[first:last])
        # An unbounded program's point is a ray, which breaks every limit that it heads for.
        broken = ~kept & (rows @ answer.point > (0 if answer.status == "unbounded" else ends))
        if answer.status not in ("solved", "unbounded") or not broken.any():
            return answer
        unit = 2.0 ** round(math.log2(ends[broken].min() / math.sqrt(FAR)))


def _best(form: _Form, asymmetric: bool, stop: Stop, setting: Setting | None) -> Answer:
    """The most accurate of the attempts. A like program gets only the `setting` that served."""
    best = Answer("failed", np.zeros(len(form.cost)), np.zeros(len(form.ends)), "Clarabel")
    least, sizes, unit = math.inf, abs(form.rows), setting.unit if setting else 1.0
    apart = may_take_long(form.rows, factorised=True)
    for attempt in [setting.attempt] if setting else _CLARABEL_ATTEMPTS:
        if (
            found := call(_calls.clarabel, _arguments(form, attempt, asymmetric, unit), stop, apart)
        ) is None:
            break
        status, z, v, s = found
        v = v * unit
        if status.endswith("Infeasible"):
            # A nearly feasible program can pass for solved, so a proof counts for more.
            if "Almost" not in status or least > _CLARABEL_SOLVED:
                best = Answer("infeasible" if "Primal" in status else "unbounded", z, v, "Clarabel")
            if "Almost" not in status:
                return best
            continue
        with np.errstate(all="ignore"):
            misses = form.ends - form.rows @ z - s, abs(form.ends) + sizes @ abs(z)
            slopes = form.cost + form.curvature * z + v @ form.rows, abs(form.cost) + abs(v) @ sizes
            value = (z * (form.cost + form.curvature * z / 2)).sum()
            error = relative_error(z, v, s, value, misses, slopes)
        if error <= min(least, _CLARABEL_SOLVED):
            best, least = Answer("solved", z, v, "Clarabel", Setting(attempt, unit, error)), error
        elif error < least and best.status == "failed":
            best, least = Answer("failed", z, v, "Clarabel"), error
        if error < _ROUGH:
            unit = max(abs(v).max(initial=0) / _LARGEST_DUAL, 1.0)
        if least <= attempt.enough:
            break
    return best._replace(status="stopped") if best.status == "failed" and stop.due() else best


def _arguments(form: _Form, attempt: Attempt, asymmetric: bool, unit: float) -> tuple[Any, ...]:
    """Those of `_calls.clarabel`, with the cost in this `unit`."""
    from scipy import sparse

    options = _CLARABEL_SETTINGS | {
        "static_regularization_constant": attempt.regularisation,
        "equilibrate_enable": attempt.equilibrate,
        "max_step_fraction": attempt.steps[asymmetric],
    }
    curvature = sparse.diags_array(form.curvature / unit, format="csc")
    return options, (curvature, form.cost / unit, form.rows, form.ends), form.cones


class Cuts(NamedTuple):
    """The `basis` of an answer: combinations of the cones' rows that are at least 0."""

    matrix: Sparse


def first_cuts(program: Program, rough: Answer) -> Cuts:
    """The tangents at the point and of the multipliers, and a box around each cone."""
    from scipy import sparse

    cones = _Cones(program)
    slacks = (program.matrix @ rough.point + program.offset)[cones.first :]
    eye = sparse.eye_array(len(slacks), format="csr")
    body = np.delete(np.arange(len(slacks)), cones.heads)
    box = [eye[cones.heads[cones.owners[body]]] + sign * eye[body] for sign in (1, -1)]
    tangents = [cones.tangents(rows)[0] for rows in (slacks, -rough.duals[cones.first :])]
    return Cuts(sparse.vstack([*box, *tangents], format="csr"))


def by_cuts(program: Program, stop: Stop, cuts: Cuts) -> Answer:
    """From a rough answer's cuts to a vertex, by Kelley's method and HiGHS.

    A program with hardly any interior, as robust counterparts of real linear programs have, leaves
    an interior-point method short of accuracy. Its solution is mostly fixed by its linear rows, so
    a few tangents to each cone pin it down. The cones must be of second order, and the cost linear.
    """
    from scipy import sparse

    cones, mix = _Cones(program), cuts.matrix
    first, violations = cones.first, []
    while True:
        rows: Sparse = sparse.block_diag([sparse.eye_array(first), mix], format="csr")
        outer = dataclasses.replace(
            program,
            matrix=rows @ program.matrix,
            offset=rows @ program.offset,
            inequalities=rows.shape[0] - program.equalities,
            second_order=[],
        )
        answer = by_highs(outer, stop, interior=False)
        answer = answer._replace(duals=answer.duals @ rows, basis=None)
        if answer.status != "solved":
            # The cuts allow more than the cones, so only infeasibility carries over.
            return answer._replace(status="failed") if answer.status == "unbounded" else answer
        tangents, excess = cones.tangents((program.matrix @ answer.point + program.offset)[first:])
        violations.append(excess.max())
        if violations[-1] <= _CUT_TOLERANCE:
            return answer._replace(basis=Cuts(mix))
        recent, earlier = violations[-_CUT_PATIENCE:], violations[:-_CUT_PATIENCE]
        if min(recent) > min(earlier, default=np.inf) / 10:
            return answer._replace(status="failed")
        mix = sparse.vstack([mix, tangents[excess > _CUT_TOLERANCE]], format="csr")


class _Cones:
    def __init__(self, program: Program) -> None:
        sizes = np.array(program.second_order, int)
        self.first = program.equalities + program.inequalities
        self.heads, self.owners = sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)

    def tangents(self, rows: Vector) -> tuple[Sparse, Vector]:
        """For each cone, the cut in the direction of `rows`, and how far they are outside."""
        from scipy import sparse

        body = rows.copy()
        body[self.heads] = 0
        lengths = np.sqrt(np.bincount(self.owners, body**2))
        entries = -body / lengths.clip(min=1e-150)[self.owners]
        entries[abs(entries) < _CUT_TOLERANCE] = 0
        entries[self.heads] = 1
        cuts = sparse.csr_array((entries, (self.owners, np.arange(len(rows)))))
        return cuts, (lengths - rows[self.heads]) / (1 + lengths)
