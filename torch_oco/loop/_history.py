"""How a run's interval narrowed, thinned."""

from collections.abc import Callable

#: A round, then the value, the lower end and the upper end at that round.
Entry = tuple[int, float, float, float]

# A million steps leave about 230 entries.
_SPACING = 1.05


class Recorder:
    """Appends to `entries` after a thinning share of a search's steps.

    Steps are counted, not rounds, since a finish narrows the interval while the round stands still.
    """

    def __init__(
        self, entries: list[Entry], interval: Callable[[], tuple[float, float, float]] | None
    ) -> None:
        self._entries, self._interval = entries, interval
        self._steps, self._next = 0, 0.0

    def step(self, rounds: int) -> None:
        self._steps += 1
        if self._steps >= self._next:
            self._next = self._steps * _SPACING
            self.record(rounds)

    def record(self, rounds: int) -> None:
        if self._interval is not None:
            value, lower, upper = self._interval()
            entry = (rounds, float(value), float(lower), float(upper))
            if self._entries[-1:] != [entry]:
                self._entries.append(entry)
