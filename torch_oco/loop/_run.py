"""The one run loop: limits, Ctrl-C, logging and progress around any search."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol

from torch_oco._checks import count, number
from torch_oco.loop._ranks import Ranks
from torch_oco.loop._saving import CheckpointPath, Saver
from torch_oco.monitor import Dashboard, LogTarget, Progress, Snapshot
from torch_oco.proofs import Ending, Status

#: A round, then the value, the lower end and the upper end at that round.
Entry = tuple[int, float, float, float]

# A million steps leave about 230 entries.
_SPACING = 1.05


class Recorder:
    """Appends to `entries` after a thinning share of a search's steps.

    Steps are counted, not rounds, since a solver narrows the interval while the round stands still.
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


# The ranks compare their clocks once in this many rounds.
_POLL_EVERY = 10
_REPORT_SECONDS = 0.25


class Search(Protocol):
    """Anything that narrows an interval round by round.

    One that has a single interval also has `interval()`, which gives the value, the lower end and
    the upper end as they stand, in the user's sign. It feeds the history, so it computes nothing.
    """

    @property
    def rounds(self) -> int: ...

    def advance(self) -> Ending | None:
        """Play one round, or do a like amount of work. Returns an ending if there is one."""

    def conclude(self) -> Ending | None:
        """Bring the interval up to date before a stop. Returns an ending if that earns one."""

    def standing(self) -> tuple[float, float]:
        """The latest gap, and the gap that is aimed at."""

    def snapshot(self) -> Snapshot: ...


class Limits:
    """How long a run may go on. Its clock starts when it is made."""

    def __init__(self, max_rounds: int | None, time_limit: float | None) -> None:
        self.rounds, self.seconds = math.inf, math.inf
        if max_rounds is not None and max_rounds != math.inf:
            self.rounds = count(max_rounds, "the number of rounds", zero=True)
        if time_limit is not None and time_limit != math.inf:
            self.seconds = number(time_limit, "time_limit", zero=True)
        #: Whether Ctrl-C was pressed here, and whether that is what stopped the run.
        self.interrupted = self.hurried = False
        #: The processes that must all stop at the same round.
        self.ranks: Ranks | None = None
        #: Shows the run's progress. `poll` calls it.
        self.report: Callable[[], None] | None = None
        self._started = self._reported = time.monotonic()
        self._asked = 0

    def poll(self) -> bool:
        """Whether Ctrl-C was pressed. Solvers that cannot pause ask often, which moves the bar."""
        if self.report and time.monotonic() > self._reported + _REPORT_SECONDS:
            self._reported = time.monotonic()
            self.report()
        return self.interrupted

    def reached(self, rounds: int) -> str | None:
        interrupted, late = self.interrupted, time.monotonic() - self._started >= self.seconds
        if self.ranks:
            self._asked += 1
            votes = (
                self.ranks.polled(interrupted, late) if self._asked % _POLL_EVERY == 1 else [[]] * 2
            )
            interrupted, late = (any(vote) for vote in votes)
        if interrupted:
            self.hurried = True
            return "interrupted"
        if rounds >= self.rounds:
            return f"stopped after {rounds:,} rounds; allow more, or a larger tol"
        if late:
            return f"stopped at the time limit of {self.seconds:g} s; allow more, or a larger tol"
        return None

    def together(self) -> AbstractContextManager[None]:
        return self.ranks.together() if self.ranks else nullcontext()

    def seconds_left(self) -> float:
        return max(self.seconds - (time.monotonic() - self._started), 0.0)

    def spent(self, rounds: int) -> float:
        elapsed = time.monotonic() - self._started
        return max(rounds / (self.rounds or 1), elapsed / (self.seconds or 1))


class RunOptions:
    """What every solver lets its caller choose about a run. The clock starts when it is made."""

    def __init__(
        self,
        max_rounds: int | None = None,
        time_limit: float | None = None,
        log_dir: "LogTarget | None" = None,
        progress: bool = False,
        checkpoint: CheckpointPath = None,
    ) -> None:
        self.limits = Limits(max_rounds, time_limit)
        self.log_dir, self.progress, self.checkpoint = log_dir, progress, checkpoint
        #: What the run loop has seen of the interval, for the result.
        self.history: list[Entry] = []


class Saving(NamedTuple):
    """Where a search is saved, and what gives its state."""

    saver: Saver
    state: Callable[[], Mapping[str, Any]]


def run(
    search: Search,
    options: RunOptions,
    dashboard: Dashboard,
    saving: Saving | None = None,
) -> Ending:
    """Advance `search` until it ends, a limit is reached, or Ctrl-C is pressed."""
    limits, progress = options.limits, options.progress
    first, bar = search.rounds, Progress(progress)
    recorder = Recorder(options.history, getattr(search, "interval", None))
    ending = reason = None

    def log() -> None:
        if search.rounds > first and dashboard.due(search.rounds):
            dashboard.write(search.rounds, search.snapshot)

    def show() -> None:
        if progress:
            bar.show(search.rounds, limits.spent(search.rounds - first), *search.standing())

    def report() -> None:
        log()
        show()

    limits.report = report
    try:
        with _deferring_interrupts(limits):
            try:
                while not ending and not (reason := limits.reached(search.rounds - first)):
                    # A round is logged as the next begins, since the last one is concluded first.
                    log()
                    ending = search.advance()
                    recorder.step(search.rounds)
                    if saving and saving.saver.due():
                        saving.saver.save(saving.state)
                    show()
            except KeyboardInterrupt:
                limits.hurried, reason = True, "interrupted"
            ending = ending or search.conclude() or Ending(Status.LIMIT, reason or "")
            recorder.record(search.rounds)
            if saving:
                saving.saver.save(saving.state, last=True)
        dashboard.write(search.rounds, search.snapshot, last=True)
    finally:
        limits.report = None
        bar.close()
        dashboard.close()
    return ending


@contextmanager
def _deferring_interrupts(limits: Limits) -> Iterator[None]:
    """Let a first Ctrl-C wait for the end of the round, so that no sum is left half updated."""

    def note(*_: object) -> None:
        limits.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
