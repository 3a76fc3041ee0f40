"""The command line's entry: parsing, and turning errors into messages and exit codes."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence

from torch_oco._version import __version__
from torch_oco.cli import _combine, _demo, _game, _lp, _portfolio, _report
from torch_oco.cli._output import BAD_INPUT, STOPPED, printable

_COMMANDS = (_demo, _game, _portfolio, _combine, _lp)
_OUT_OF_MEMORY = re.compile(r"allocate memory|not enough memory|out of memory|bad_alloc")


def build_parser() -> argparse.ArgumentParser:
    examples = "\n".join(f"  {line}" for command in _COMMANDS for line in command.EXAMPLES)
    parser = argparse.ArgumentParser(
        prog="torch-oco",
        description="Online convex optimization, with a proven interval around every answer.",
        epilog=f"examples:\n{examples}\n\nexit status: 0 solved, 2 bad input, 3 stopped at a limit",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torch-oco {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 when solved, 2 on bad input, and 3 at a limit."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _tell("note", message)
        try:
            with _report.collecting(arguments):
                status: int = arguments.run(arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            # The reader has left, as `head` does. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (ValueError, OSError) as error:
            _tell("error", error)
            return BAD_INPUT
        except (MemoryError, RuntimeError) as error:
            # Torch reports a failed allocation as a RuntimeError.
            if isinstance(error, RuntimeError) and not _OUT_OF_MEMORY.search(str(error)):
                raise
            _tell("error", "ran out of memory; use a smaller input, or a machine with more")
            return BAD_INPUT
        except KeyboardInterrupt:
            _tell("note", "interrupted")
            return STOPPED
    return status


def _tell(kind: str, message: object) -> None:
    print(f"torch-oco: {kind}: {printable(str(message))}", file=sys.stderr)
