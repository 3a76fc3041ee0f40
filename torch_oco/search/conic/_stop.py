"""When a solver must stop: at a deadline, or when its caller says so."""

import time
from collections.abc import Callable


class Stop:
    def __init__(self, seconds: float, interrupted: Callable[[], bool]) -> None:
        self._deadline, self._interrupted = time.monotonic() + seconds, interrupted
        self._due = False
        self._raised: BaseException | None = None

    def seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def due(self) -> bool:
        self._due = self._due or not self.seconds_left() or self._interrupted()
        return self._due or self._raised is not None

    def polled(self) -> bool:
        """`due` for a library's callback, which would swallow an exception or not survive it."""
        try:
            return self.due()
        except BaseException as raised:
            self.hold(raised)
            return True

    def hold(self, raised: BaseException) -> None:
        """Stop the solver, and keep `raised` until it has returned."""
        self._raised = raised

    def reraise(self) -> None:
        """Raise what was held back."""
        if self._raised is not None:
            raise self._raised
