"""The option, and the parts of the page that every command has."""

import argparse
import datetime
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_oco._atomic import replacing, require_writable
from torch_oco._version import __version__
from torch_oco.cli._report._answers import add_answer
from torch_oco.cli._report._page import Page
from torch_oco.cli._report._sources import outline

_INPUTS = ("file", "files", "holdings")
_OUTPUTS = ("output", "checkpoint")
# These say where things go, and have no bearing on the answer.
_UNSHOWN = {"help", "report", "json", "log_dir", "no_log", *_INPUTS, *_OUTPUTS}


def add_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--report", metavar="FILE.html", help="write the answer and its figures as one web page"
    )
    parser.set_defaults(reporting=parser, notes=[])


@contextmanager
def collecting(arguments: argparse.Namespace) -> Iterator[None]:
    """Refuse a report that could not be written, before any work, and keep the notes for it."""
    if getattr(arguments, "report", None) is None:
        yield
        return
    _destination(arguments)
    arguments.notes, show = [], warnings.showwarning

    def keep(message: Warning | str, *more: Any, **named: Any) -> None:
        arguments.notes.append(str(message))
        show(message, *more, **named)

    warnings.showwarning = keep
    try:
        yield
    finally:
        warnings.showwarning = show


def write(arguments: argparse.Namespace, found: object, read: object = None) -> None:
    """Write the report, if one was asked for.

    Args:
        arguments: The command's arguments.
        found: What the solver or app returned, or a list of (title, result).
        read: What the reader returned: the table, game or program.
    """
    if arguments.report is None:
        return
    parser, files = arguments.reporting, _paths(arguments, *_INPUTS)
    names = ", ".join(path.name for path in files[:3]) + ", ..." * (len(files) > 3)
    page = Page(f"{parser.prog}: {names}" if files else parser.prog)
    add_answer(found, page, read)

    page.heading("What was read, and how")
    described = ", ".join(map(_described, files)) or "none: the examples are built in"
    page.facts([("files" if len(files) > 1 else "file", described), *outline(read)])
    # The page may be sent on, so it names files without their folders.
    told = " ".join(arguments.notes)
    notes = [note for note in getattr(read, "notes", ()) if note not in told] + arguments.notes
    for path in files:
        notes = [note.replace(str(path), path.name) for note in notes]
    page.items(dict.fromkeys(notes))
    if settings := list(_settings(parser, arguments)):
        page.heading("Settings")
        page.facts(settings)
    text = page.html(f"Written by torch-oco {__version__} on {datetime.date.today()}.")
    with replacing(_destination(arguments)) as file:
        file.write(text.encode())


def _destination(arguments: argparse.Namespace) -> Path:
    path = Path(arguments.report).expanduser()
    for other in _paths(arguments, *_INPUTS, *_OUTPUTS):
        linked = path.exists() and other.exists() and path.samefile(other)
        if linked or path.resolve() == other.resolve():
            raise ValueError(f"{path}: the command uses this file already; choose another report")
    require_writable(path)
    return path


def _paths(arguments: argparse.Namespace, *keys: str) -> list[Path]:
    given = [getattr(arguments, key, None) for key in keys]
    lists = [value if isinstance(value, list) else [value] for value in given if value]
    return [Path(name).expanduser() for names in lists for name in names]


def _described(path: Path) -> str:
    return f"{path.name} ({path.stat().st_size:,} bytes)" if path.is_file() else path.name


def _settings(
    parser: argparse.ArgumentParser, arguments: argparse.Namespace
) -> Iterator[tuple[str, object]]:
    for action in parser._actions:
        value = getattr(arguments, action.dest, None)
        if action.dest in _UNSHOWN or (value == action.default and not value):
            continue
        name = action.option_strings[-1] if action.option_strings else action.dest
        yield name, _spelled(value) + " (the default)" * (value == action.default)


def _spelled(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "auto" if value is None else str(value)
