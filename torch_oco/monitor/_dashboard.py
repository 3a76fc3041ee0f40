"""One TensorBoard run: thinned scalars, histograms, the settings and a ready layout."""

import html
import math
import os
import re
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor

from torch_oco.monitor import _folders

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

#: A folder, or a writer that the user owns.
LogTarget: TypeAlias = "str | os.PathLike[str] | SummaryWriter"

#: Chart titles, each with the tags of its lines, or of a line and the two edges of its band.
Charts = Mapping[str, tuple[str, list[str]]]

# Rounds are logged at these ratios, so a million of them make about 130 points and 45 histograms.
_SCALAR_SPACING = 1.1
_HISTOGRAM_SPACING = 1.35
# A slow run is logged at least this often, in seconds.
_LONGEST_SILENCE = 60.0
_HISTOGRAM_BINS = 30

# TensorBoard reads one layout a run, so all who share a writer share a layout.
_layouts: "weakref.WeakKeyDictionary[Any, dict[str, Any]]" = weakref.WeakKeyDictionary()


@dataclass
class Snapshot:
    """What a run shows at one round, by tag."""

    scalars: dict[str, float | None] = field(default_factory=dict)
    histograms: dict[str, list[Tensor]] = field(default_factory=dict)
    #: By player, a vector whose leading entries are followed, and the entries' names if known.
    weights: dict[str, tuple[Tensor, Sequence[str] | None]] = field(default_factory=dict)


def lines(*tags: str) -> tuple[str, list[str]]:
    return "Multiline", [f"^{re.escape(tag)}$" for tag in tags]


def band(middle: str, lower: str, upper: str) -> tuple[str, list[str]]:
    return "Margin", [middle, lower, upper]


def regret_chart(name: str) -> Charts:
    return {f"{name}: regret and guarantee": lines(f"{name}/regret", f"{name}/guarantee")}


def interval_charts(name: str) -> Charts:
    return {
        "value, inside its interval": band(f"{name}/value", f"{name}/lower", f"{name}/upper"),
        "gap": lines(f"{name}/gap", f"{name}/guarantee"),
    }


def interval_scalars(
    name: str, value: float, lower: float, upper: float
) -> dict[str, float | None]:
    ends = {"value": value, "lower": lower, "upper": upper, "gap": upper - lower}
    return {f"{name}/{key}": number for key, number in ends.items()}


class Dashboard:
    """Writes snapshots to a folder or to the user's writer. With no target it does nothing."""

    def __init__(
        self,
        target: "LogTarget | None",
        name: str,
        charts: Charts,
        settings: Callable[[], Mapping[str, object]],
    ) -> None:
        self._name, self._charts, self._settings = name, charts, settings
        self._writer: Any = None
        self._folder = None
        self._introduced = False
        self._first_round = 0
        self._last_round = -1
        self._next_scalars = self._next_histograms = self._next_time = 0.0
        if _is_follower():
            return
        if isinstance(target, str | os.PathLike):
            self._folder = _folders.writable(target).absolute()
        elif hasattr(target, "add_scalar"):
            self._writer = target
        elif target is not None:
            raise TypeError(f"log to a folder or a SummaryWriter, not to {target!r}")

    @property
    def active(self) -> bool:
        return self._folder is not None or self._writer is not None

    @property
    def folder_exists(self) -> bool:
        return self._folder is not None and self._folder.is_dir()

    def resume(self, rounds: int) -> None:
        """Continue the folder's latest curves after `rounds`, dropping any points past it."""
        if self._introduced:
            self.close()
        self._first_round = rounds + 1 if rounds else 0
        self._last_round = rounds if rounds else -1
        self._next_scalars = self._next_histograms = 0.0

    def due(self, rounds: int) -> bool:
        return self.active and (rounds >= self._next_scalars or time.monotonic() > self._next_time)

    def write(self, rounds: int, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        if not self.active or rounds <= self._last_round:
            return
        writer, shown = self._open(), snapshot()
        for tag, value in shown.scalars.items():
            if value is not None and math.isfinite(value):
                writer.add_scalar(tag, value, rounds)
        if last or rounds >= self._next_histograms:
            for tag, tensors in shown.histograms.items():
                values = torch.cat([t.detach().reshape(-1).double().cpu() for t in tensors])
                _add_histogram(writer, tag, values[values.isfinite()], rounds)
            self._next_histograms = rounds * _HISTOGRAM_SPACING
        self._last_round, self._next_scalars = rounds, rounds * _SCALAR_SPACING
        self._next_time = time.monotonic() + _LONGEST_SILENCE
        if self._folder is not None:
            writer.flush()

    def close(self) -> None:
        """Close a writer of our own. A later `write` continues the same curves."""
        if self._writer is None:
            return
        self._writer.flush()
        if self._folder is not None:
            self._closer()
            self._writer, self._first_round = None, self._last_round + 1

    def _open(self) -> Any:
        if self._writer is None and self._folder is not None:
            from torch.utils.tensorboard import SummaryWriter

            if not self._introduced:
                choose = _folders.for_resumed_run if self._first_round else _folders.for_new_run
                self._folder = choose(self._folder)
            # TensorBoard purges from a folder's second start mark on, so a new run sets one too.
            self._writer = SummaryWriter(str(self._folder), purge_step=self._first_round)
            self._closer = weakref.finalize(self, self._writer.close)
            # Every write is flushed, and a watcher still writes while the program exits.
            self._closer.atexit = False
        if not self._introduced:
            self._introduced = True
            layout = _layouts.setdefault(self._writer, {})
            layout[self._name] = {title: list(chart) for title, chart in self._charts.items()}
            self._writer.add_custom_scalars(layout)
            self._writer.add_text(f"{self._name}/settings", _table(self._settings()), 0)
        return self._writer


def _add_histogram(writer: Any, tag: str, values: Tensor, rounds: int) -> None:
    if not len(values):
        return
    low, high = float(values.min()), float(values.max())
    spread = high - low or 1e-6 * (abs(high) or 1.0)
    bins = ((values - low) / spread * _HISTOGRAM_BINS).long().clamp(0, _HISTOGRAM_BINS - 1)
    counts = bins.bincount(minlength=_HISTOGRAM_BINS).tolist()
    edges = [low + spread * (index + 1) / _HISTOGRAM_BINS for index in range(_HISTOGRAM_BINS)]
    sums = float(values.sum()), float(values @ values)
    writer.add_histogram_raw(tag, low, high, len(values), *sums, edges, counts, rounds)


def _table(settings: Mapping[str, object]) -> str:
    rows = [f"| {_as_text(key)} | {_as_text(value)} |" for key, value in settings.items()]
    return "\n".join(["| setting | value |", "|---|---|", *rows])


def _as_text(value: object) -> str:
    """`value` with nothing left in it that Markdown or HTML would act on."""
    text = html.escape(" ".join(str(value).split()), quote=False)
    return re.sub(r"[\\`*_\[\]|!]", lambda match: f"&#{ord(match[0])};", text)


def _is_follower() -> bool:
    """Whether this is a distributed process other than rank 0, which alone keeps the log."""
    distributed = torch.distributed
    return (
        distributed.is_available() and distributed.is_initialized() and distributed.get_rank() > 0
    )
