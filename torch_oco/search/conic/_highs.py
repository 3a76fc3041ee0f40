"""HiGHS, for linear programs."""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_oco.search.conic._program import Answer, Program, Vector
from torch_oco.search.conic._stop import Stop
from torch_oco.search.conic._tuning import HIGHS_OPTIONS, PIVOTS

_PRIMAL = 4


class Vertex(NamedTuple):
    """The `basis` of an answer, with the offsets at which it was feasible."""

    basis: Any
    offset: Vector


def by_highs(program: Program, stop: Stop, interior: bool, start: Vertex | None = None) -> Answer:
    """The dual simplex method, or the `interior` point method followed by a crossover."""
    import highspy

    highs, matrix = highspy.Highs(), program.matrix
    solver = "ipm" if interior and start is None else "simplex"
    options: dict[str, Any] = {**HIGHS_OPTIONS, "solver": solver, "time_limit": stop.seconds_left()}
    options["simplex_iteration_limit"] = PIVOTS * (sum(matrix.shape) + 100)
    for name, value in options.items():
        highs.setOptionValue(name, value)
    floors = -program.offset
    ceilings = np.where(np.arange(len(floors)) < program.equalities, floors, math.inf)
    sizes = (matrix.shape[1], matrix.shape[0], matrix.nnz)
    kinds = (int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0)
    ends = (program.low, program.high, floors, ceilings)
    entries = (matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)
    highs.passModel(*sizes, *kinds, program.cost, *ends, *entries, np.zeros(sizes[0], np.int32))
    if start is not None:
        highs.setBasis(start.basis)
        # New costs leave a vertex feasible, which is where the primal simplex method starts.
        if np.array_equal(start.offset, program.offset):
            highs.setOptionValue("simplex_strategy", _PRIMAL)

    def poll(event: Any) -> None:
        if stop.polled():
            event.interrupt()

    highs.cbSimplexInterrupt.subscribe(poll)
    highs.cbIpmInterrupt.subscribe(poll)
    _in_new_thread(highs.run, stop)
    stop.reraise()
    status, solution = highs.getModelStatus().name, highs.getSolution()
    point, duals = np.array(solution.col_value), np.array(solution.row_dual)
    if status == "kOptimal":
        return Answer("solved", point, duals, "HiGHS", Vertex(highs.getBasis(), program.offset))
    point, duals = np.zeros(sizes[0]), np.zeros(sizes[1])
    if status in ("kUnbounded", "kUnboundedOrInfeasible"):
        return Answer("unbounded", point, duals, "HiGHS")
    if status == "kInfeasible":
        return Answer("infeasible", point, duals, "HiGHS")
    return Answer(
        "stopped" if status in ("kTimeLimit", "kInterrupt") else "failed", point, duals, "HiGHS"
    )


def _in_new_thread(run: Callable[[], object], stop: Stop) -> None:
    """Call `run` and wait for it. Whatever either thread raises is left for `stop.reraise`.

    HiGHS keeps a scheduler for each thread that calls it. The first run fixes its size, and its
    workers do not survive a fork. In a thread of our own we neither meet the user's nor leave one.
    """
    ended = threading.Event()

    def work() -> None:
        try:
            run()
        except BaseException as raised:
            stop.hold(raised)
        finally:
            ended.set()

    thread = threading.Thread(target=work, name="torch_oco HiGHS")
    thread.start()
    while not ended.is_set():
        try:
            ended.wait()
        except BaseException as raised:
            stop.hold(raised)
    thread.join()
