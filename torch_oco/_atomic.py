"""Files that appear whole or not at all."""

import os
import re
import stat
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

_PAUSES = (0.02, 0.1, 0.3)
# On a disk that has no locks, a draft is taken for abandoned after this many seconds.
_ABANDONED = 3600


def require_writable(path: Path) -> None:
    """Raise now what `replacing(path)` would raise after the work."""
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        if not _is_stream(path):
            try_creating(path.resolve())
    except OSError as error:
        raise OSError(f"{path}: cannot be written ({error.strerror}); choose another") from None


def try_creating(path: Path) -> None:
    """Make and remove a file beside `path`.

    Not by `tempfile`, which on Windows retries without end in a folder that denies new files.
    """
    (draft := _draft(path)).touch()
    draft.unlink(missing_ok=True)


def lock(path: Path, held: ExitStack) -> bool | None:
    """Lock a file until `held` is closed or this process ends.

    Returns False if it is locked already, and None if this system or disk cannot lock it.
    """
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        file = held.enter_context(open(path, "r+b"))  # noqa: SIM115
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    # A forked child shares the lock. It must neither keep it after us, nor end it.
    owner = os.getpid()
    held.callback(lambda: fcntl.flock(file, fcntl.LOCK_UN) if os.getpid() == owner else None)
    return True


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its place once the block has ended well."""
    if _is_stream(path):
        with open(path, "wb") as file:
            yield file
        return
    target = path.resolve()
    draft = _draft(target)
    _remove_abandoned(target)
    old = target.stat() if target.exists() else None
    # The draft of a private file is private from its first byte.
    opener = partial(os.open, mode=0o600 if old else 0o666)
    with ExitStack() as held:
        held.callback(draft.unlink, missing_ok=True)
        with open(draft, "wb", opener=opener) as file:
            lock(draft, held)
            if old:
                _take_over_access(draft, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)


def _draft(target: Path) -> Path:
    return target.with_name(f".{target.name[:48]}.{os.getpid()}.{threading.get_ident()}.part")


def _remove_abandoned(target: Path) -> None:
    """Remove the drafts of `target` that killed runs left. One that is being written is locked."""
    pattern = re.compile(rf"\.{re.escape(target.name[:48])}\.\d+\.\d+\.part")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(target.parent)):
            with suppress(OSError), ExitStack() as held:
                free = lock(draft := target.with_name(name), held)
                if free is None:
                    # Windows itself refuses to remove a file that is open.
                    free = os.name == "nt" or time.time() - draft.stat().st_mtime > _ABANDONED
                if free:
                    draft.unlink()


def _take_over_access(draft: Path, old: os.stat_result) -> None:
    """Give `draft` the old file's mode, owner and group, as far as this user and disk allow."""
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
        if draft.stat().st_gid != old.st_gid:
            mode &= ~stat.S_IRWXG
    with suppress(OSError):
        draft.chmod(mode)


def _replace(draft: Path, target: Path) -> None:
    # Windows refuses while another program has the target open, as a virus scanner briefly does.
    for pause in _PAUSES:
        with suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    draft.replace(target)


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device, which must be written to and not replaced."""
    return path.exists() and not path.is_file()
