"""Ever farther points of a program that a solver has found unbounded."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from torch_oco.search import _tuning
from torch_oco.search.conic._counterpart import Counterpart
from torch_oco.search.conic._program import Answer, Program, Vector


def along_ray(start: Vector, direction: Vector) -> Iterator[Vector]:
    """On the solver's own ray, if it gave one."""
    if 0 < (length := np.abs(direction).max()) < np.inf:
        yield from (start + radius / length * direction for radius in _radii(start))


def within_boxes(
    counterpart: Counterpart, start: Vector, solve: Callable[[Program], Answer]
) -> Iterator[Vector]:
    """The best within boxes of growing size. Each takes a solve, but they can follow a curve."""
    program, size = counterpart.program, len(start)
    for radius in _radii(start):
        low, high = program.low.copy(), program.high.copy()
        low[:size] = low[:size].clip(min=start - radius)
        high[:size] = high[:size].clip(max=start + radius)
        answer = solve(dataclasses.replace(program, low=low, high=high))
        if answer.status != "solved":
            return
        yield counterpart.point(answer)


def _radii(start: Vector) -> list[float]:
    return [growth * (1 + np.abs(start).max()) for growth in _tuning.RAY_BOXES]
