"""Timing, isolation and reporting that the benchmarks share."""

import ctypes
import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

# Work is not repeated once it has taken this many seconds.
ENOUGH = 30
# A fresh process has this long to start, on top of its cap.
STARTING = 20


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median time of `work` in seconds, and its last answer."""
    times = []
    while len(times) < repeats and sum(times) < ENOUGH:
        started = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - started)
    return statistics.median(times), answer


def alternately(works: Sequence[Callable[[], Any]], repeats: int, calls: int = 1) -> list[float]:
    """The median time of one call of each. They take turns, so a slow spell falls on all."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats + 1):
        for work, own in zip(works, times, strict=True):
            started = time.perf_counter()
            for _ in range(calls):
                work()
            own.append((time.perf_counter() - started) / calls)
    return [statistics.median(own[1:]) for own in times]


def apart(work: Callable[..., Any], *arguments: Any, cap: float | None = None) -> Any:
    """The result of `work` in a fresh process, or None after `cap` seconds.

    Peers run so because some cannot share a process, and some overrun their own time limits.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(work, arguments).get(cap and cap + STARTING)
        except multiprocessing.TimeoutError:
            return None


def peak_growth(work: Callable[[], Any]) -> tuple[int, int, Any]:
    """How many bytes `work` adds to the resident memory at most, that peak, and its answer.

    It needs Linux and glibc.
    """

    def read(field: str) -> int:
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    # Memory that was freed but kept would be reused unseen.
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, answer = read("VmRSS"), work()
    return read("VmHWM") - before, read("VmHWM"), answer


def heading(*titles: str) -> None:
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def seconds(value: float) -> str:
    unit, name = next(
        (u, n) for u, n in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "")) if value >= u
    )
    return f"{value / unit:.3g} {name}" if unit else "0 s"


def times(ratio: float) -> str:
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.2f}x"


def mebibytes(size: float) -> str:
    return f"{size / 2**20:.0f} MiB"
