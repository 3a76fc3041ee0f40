"""The conic solvers, each on the same scaled program. The choice follows these."""

import contextlib
import math
import runpy
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import shapes
from measure import heading, row, seconds, timed, times

from torch_oco.search import Program, solve_program
from torch_oco.search.conic import _solve
from torch_oco.search.conic._libraries import by_clarabel, by_highs
from torch_oco.search.conic._presolve import Scaling
from torch_oco.search.conic._solve import DenseMethod
from torch_oco.search.conic._stopping import Stop

MODELS = Path(__file__).resolve().parents[1] / "models"
# A library is stopped at this many times the best time so far.
CAP = 4


class StatedError(Exception):
    """Ends a solve once its program is known."""


def program_of(solve: Callable[[], object]) -> Program:
    """The first program that `solve` hands to a solver."""
    target = "torch_oco.search.conic._lifted.solve_program"
    with mock.patch(target, side_effect=StatedError) as spy, contextlib.suppress(StatedError):
        solve()
    return spy.call_args.args[0]


def library_times(program: Program, best: float, cap: float) -> list[float]:
    """Of HiGHS's interior point, its simplex method and Clarabel. Infinite if not solved."""
    solvers = [partial(by_highs, interior=True), partial(by_highs, interior=False), by_clarabel]
    found = []
    for solver in solvers if program.linear else solvers[2:]:
        stop = Stop(min(CAP * min([best, *found]), cap), lambda: False)
        taken, answer = timed(partial(solver, program, stop), 1)
        found.append(taken if answer.status == "solved" else math.inf)
    return found


def by_dense_method(program: Program) -> None:
    with mock.patch.object(_solve, "_LIBRARY_SECONDS", math.inf):
        answer = DenseMethod.of(program).solve(program, Stop(math.inf, lambda: False))
    assert answer.status == "solved"


def boundary(options: Namespace) -> None:
    """The dense method beside the best library, at the sizes around which the choice turns."""
    heading("Shape", "Size", "Dense method", "Best library / it", "Chosen")
    solve_program(shapes.svm(600, 200, np.random.default_rng(0)))
    for m, n in ((300, 70), (600, 120), (3000, 70), (1000, 200)):
        for name in ("deviations", "svm", "cvar", "inequalities", "lasso", "budget_rows"):
            program = getattr(shapes, name)(m, n, np.random.default_rng(0))
            program = Scaling(program).scaled(program)
            ours = timed(partial(by_dense_method, program), options.repeats)[0]
            ratio = min(library_times(program, ours, options.cap)) / ours
            shown = times(ratio) if ratio < math.inf else f"over {CAP}x"
            row(name, f"{m} x {n}", seconds(ours), shown, "yes" if DenseMethod.of(program) else "")


def libraries(options: Namespace) -> None:
    """Sparse robust counterparts, and a tall, thin regression."""
    heading("Program", "Nonzeros", "HiGHS, interior point", "HiGHS, simplex", "Clarabel")
    programs = {"deviations 5000 x 5": shapes.deviations(5000, 5, np.random.default_rng(0))}
    for name, *sizes in (
        ("inventory",),
        ("facility_location", 30, 150),
        ("lot_sizing", 20),
        ("lot_sizing", 30),
    ):
        solve = runpy.run_path(str(MODELS / f"{name}.py"))["solve"]
        programs[" ".join(map(str, [name, *sizes]))] = program_of(partial(solve, *sizes))
    for name, program in programs.items():
        found = library_times(Scaling(program).scaled(program), math.inf, options.cap)
        row(name, program.matrix.nnz, *(seconds(t) if t < math.inf else "stopped" for t in found))
