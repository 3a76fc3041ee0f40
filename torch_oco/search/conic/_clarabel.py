"""Clarabel, under several settings in turn until its answer is accurate."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_oco.search.conic import _tuning as tuning
from torch_oco.search.conic._program import Answer, Program, Sparse, Vector
from torch_oco.search.conic._stop import Stop
from torch_oco.search.interior import relative_error


class _Form(NamedTuple):
    """Clarabel's terms: ends - rows @ z is in the cones, and the bounds are the last rows."""

    cost: Vector
    curvature: Vector
    rows: Sparse
    ends: Vector
    cones: list[Any]


class Setting(NamedTuple):
    """The `basis` of an answer: the attempt that gave it, its cost's unit, and its error."""

    attempt: tuning.Attempt
    unit: float
    error: float


def by_clarabel(program: Program, stop: Stop, setting: Setting | None = None) -> Answer:
    """`program` must be scaled. Its far limits are left out until a solution breaks them."""
    import clarabel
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
        kept[linear], kept[bounds] = (ends[part] <= tuning.FAR * unit for part in (linear, bounds))
        cones = [
            clarabel.ZeroConeT(zeros),
            clarabel.NonnegativeConeT(int(kept[linear].sum())),
            *map(clarabel.SecondOrderConeT, program.second_order),
            *[clarabel.ExponentialConeT()] * program.exponential,
            *map(clarabel.PowerConeT, program.power),
            clarabel.NonnegativeConeT(int(kept[bounds].sum())),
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
        unit = 2.0 ** round(math.log2(ends[broken].min() / math.sqrt(tuning.FAR)))


def _best(form: _Form, asymmetric: bool, stop: Stop, setting: Setting | None) -> Answer:
    """The most accurate of the attempts. A like program gets only the `setting` that served."""
    best = Answer("failed", np.zeros(len(form.cost)), np.zeros(len(form.ends)), "Clarabel")
    least, sizes, unit = math.inf, abs(form.rows), setting.unit if setting else 1.0
    for attempt in [setting.attempt] if setting else tuning.CLARABEL_ATTEMPTS:
        if stop.due():
            break
        status, z, v, s = _attempt(form, attempt, asymmetric, unit, stop)
        if status.endswith("Infeasible"):
            # A nearly feasible program can pass for solved, so a proof counts for more.
            if "Almost" not in status or least > tuning.CLARABEL_SOLVED:
                best = Answer("infeasible" if "Primal" in status else "unbounded", z, v, "Clarabel")
            if "Almost" not in status:
                return best
            continue
        with np.errstate(all="ignore"):
            misses = form.ends - form.rows @ z - s, abs(form.ends) + sizes @ abs(z)
            slopes = form.cost + form.curvature * z + v @ form.rows, abs(form.cost) + abs(v) @ sizes
            value = (z * (form.cost + form.curvature * z / 2)).sum()
            error = relative_error(z, v, s, value, misses, slopes)
        if error <= min(least, tuning.CLARABEL_SOLVED):
            best, least = Answer("solved", z, v, "Clarabel", Setting(attempt, unit, error)), error
        elif error < least and best.status == "failed":
            best, least = Answer("failed", z, v, "Clarabel"), error
        if error < tuning.ROUGH:
            unit = max(abs(v).max(initial=0) / tuning.LARGEST_DUAL, 1.0)
        if least <= attempt.enough:
            break
    return best._replace(status="stopped") if best.status == "failed" and stop.due() else best


def _attempt(
    form: _Form, attempt: tuning.Attempt, asymmetric: bool, unit: float, stop: Stop
) -> tuple[str, Vector, Vector, Vector]:
    """The status, point, multipliers and slacks, found with the cost in this `unit`."""
    import clarabel
    from scipy import sparse

    settings = clarabel.DefaultSettings()
    for name, value in tuning.CLARABEL_SETTINGS.items():
        setattr(settings, name, value)
    settings.static_regularization_constant = attempt.regularisation
    settings.equilibrate_enable = attempt.equilibrate
    settings.max_step_fraction = attempt.steps[asymmetric]
    curvature = sparse.diags_array(form.curvature / unit, format="csc")
    solver = clarabel.DefaultSolver(curvature, form.cost / unit, *form[2:], settings)
    solver.set_termination_callback(lambda _: stop.polled())
    found = solver.solve()
    stop.reraise()
    z, v, s = map(np.array, (found.x, found.z, found.s))
    return str(found.status), z, v * unit, s
