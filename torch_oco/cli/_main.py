"""The command line's entry: parsing, loading, and turning errors into messages and exit codes."""

import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from os import _exit as exit_at_once

from torch_oco.cli._arguments import build_parser as build_parser
from torch_oco.cli._output import BAD_INPUT, STOPPED, tell

_OUT_OF_MEMORY = re.compile(r"allocate memory|not enough memory|out of memory|bad_alloc")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when solved, 2 on bad input, and 3 at a limit."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    notes: list[str] = []

    def note(message: Warning | str, *_: object, **__: object) -> None:
        notes.append(str(message))
        tell("note", message)

    try:
        # A caller that passes the arguments has a process of its own to keep.
        with _exiting_on_interrupt() if argv is None else nullcontext():
            from torch_oco.cli._commands import run
        with warnings.catch_warnings():
            warnings.showwarning = note
            status = run(arguments, notes)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError) as error:
        tell("error", error)
        return BAD_INPUT
    except (MemoryError, RuntimeError) as error:
        # Torch reports a failed allocation as a RuntimeError.
        if isinstance(error, RuntimeError) and not _OUT_OF_MEMORY.search(str(error)):
            raise
        tell("error", "ran out of memory; use a smaller input, or a machine with more")
        return BAD_INPUT
    except KeyboardInterrupt:
        tell("note", "interrupted")
        return STOPPED
    return status


@contextmanager
def _exiting_on_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the process at once.

    While torch loads, a KeyboardInterrupt may be swallowed, become an ImportError, or abort it.
    """

    def leave(*_: object) -> None:
        tell("note", "interrupted")
        exit_at_once(STOPPED)

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
