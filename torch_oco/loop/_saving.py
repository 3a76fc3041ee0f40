"""The checkpoint file of a long run."""

import os
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch

from torch_oco._atomic import replacing, require_writable
from torch_oco.loop._ranks import Ranks
from torch_oco.players import header, read_header

CheckpointPath = str | os.PathLike[str] | None

# Seconds between saves.
_PERIOD = 10.0


class Saver:
    """Reads `path` if it is there, and rewrites it as the run goes. With no path it does nothing.

    A solver saves points and never bounds, so a file from another problem cannot make an interval
    false.

    Args:
        path: The file.
        kind: The function or class that is running.
        outline: What a saved run must have had in common with this one.
        ranks: The processes that share the run. The first alone touches the file.

    Attributes:
        state: What the file held, or None.
    """

    def __init__(
        self,
        path: CheckpointPath,
        kind: str,
        outline: Callable[[], str] = str,
        ranks: Ranks | None = None,
    ) -> None:
        follows = ranks is not None and ranks.rank > 0
        self._path = None if path is None or follows else Path(path).expanduser().absolute()
        self._saved_at = time.monotonic()
        self._warned = False
        self.state: Any = None
        with ranks.together() if ranks else nullcontext():
            if self._path is not None:
                self._header = header(kind) | {"outline": outline()}
                require_writable(self._path)
                if self._path.exists():
                    self.state = self._read(self._path, str(path), kind)
        if ranks:
            self.state = ranks.told(self.state)

    def _read(self, path: Path, name: str, kind: str) -> Any:
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except Exception:
            raise ValueError(f"{name} is not a checkpoint; choose another file") from None
        theirs, ours = read_header(saved, kind).get("outline"), self._header["outline"]
        if theirs != ours:
            raise ValueError(
                f"{name} was saved for {theirs}, but this is {ours}; choose another file"
            )
        return saved["state"]

    def due(self) -> bool:
        return self._path is not None and time.monotonic() - self._saved_at >= _PERIOD

    def save(self, state: Callable[[], Mapping[str, Any]], *, last: bool = False) -> None:
        """Write the file. A failure is a warning, since an error would lose the run as well."""
        if self._path is None:
            return
        saved = {"torch_oco": self._header, "state": state()}
        try:
            with replacing(self._path) as file:
                torch.save(saved, file)
        # torch.save turns a failed write into a RuntimeError.
        except (OSError, RuntimeError) as error:
            cause = error if isinstance(error, OSError) else error.__context__
            if not isinstance(cause, OSError):
                raise
            if last or not self._warned:
                sequel = "it lacks the end of this run" if last else "the run goes on"
                warnings.warn(
                    f"cannot save to {self._path} ({cause.strerror or cause}); {sequel}",
                    stacklevel=2,
                )
            self._warned = True
        self._saved_at = time.monotonic()
