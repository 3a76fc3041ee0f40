"""Files that appear whole or not at all."""

import os
import stat
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

_PAUSES = (0.02, 0.1, 0.3)


def require_writable(path: Path) -> None:
    """Raise now what `replacing(path)` would raise after the work."""
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        if not _is_stream(path):
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise OSError(f"{path}: cannot be written ({error.strerror}); choose another") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file beside `path` that takes its place once the block has ended well."""
    if _is_stream(path):
        with open(path, "wb") as file:
            yield file
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name[:48]}.{os.getpid()}.{threading.get_ident()}.part")
    old = target.stat() if target.exists() else None
    # The draft of a private file is private from its first byte.
    opener = partial(os.open, mode=0o600 if old else 0o666)
    try:
        with open(draft, "wb", opener=opener) as file:
            if old:
                _take_over_access(draft, old)
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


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
