"""Calling a library so that a time limit or Ctrl-C can stop it.

A library looks up only between its steps. Where a step or the set-up may be long, the call gets a
process of its own, which is killed. Any other call runs in a new thread, since HiGHS keeps a
scheduler for each thread that calls it, whose size the first run fixes and whose workers do not
survive a fork. So we neither meet the user's scheduler nor leave one.
"""

import contextlib
import math
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torch_oco.functions.lifting import Sparse
from torch_oco.search.conic import _calls

# With more nonzeros a library's set-up, and with more operations one factorisation, may take about
# a second. A new process costs less than that.
_LONG_SET_UP, _LONG_FACTORISATION = 400_000, 1e10
_POLL_SECONDS = 0.05


class Stop:
    """When a solver must stop: after so many `seconds`, or once it is `interrupted`."""

    def __init__(self, seconds: float, interrupted: Callable[[], bool]) -> None:
        self._deadline, self._interrupted = time.monotonic() + seconds, interrupted
        self._due = False

    def due(self) -> bool:
        self._due = self._due or time.monotonic() >= self._deadline or self._interrupted()
        return self._due


def may_take_long(matrix: Sparse, factorised: bool) -> bool:
    """Whether a library may not look up for a second. A `factorised` matrix can fill in."""
    if matrix.nnz + sum(matrix.shape) > _LONG_SET_UP:
        return True
    # Eliminating the longer side first leaves at worst a dense matrix of the shorter.
    side = min(matrix.shape)
    may_fill = factorised and side * (matrix.nnz + side**2 / 3) > _LONG_FACTORISATION
    return may_fill and factoring_work(matrix) > _LONG_FACTORISATION


def factoring_work(matrix: Sparse) -> float:
    """Bound the operations that factor a system with `matrix` off its diagonal.

    In any order, the factor stays within each line's distance from its first entry. Lines that
    are nearly dense go last, and widen all others by one.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
    thin = np.diff(graph.indptr) <= 10 * math.sqrt(graph.shape[0])
    graph = graph[thin][:, thin].tocsr()
    places = reverse_cuthill_mckee(graph, symmetric_mode=True).argsort()
    entries, firsts = graph.tocoo(), places.copy()
    np.minimum.at(firsts, entries.row, places[entries.col])
    dense = len(thin) - len(places)
    return float(np.square(places - firsts + 1.0 + dense).sum() + dense**3)


def call(function: Callable[..., Any], arguments: tuple[Any, ...], stop: Stop, apart: bool) -> Any:
    """The result of a function of `_calls`, or None if it was stopped or its process died."""
    if stop.due():
        return None
    if not apart or (process := _start()) is None:
        cancelled = threading.Event()
        return _wait(lambda: function(*arguments, cancelled.is_set), cancelled.set, stop)

    def exchange() -> Any:
        assert process.stdin
        assert process.stdout
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump(sys.path, process.stdin)
            pickle.dump((function.__name__, arguments), process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            return pickle.load(process.stdout)
        return None

    try:
        return _wait(exchange, process.kill, stop)
    finally:
        process.kill()
        process.wait()
        for pipe in filter(None, (process.stdin, process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


def _start() -> "subprocess.Popen[bytes] | None":
    """A new interpreter that serves one call, or None where there is none, as in a frozen app."""
    script, python = Path(_calls.__file__), Path(sys.executable or "")
    if not script.is_file() or not python.name.lower().startswith("python"):
        return None
    try:
        return subprocess.Popen(
            [python, script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None


def _wait(work: Callable[[], Any], cancel: Callable[[], None], stop: Stop) -> Any:
    """Run `work` in a new thread, and `cancel` it if `stop` falls due or this thread raises."""
    ended = threading.Event()
    outcome: list[Any] = [None, None]

    def run() -> None:
        try:
            outcome[0] = work()
        except BaseException as raised:
            outcome[1] = raised
        finally:
            ended.set()

    thread = threading.Thread(target=run, name="torch_oco solver")
    try:
        thread.start()
        while not ended.wait(_POLL_SECONDS) and not stop.due():
            pass
    finally:
        cancel()
        if thread.ident is not None:
            thread.join()
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]
