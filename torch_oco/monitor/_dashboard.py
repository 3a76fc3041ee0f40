"""One TensorBoard run: thinned scalars, histograms, the settings and a ready layout."""

import operator
import os
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from torch_oco.monitor._charts import (
    Charts,
    Leaders,
    Snapshot,
    answer_scalars,
    answer_tag,
    as_layout,
    drawn,
    gap_charts,
    has_leaders,
    line_name,
    lines,
)
from torch_oco.monitor._summaries import (
    add_histogram,
    flat,
    interval_card,
    lines_card,
    settings_table,
    weights_card,
)
from torch_oco.monitor._targets import (
    EventFile,
    LogTarget,
    NamedLog,
    open_new_run,
    run_to_continue,
    writable,
)

# Rounds are logged at these ratios, so a million of them make about 130 points and 45 histograms.
_SCALAR_SPACING = 1.1
_HISTOGRAM_SPACING = 1.35
# A slow run is logged at least this often, in seconds.
_LONGEST_SILENCE = 60.0
# A run draws its pictures after this many seconds or rounds, and then ever more rarely.
_FIRST_SUMMARY_SECONDS, _FIRST_SUMMARY_ROUNDS = 5.0, 1000
# TensorBoard keeps scalars in float32.
_LARGEST = 3.4e38

# TensorBoard reads one layout a run, so all who share a writer share a layout.
_layouts: "weakref.WeakKeyDictionary[Any, dict[str, Any]]" = weakref.WeakKeyDictionary()
_writer_thread = operator.attrgetter("file_writer.event_writer._async_writer._worker")


class Dashboard:
    """Writes snapshots to a folder or to the user's writer. With no target it does nothing.

    Once a write has failed it warns and does nothing more, so that the work goes on. In a forked
    child it begins a run of its own.
    """

    def __init__(
        self,
        target: "LogTarget | None",
        name: str,
        charts: Charts,
        settings: Callable[[], Mapping[str, object]],
    ) -> None:
        self._name, self._settings = name, settings
        self._charts = {**charts, **gap_charts(name)} if _has_gap(name, charts) else charts
        named = NamedLog(target)
        place = None if _is_follower() else named.log_dir
        if isinstance(place, str | os.PathLike):
            place = writable(place).absolute()
        elif not (place is None or hasattr(place, "add_scalar")):
            raise TypeError(f"log to a folder or a SummaryWriter, not to {place!r}")
        self.destination = (place, named.names)

    @property
    def destination(self) -> tuple[Any, dict[str, list[str]]]:
        """The folder or writer, and the names of players' entries. Setting it begins a new run."""
        return self._root or self._writer, self._labels

    @destination.setter
    def destination(self, destination: tuple[Any, dict[str, list[str]]]) -> None:
        place, self._labels = destination
        # The folder that the user named, and this run's own, which may lie within it.
        self._root = self._folder = place if isinstance(place, Path) else None
        self._writer: Any = None if self._root else place
        self._process, self._introduced = os.getpid(), False
        self._first_round = 0
        self._last_round = self._summarised = -1
        self._next_scalars = self._next_histograms = self._next_time = 0.0
        self._began = self._summarised_at = 0.0
        self._curves: dict[str, dict[int, float]] = {}
        self._leaders: dict[str, Leaders] = {}
        self._laid_out: Charts = {}

    @property
    def active(self) -> bool:
        return self._folder is not None or self._writer is not None

    @property
    def begun(self) -> bool:
        return self._introduced

    @property
    def folder_exists(self) -> bool:
        """Whether this process has a folder to log to, and it is still there."""
        return self._folder is not None and self._process == os.getpid() and self._folder.is_dir()

    def resume(self, rounds: int) -> None:
        """Continue this run's curves after `rounds`, dropping any points past it."""
        if self._introduced:
            self.close()
        self._first_round = rounds + 1 if rounds else 0
        self._last_round = self._summarised = rounds if rounds else -1
        self._next_scalars = self._next_histograms = 0.0
        self._laid_out = {}
        self._keep(self._curves)
        for leaders in self._leaders.values():
            leaders.rewind(rounds)

    def due(self, rounds: int) -> bool:
        return self.active and (rounds >= self._next_scalars or time.monotonic() > self._next_time)

    def write(self, rounds: int, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        if self._root and self._process != os.getpid():
            self.destination = self.destination
        if self.active and rounds > self._last_round:
            shown = snapshot()
            with self._stopping_on_failure():
                self._write(rounds, shown, last)

    def close(self) -> None:
        """Close a writer of our own. A later `write` continues the same curves."""
        if self._writer is None or self._process != os.getpid():
            return
        with self._stopping_on_failure():
            self._require_own_writer()
            if self._introduced and self._summarised < self._last_round:
                self._summarise()
                self._lay_out()
            self._writer.flush()
            if self._folder is not None:
                self._writer.close()
                self._writer, self._first_round = None, self._last_round + 1

    @contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        try:
            yield
        # A user's writer for a remote store raises that store's own errors.
        except Exception as error:
            place, cause = self._folder or "the writer", getattr(error, "strerror", None) or error
            self.destination = (None, {})
            message = f"cannot write the log to {place} ({cause}); the work goes on without curves"
            warnings.warn(message, stacklevel=2)

    def _require_own_writer(self) -> None:
        """A `SummaryWriter` from before a fork has lost its thread, and would wait for ever."""
        inherited = self._process != os.getpid()
        with suppress(AttributeError):
            thread = _writer_thread(self._writer)
            inherited |= not thread.is_alive() and thread.exception is None
        if inherited:
            raise OSError("it was opened before this process was forked; log to a folder")

    def _write(self, rounds: int, shown: Snapshot, last: bool) -> None:
        self._require_own_writer()
        writer = self._open()
        for tag, value in shown.scalars.items():
            self._add(tag, value, rounds)
        for tag, value in answer_scalars(self._name, self._curves, rounds).items():
            self._add(tag, value, rounds)
        self._add_weights(shown, rounds)
        if last or rounds >= self._next_histograms:
            for tag, tensors in shown.histograms.items():
                values = flat(tensors)
                add_histogram(writer, tag, values[values.isfinite()], rounds)
            self._next_histograms = rounds * _HISTOGRAM_SPACING
        self._last_round, self._next_scalars = rounds, rounds * _SCALAR_SPACING
        now = time.monotonic()
        self._next_time = now + _LONGEST_SILENCE
        waited = max(self._summarised_at - self._began, _FIRST_SUMMARY_SECONDS)
        many = rounds >= max(10 * self._summarised, _FIRST_SUMMARY_ROUNDS)
        if last or many or now - self._summarised_at > waited:
            self._summarise()
        self._lay_out()
        if self._folder is not None:
            writer.flush()

    def _open(self) -> Any:
        if self._writer is None and self._root and self._folder:
            # Another process may have taken the folder, and its curves must not be purged.
            with suppress(FileExistsError):
                if self._introduced:
                    self._writer = EventFile(self._folder, self._first_round, new=False)
                elif self._last_round > 0 and (
                    run := run_to_continue(self._root, self._name, self._last_round)
                ):
                    self._writer = EventFile(run.folder, self._first_round, new=False)
                    self._folder = run.folder
                    self._keep(run.curves)
            if self._writer is None:
                self._folder, self._writer = open_new_run(self._root, self._first_round)
                self._introduced, self._laid_out = False, {}
        if not self._introduced:
            self._introduced = True
            self._began = self._summarised_at = time.monotonic()
            self._writer.add_text(f"{self._name}/settings", settings_table(self._settings()), 0)
        return self._writer

    def _keep(self, curves: Mapping[str, Mapping[int, float]]) -> None:
        """Remember these curves as far as the last round."""
        self._curves = {
            tag: points
            for tag, curve in curves.items()
            if (points := {step: v for step, v in curve.items() if step <= self._last_round})
        }

    def _add(self, tag: str, value: float | None, rounds: int) -> None:
        if value is not None and abs(value) < _LARGEST:
            self._curves.setdefault(tag, {})[rounds] = float(value)
            self._writer.add_scalar(tag, value, rounds)

    def _add_weights(self, shown: Snapshot, rounds: int) -> None:
        vectors = {player: flat([vector]) for player, (vector, _) in shown.weights.items()}
        for tag, tensors in () if vectors else shown.histograms.items():
            player = tag.removesuffix("/strategy")
            if player != tag and (values := flat(tensors)).numel():
                known = player in self._labels or player in self._leaders
                vectors |= {player: values} if known or has_leaders(values) else {}
        for player, values in vectors.items():
            if player not in self._leaders:
                own = shown.weights[player][1] if player in shown.weights else None
                self._leaders[player] = Leaders(player, self._labels.get(player, own))
            self._leaders[player].note(rounds, values)
        self._send_weights()

    def _send_weights(self) -> None:
        for leaders in self._leaders.values():
            for point in leaders.unsent():
                self._add(*point)

    def _summarise(self) -> None:
        """Follow the weights that lead now, and draw the pictures."""
        self._summarised, self._summarised_at = self._last_round, time.monotonic()
        for leaders in self._leaders.values():
            leaders.adopt()
        self._send_weights()
        kind, tags = next(iter(drawn(self._charts, self._name, self._curves).values()), ("", []))
        curves = {line_name(tag): self._curves[tag] for tag in tags}
        glance = answer_tag(self._name, "at_a_glance")
        if kind == "Margin":
            digits = self._curves.get(answer_tag(self._name, "digits_gained"), {})
            self._add_picture(glance, interval_card, *curves.values(), digits)
        elif len(curves) > 1:
            self._add_picture(glance, lines_card, curves)
        for player, leaders in self._leaders.items():
            if followed := [tag for tag in leaders.tags.values() if tag in self._curves]:
                named = {tag.rpartition("/")[2]: self._curves[tag] for tag in followed}
                self._add_picture(f"{player}/at_a_glance", weights_card, named)

    def _add_picture(self, tag: str, card: Callable[..., object], *curves: object) -> None:
        # A writer of another make may take scalars alone.
        if hasattr(self._writer, "add_image"):
            self._writer.add_image(tag, card(*curves), self._last_round, dataformats="HWC")

    def _lay_out(self) -> None:
        """Tell TensorBoard of the charts that have something in them, if they have changed."""
        weights = {
            f"{player}: leading weights": lines(*leaders.tags.values())
            for player, leaders in self._leaders.items()
        }
        charts = drawn({**self._charts, **weights}, self._name, self._curves)
        if charts != self._laid_out:
            self._laid_out, layout = charts, _layouts.setdefault(self._writer, {})
            layout[self._name] = as_layout(self._name, charts)
            self._writer.add_custom_scalars(
                {k: v for own in layout.values() for k, v in own.items()}
            )


def _has_gap(name: str, charts: Charts) -> bool:
    return any(f"{name}/gap" in tags for _, tags in charts.values())


def _is_follower() -> bool:
    """Whether this is a distributed process other than rank 0, which alone keeps the log."""
    distributed = torch.distributed
    return (
        distributed.is_available() and distributed.is_initialized() and distributed.get_rank() > 0
    )
