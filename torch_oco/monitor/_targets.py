"""Where curves go: a writer of the user's, or an event file in a folder that one run owns."""

import errno
import io
import itertools
import os
import re
import struct
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from torch_oco._atomic import lock, try_creating

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

#: A folder, or a writer that the user owns, with or without names for the players' entries.
LogTarget: TypeAlias = "str | os.PathLike[str] | SummaryWriter | NamedLog"

_LATER_RUN = re.compile(r"run-(\d+)")
# Path() leaves one slash of "s3://". One letter before the colon is a Windows drive.
_URL = re.compile(r"[a-zA-Z][\w+.-]+:[/\\]")
_EVENT_FILES = "events.out.tfevents.*"
_NUMBERED = re.compile(r"events\.out\.tfevents\.(\d+)\..*")
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
# A writer of ours has given its settings within this many events.
_INTRODUCTION = 8


class NamedLog:
    """A `log_dir` that knows what each player's entries are called.

    TensorBoard then shows the leading weights by name, and not by index.

    Args:
        log_dir: A folder, your own `SummaryWriter`, or None for no log.
        **names: For each player, a name for each entry. The players are `row` and `column` in a
            matrix game, `min_player` and `max_player` in other games, `decision` in a robust
            problem, `x_player` in joint estimation, and the given `name` under `watch`.

    >>> log_dir = NamedLog("runs/hands", row=["rock", "paper", "scissors"])
    """

    def __init__(self, log_dir: "LogTarget | None", /, **names: Iterable[object]) -> None:
        inner = log_dir if isinstance(log_dir, NamedLog) else None
        self.log_dir: str | os.PathLike[str] | SummaryWriter | None
        self.log_dir = log_dir.log_dir if isinstance(log_dir, NamedLog) else log_dir
        self.names: dict[str, list[str]] = {
            player: [str(label) for label in labels] for player, labels in names.items()
        } | (inner.names if inner else {})


def writable(folder: str | os.PathLike[str]) -> Path:
    """Create `folder`, or say why a log cannot go there. A full disk is left to warn of later."""
    if _URL.match(os.fspath(folder)):
        raise ValueError(
            f"cannot write the log to {folder}, which is not a local folder; choose one, or in "
            "Python pass a SummaryWriter that you opened on that address"
        )
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        try_creating(path / "log")
    except OSError as error:
        if error.errno in _DISK_FULL:
            return path
        raise OSError(
            f"cannot write the log to {path} ({error.strerror}); choose another log folder"
        ) from None
    return path


# The files that each process has open. Resuming may follow a run of its own that nobody closed.
_open: "weakref.WeakValueDictionary[tuple[int, Path], EventFile]" = weakref.WeakValueDictionary()


class EventFile:
    """The next event file of `folder`, with those methods of a `SummaryWriter` that we use.

    A `SummaryWriter` writes from a thread, which a forked child lacks and whose errors come late.
    This writes in `flush`. TensorBoard drops the folder's earlier points from `first_round` on.

    Raises:
        FileExistsError: If another process is writing to the folder, or if a `new` run finds files.
    """

    def __init__(self, folder: Path, first_round: int, *, new: bool) -> None:
        from tensorboard.compat.proto.event_pb2 import Event  # type: ignore[import-untyped]
        from tensorboard.summary.writer import record_writer  # type: ignore[import-untyped]
        from torch.utils.tensorboard import summary

        folder.mkdir(parents=True, exist_ok=True)
        found = ((m, path) for path in folder.iterdir() if (m := _NUMBERED.fullmatch(path.name)))
        number, latest = max(((int(m[1]), path) for m, path in found), default=(0, None))
        with ExitStack() as held:
            ours = (os.getpid(), latest) in _open
            if latest and (new or (not ours and lock(latest, held) is False)):
                raise FileExistsError(errno.EEXIST, "another run is logging there")
        # Files are read in the order of their names. Of two runs that want this one, one fails.
        self._path = folder / f"events.out.tfevents.{number + 1:010d}.torch_oco"
        self._path.touch(exist_ok=False)
        lock(self._path, held := ExitStack())
        self._unlock, _open[os.getpid(), self._path] = weakref.finalize(self, held.close), self
        self._event, self._summary, self._pending = Event, summary, io.BytesIO()
        self._records = record_writer.RecordWriter(self._pending)
        self._add(first_round, file_version="brain.Event:2")
        # TensorBoard purges from a folder's second start mark on, so a new run sets one too.
        self._add(first_round, session_log={"status": "START"})

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._add(step, summary=self._summary.scalar(tag, value))

    def add_text(self, tag: str, text: str, step: int) -> None:
        self._add(step, summary=self._summary.text(tag, text))

    def add_image(self, tag: str, image: object, step: int, dataformats: str) -> None:
        self._add(step, summary=self._summary.image(tag, image, dataformats=dataformats))

    def add_histogram_raw(self, *figures_and_step: Any) -> None:
        *figures, step = figures_and_step
        self._add(step, summary=self._summary.histogram_raw(*figures))

    def add_custom_scalars(self, layout: dict[str, Any]) -> None:
        self._add(0, summary=self._summary.custom_scalars(layout))

    def flush(self) -> None:
        # Opened each time, so that a deleted folder is noticed, and Windows lets it be deleted.
        with open(self._path, "ab") as file:
            file.write(self._pending.getvalue())
        self._pending.seek(0)
        self._pending.truncate()

    def close(self) -> None:
        """Let another run have the folder. What was not flushed is dropped."""
        self._unlock()

    def _add(self, step: int, **content: object) -> None:
        event = self._event(wall_time=time.time(), step=step, **content)
        self._records.write(event.SerializeToString())


def open_new_run(folder: Path, first_round: int) -> tuple[Path, EventFile]:
    """Take `folder` if no run has used it, and otherwise a new run-2, run-3, ... inside it."""
    folder.mkdir(parents=True, exist_ok=True)
    for index in itertools.count(1):
        own = folder / f"run-{index}" if index > 1 else folder
        with suppress(FileExistsError):
            own.mkdir(exist_ok=own == folder)
            return own, EventFile(own, first_round, new=True)
    raise AssertionError


class Run(NamedTuple):
    """A logged run: each scalar's points by round, and when the first and last were written."""

    folder: Path
    curves: dict[str, dict[int, float]]
    began: float
    ended: float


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
    from tensorboard.compat.proto.event_pb2 import Event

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
