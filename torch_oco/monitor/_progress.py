"""The progress bar."""

import math

from tqdm import tqdm


class Progress:
    """A bar on standard error, filled by the share of the needed digits that have been won."""

    def __init__(self, shown: bool) -> None:
        self._first_gap: float | None = None
        self._bar = None
        if shown:
            layout = "{percentage:3.0f}%|{bar:24}| {elapsed}  {desc}"
            self._bar = tqdm(total=1.0, bar_format=layout, leave=False, miniters=0)

    def show(self, rounds: int, spent: float, gap: float, target: float) -> None:
        """`spent` is the share of the run's limits that has been used."""
        if self._bar is None:
            return
        won = 0.0
        if 0 < target < gap < math.inf:
            self._first_gap = max(self._first_gap or 0.0, gap)
            won = math.log(self._first_gap / gap) / math.log(self._first_gap / target)
        self._bar.set_description_str(
            f"round {rounds:,}" + f"  gap {gap:.2g}" * math.isfinite(gap), refresh=False
        )
        self._bar.update(max(0.0, min(max(won, spent), 0.999) - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
