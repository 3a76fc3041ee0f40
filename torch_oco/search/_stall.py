"""Noticing that more rounds would not help."""

import math

from torch_oco.proofs import Ending
from torch_oco.search import _tuning

STALLED = Ending.limit(
    "the run has stalled, so more rounds would not help; accept this gap, rescale the variables, "
    "or write the functions with operations that can be read"
)


class StallWatch:
    """Follows some measures of progress, each of which should fall toward 0."""

    def __init__(self) -> None:
        self._marks: dict[int, float] = {}
        self._progress_at = 0

    def stalled(self, rounds: int, *measures: float) -> bool:
        """Whether none of the `measures` has fallen markedly for most of the `rounds`."""
        for index, measure in enumerate(measures):
            if 0 <= measure < _tuning.STALL_SHARE * self._marks.get(index, math.inf):
                self._marks[index], self._progress_at = measure, rounds
        return rounds >= max(_tuning.STALL_AFTER, _tuning.STALL_SPAN * self._progress_at)
