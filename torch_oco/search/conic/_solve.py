"""Choosing the solver for a conic program."""

import dataclasses
import math
import time
from typing import Any

import numpy as np

from torch_oco.search.conic._dense import by_dense_method
from torch_oco.search.conic._libraries import Interrupted, by_clarabel, by_highs
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._scaling import Scaling

# Up to this many nonzeros, the simplex method is the quicker of HiGHS's two.
_SIMPLEX_UP_TO = 20_000
# In scaled units, a bound this far out is left out until a solution breaks it. It would cost an
# interior-point method as many digits.
_FAR = 1e5


def solve_program(
    program: Program,
    seconds: float = math.inf,
    interrupted: Interrupted = lambda: False,
    basis: Any = None,
) -> Answer:
    """The answer of the first that suits and succeeds: the dense method, HiGHS, and Clarabel.

    `basis` is that of an answer to a program with the same matrix.
    """
    deadline, scaling = time.monotonic() + seconds, Scaling(program)
    scaled = scaling.scaled(program)

    def left() -> float:
        return max(deadline - time.monotonic(), 0.0)

    answer = by_dense_method(scaled, left(), interrupted) if basis is None else None
    if answer is not None and answer.status != "failed":
        return scaling.unscaled(answer)
    if scaled.linear:
        answer = by_highs(scaled, left(), interrupted, scaled.matrix.nnz > _SIMPLEX_UP_TO, basis)
        if answer.status != "failed":
            return scaling.unscaled(answer)
    low = np.where(scaled.low < -_FAR, -math.inf, scaled.low)
    high = np.where(scaled.high > _FAR, math.inf, scaled.high)
    answer = by_clarabel(dataclasses.replace(scaled, low=low, high=high), left(), interrupted)
    dropped = (low != scaled.low) | (high != scaled.high)
    outside = (answer.point < scaled.low) | (answer.point > scaled.high)
    if dropped.any() and (answer.status in ("unbounded", "failed") or outside[dropped].any()):
        answer = by_clarabel(scaled, left(), interrupted)
    return scaling.unscaled(answer)
