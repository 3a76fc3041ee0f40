"""Robust programs. Times include building the problem."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch
from measure import apart, heading, row, seconds, timed, times
from programs import GAMMA, Linear, Quadratic, by_peer

import torch_oco as oco


def linear_problem(program: Linear, ready: bool) -> oco.RobustProblem:
    a, p, b = map(torch.from_numpy, (program.a, program.p, program.b))
    m, k, over = program.m, program.k, oco.Budget(GAMMA) if program.budget else oco.Ball()
    if ready:
        cost = oco.RobustLinear(a[0], p[:k], 0, over)
        rows = oco.RobustLinear(a[1:], p[k:], b[1:], over)
    else:
        cost = oco.Uncertain(lambda x, u: a[0] @ x + u @ (p[:k] @ x), over, (k,))
        rows = oco.Uncertain(
            lambda x, u: a[1:] @ x + (u * (p[k:] @ x).view(m, k)).sum(1) - b[1:], over, (m, k)
        )
    return oco.RobustProblem(torch.zeros(program.n), oco.Box(-1, 1), cost, [rows])


def quadratic_problem(program: Quadratic) -> oco.RobustProblem:
    parts = (0, slice(1, None))
    terms = [oco.RobustQuadratic(program.a[i], program.p[i], program.b[i], -0.05) for i in parts]
    return oco.RobustProblem(torch.zeros(program.n), oco.Ball(), terms[0], terms[1:])


def report(name: str, program: Linear | Quadratic, runs: dict, floor: float, cap: float) -> None:
    ours = next(iter(runs.values()))[0]
    for solver, run in runs.items():
        if run is None or run[1] is None:
            row(name, solver, f"over {seconds(cap)}", "", "", f"over {times(cap / ours)}")
            continue
        rows = program.worst_rows(run[1])
        errors = f"{(rows[0] - floor) / abs(floor):.0e}", f"{max(rows[1:].max(), 0):.0e}"
        row(name, solver, seconds(run[0]), *errors, times(run[0] / ours))


def linear_programs(n: int, tol: float, peers: list[str], options: Namespace) -> None:
    heading("Set", "Solver", "Time", "Gap", "Violation", "Time / ours")
    for name in ("balls", "budgets"):
        program, runs = Linear(n, budget=name == "budgets"), {}
        for form, ready in (
            ("torch_oco, plain function", False),
            ("torch_oco, RobustLinear", True),
        ):
            build = partial(linear_problem, program, ready)
            taken, result = timed(lambda build=build: build().minimize(tol), options.repeats)
            runs[form] = taken, result.x.numpy()
        floor = program.floor(np.r_[1, result.multipliers[0].numpy()], np.vstack(result.y))
        for peer in peers:
            runs[peer] = apart(by_peer, program, peer, tol, options.repeats, cap=options.cap)
        report(name, program, runs, floor, options.cap)


def linear(options: Namespace) -> None:
    """200 rows, 500 variables, to 1e-6. Gaps are to a dual bound that NumPy computes."""
    linear_programs(500, 1e-6, ["SCS", "Clarabel", "RSOME"], options)


def wide(options: Namespace) -> None:
    """200 rows, 2,000 variables, to 1e-4."""
    linear_programs(2000, 1e-4, ["SCS", "Clarabel"], options)


def quadratic(options: Namespace) -> None:
    """Robust quadratic programs to 1e-3. Gaps are to the value that SCS reaches at 1e-7."""
    heading("Variables", "Solver", "Time", "Gap", "Violation", "Time / ours")
    for n in (600, 3600):
        program = Quadratic(n)
        taken, result = timed(
            lambda p=program: quadratic_problem(p).minimize(1e-3), options.repeats
        )
        runs = {"torch_oco": (taken, result.x.numpy())}
        for peer in ("SCS", "Clarabel"):
            runs[peer] = apart(by_peer, program, peer, 1e-3, options.repeats, cap=options.cap)
        exact = program.worst_rows(apart(by_peer, program, "SCS", 1e-7, 1)[1])[0]
        report(str(n), program, runs, exact, options.cap)
