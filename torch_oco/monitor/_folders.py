"""Which folder a run writes to."""

import itertools
import os
import re
import tempfile
from pathlib import Path

Folder = str | os.PathLike[str]

_LATER_RUN = re.compile(r"run-(\d+)")


def writable(folder: Folder) -> Path:
    """Create `folder`, or say why a log cannot go there."""
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise OSError(
            f"cannot write the log to {path} ({error.strerror}); choose another log folder"
        ) from None
    return path


def for_new_run(folder: Path) -> Path:
    """`folder` if no run has used it, and otherwise a new run-2, run-3, ... inside it."""
    if not any(folder.glob("events.out.tfevents.*")):
        return folder
    for index in itertools.count(2):
        try:
            (folder / f"run-{index}").mkdir()
        except FileExistsError:
            continue
        break
    return folder / f"run-{index}"


def for_resumed_run(folder: Path) -> Path:
    """The folder of the latest run under `folder`."""
    later = [int(m[1]) for path in folder.iterdir() if (m := _LATER_RUN.fullmatch(path.name))]
    return folder / f"run-{max(later)}" if later else folder
