"""The bare calls of HiGHS and Clarabel, with plain data in and out.

This file imports nothing of the package or of torch, so that it also runs as a script that starts
quickly: it then reads one pickled call from its input and writes the result to its output.
"""

import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

Due = Callable[[], bool]


def highs(options: dict[str, Any], model: tuple[Any, ...], basis: Any, due: Due) -> tuple[Any, ...]:
    """The status, point, duals and basis of a linear program, whose matrix is given by rows."""
    import highspy
    import numpy as np

    solver: Any = highspy.Highs()
    for name, value in options.items():
        solver.setOptionValue(name, value)
    sizes, *arrays = model
    kinds = (int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0)
    solver.passModel(*sizes, *kinds, *arrays, np.zeros(sizes[0], np.int32))
    if basis is not None:
        start = highspy.HighsBasis()
        start.col_status, start.row_status = basis
        start.valid, start.alien = True, False
        solver.setBasis(start)

    def poll(event: Any) -> None:
        if due():
            event.interrupt()

    solver.cbSimplexInterrupt.subscribe(poll)
    solver.cbIpmInterrupt.subscribe(poll)
    solver.run()
    found, end = solver.getSolution(), solver.getBasis()
    point, duals = np.array(found.col_value), np.array(found.row_dual)
    return solver.getModelStatus().name, point, duals, (end.col_status, end.row_status)


def clarabel(
    options: dict[str, Any], data: tuple[Any, ...], cones: list[tuple[Any, ...]], due: Due
) -> tuple[Any, ...]:
    """The status, point, multipliers and slacks. Each cone is its class's name and arguments."""
    import clarabel as library
    import numpy as np

    settings = library.DefaultSettings()
    for name, value in options.items():
        setattr(settings, name, value)
    kinds = [getattr(library, name)(*arguments) for name, *arguments in cones]
    solver = library.DefaultSolver(*data, kinds, settings)
    solver.set_termination_callback(lambda _: due())
    found = solver.solve()
    return str(found.status), *map(np.array, (found.x, found.z, found.s))


def _serve() -> None:
    # Ctrl-C reaches the whole process group, and is the parent's to act on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.path[:] = pickle.load(sys.stdin.buffer)
    name, arguments = pickle.load(sys.stdin.buffer)

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    pickle.dump(globals()[name](*arguments, lambda: False), output, pickle.HIGHEST_PROTOCOL)
    output.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
