"""Which folder a run writes to."""

import itertools
import os
import re
import struct
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

Folder = str | os.PathLike[str]

_LATER_RUN = re.compile(r"run-(\d+)")
# Path() leaves one slash of "s3://". One letter before the colon is a Windows drive.
_URL = re.compile(r"[a-zA-Z][\w+.-]+:[/\\]")
_EVENT_FILES = "events.out.tfevents.*"
# A writer of ours has given its settings within this many events.
_INTRODUCTION = 8


class Run(NamedTuple):
    """A logged run: each scalar's points by round, and when the first and last were written."""

    folder: Path
    curves: dict[str, dict[int, float]]
    began: float
    ended: float


def writable(folder: Folder) -> Path:
    """Create `folder`, or say why a log cannot go there."""
    if _URL.match(os.fspath(folder)):
        raise ValueError(
            f"cannot write the log to {folder}, which is not a local folder; choose one, or in "
            "Python pass a SummaryWriter that you opened on that address"
        )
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
    if not any(folder.glob(_EVENT_FILES)):
        return folder
    for index in itertools.count(2):
        try:
            (folder / f"run-{index}").mkdir()
        except FileExistsError:
            continue
        break
    return folder / f"run-{index}"


def open_writer(folder: Path, purge_step: int) -> Any:
    """A `SummaryWriter` whose file TensorBoard will read after those that are in `folder`."""
    from torch.utils.tensorboard import SummaryWriter

    latest, second = max(folder.glob(_EVENT_FILES), default=None), int(time.time())
    writer = SummaryWriter(str(folder), purge_step=purge_step)
    # Files are read in the order of their names, and within a second the tenth sorts before the
    # ninth. The earlier file's start mark would then purge the later one's points.
    if latest and f".{second}." in latest.name and max(folder.glob(_EVENT_FILES)) == latest:
        writer.close()
        time.sleep(max(second + 1.01 - time.time(), 0))
        writer = SummaryWriter(str(folder), purge_step=purge_step)
    return writer


def run_to_continue(folder: Path, name: str, rounds: int) -> Run | None:
    """The latest run of this name under `folder` that can have been saved after `rounds`.

    Continuing a run drops its later points. So there is none if two such ran side by side.
    """
    later = [int(m[1]) for path in folder.glob("run-*") if (m := _LATER_RUN.fullmatch(path.name))]
    folders = [*(folder / f"run-{index}" for index in sorted(later, reverse=True)), folder]
    runs = (run for path in folders if (run := _read(path, name)) and _passed(run, rounds))
    latest, before = next(runs, None), next(runs, None)
    if latest and before and latest.began < before.ended and before.began < latest.ended:
        return None
    return latest


def _passed(run: Run, rounds: int) -> bool:
    logged = [step for curve in run.curves.values() for step in curve]
    # The last point may be some way short of the last checkpoint.
    return min(logged) <= rounds <= 2 * max(logged) + 100


def _read(folder: Path, name: str) -> Run | None:
    """The run in `folder`, if it has points and is this name's alone."""
    curves: dict[str, dict[int, float]] = {}
    times: list[float] = []
    names: set[str] = set()
    for count, event in enumerate(_events(folder)):
        if count > _INTRODUCTION and names != {name}:
            return None
        for value in event.summary.value:
            if value.HasField("simple_value"):
                curves.setdefault(value.tag, {})[event.step] = value.simple_value
                times.append(event.wall_time)
            elif value.tag.endswith("/settings/text_summary"):
                names.add(value.tag.removesuffix("/settings/text_summary"))
    return Run(folder, curves, min(times), max(times)) if times and names == {name} else None


def _events(folder: Path) -> Iterator[Any]:
    """The folder's events, as far as each file is whole.

    TensorBoard's own reader checks each record's sum in Python, which takes seconds.
    """
    from google.protobuf.message import DecodeError  # type: ignore[import-untyped]
    from tensorboard.compat.proto.event_pb2 import Event  # type: ignore[import-untyped]

    for path in sorted(folder.glob(_EVENT_FILES), key=os.path.getmtime):
        size = path.stat().st_size
        with open(path, "rb") as file:
            while len(head := file.read(12)) == 12:
                (length,) = struct.unpack("<Q", head[:8])
                if file.tell() + length + 4 > size:
                    break
                try:
                    yield Event.FromString(file.read(length + 4)[:length])
                except DecodeError:
                    break
