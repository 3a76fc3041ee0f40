"""Timing and reporting that the benchmarks share."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch


def timed(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median time of `work` in seconds, and its last answer. Slow work is not repeated."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - started)
        if sum(times) > 20:
            break
    return statistics.median(times), answer


def print_machine() -> None:
    print(f"{os.cpu_count()} cores ({platform.machine()}), torch {torch.__version__}\n")
