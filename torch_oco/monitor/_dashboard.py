"""One TensorBoard run: thinned scalars, histograms, the settings and a ready layout."""

import os
import time
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from torch_oco.monitor import _folders
from torch_oco.monitor._card import interval_card, lines_card, weights_card
from torch_oco.monitor._charts import (
    Charts,
    Snapshot,
    answer_scalars,
    answer_tag,
    as_layout,
    drawn,
    gap_charts,
    line_name,
    lines,
)
from torch_oco.monitor._leaders import Leaders, has_leaders
from torch_oco.monitor._summaries import add_histogram, flat, settings_table
from torch_oco.monitor._targets import LogTarget, NamedLog

# Rounds are logged at these ratios, so a million of them make about 130 points and 45 histograms.
_SCALAR_SPACING = 1.1
_HISTOGRAM_SPACING = 1.35
# A slow run is logged at least this often, in seconds.
_LONGEST_SILENCE = 60.0
# While a run goes on, it is summed up after this many seconds or rounds, then ever more rarely.
_FIRST_SUMMARY_SECONDS, _FIRST_SUMMARY_ROUNDS = 5.0, 1000
# TensorBoard keeps scalars in float32.
_LARGEST = 3.4e38

# TensorBoard reads one layout a run, so all who share a writer share a layout.
_layouts: "weakref.WeakKeyDictionary[Any, dict[str, Any]]" = weakref.WeakKeyDictionary()


class Dashboard:
    """Writes snapshots to a folder or to the user's writer. With no target it does nothing."""

    def __init__(
        self,
        target: "LogTarget | None",
        name: str,
        charts: Charts,
        settings: Callable[[], Mapping[str, object]],
    ) -> None:
        self._name, self._settings = name, settings
        self._charts = {**charts, **gap_charts(name)} if _has_gap(name, charts) else charts
        self._writer: Any = None
        self._folder: Path | None = None
        self._introduced = False
        self._first_round = 0
        self._last_round = self._summed_up = -1
        self._next_scalars = self._next_histograms = self._next_time = 0.0
        self._began = self._summed_up_at = 0.0
        self._curves: dict[str, dict[int, float]] = {}
        self._leaders: dict[str, Leaders] = {}
        self._laid_out: Charts = {}
        named = NamedLog(target)
        self._labels, place = named.names, named.log_dir
        if _is_follower():
            return
        if isinstance(place, str | os.PathLike):
            self._folder = _folders.writable(place).absolute()
        elif hasattr(place, "add_scalar"):
            self._writer = place
        elif place is not None:
            raise TypeError(f"log to a folder or a SummaryWriter, not to {place!r}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1 pickled fewer fields."""
        fresh = Dashboard(None, state["_name"], state["_charts"], state["_settings"])
        vars(self).update(vars(fresh) | state | {"_charts": fresh._charts})

    @property
    def active(self) -> bool:
        return self._folder is not None or self._writer is not None

    @property
    def begun(self) -> bool:
        return self._introduced

    @property
    def folder_exists(self) -> bool:
        return self._folder is not None and self._folder.is_dir()

    def resume(self, rounds: int) -> None:
        """Continue this run's curves after `rounds`, dropping any points past it."""
        if self._introduced:
            self.close()
        self._first_round = rounds + 1 if rounds else 0
        self._last_round = self._summed_up = rounds if rounds else -1
        self._next_scalars = self._next_histograms = 0.0
        self._laid_out = {}
        self._keep(self._curves)
        for leaders in self._leaders.values():
            leaders.rewind(rounds)

    def due(self, rounds: int) -> bool:
        return self.active and (rounds >= self._next_scalars or time.monotonic() > self._next_time)

    def write(self, rounds: int, snapshot: Callable[[], Snapshot], *, last: bool = False) -> None:
        if not self.active or rounds <= self._last_round:
            return
        writer, shown = self._open(), snapshot()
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
        waited = max(self._summed_up_at - self._began, _FIRST_SUMMARY_SECONDS)
        many = rounds >= max(10 * self._summed_up, _FIRST_SUMMARY_ROUNDS)
        if last or many or now - self._summed_up_at > waited:
            self._sum_up()
        self._lay_out()
        if self._folder is not None:
            writer.flush()

    def close(self) -> None:
        """Close a writer of our own. A later `write` continues the same curves."""
        if self._writer is None:
            return
        if self._introduced and self._summed_up < self._last_round:
            self._sum_up()
            self._lay_out()
        self._writer.flush()
        if self._folder is not None:
            self._closer()
            self._writer, self._first_round = None, self._last_round + 1

    def _open(self) -> Any:
        if self._writer is None and self._folder is not None:
            if not self._introduced:
                self._folder = self._own_folder(self._folder)
            # TensorBoard purges from a folder's second start mark on, so a new run sets one too.
            self._writer = _folders.open_writer(self._folder, self._first_round)
            self._closer = weakref.finalize(self, self._writer.close)
            # Every write is flushed, and a watcher still writes while the program exits.
            self._closer.atexit = False
        if not self._introduced:
            self._introduced = True
            self._began = self._summed_up_at = time.monotonic()
            self._writer.add_text(f"{self._name}/settings", settings_table(self._settings()), 0)
        return self._writer

    def _own_folder(self, folder: Path) -> Path:
        rounds = self._last_round
        if rounds > 0 and (run := _folders.run_to_continue(folder, self._name, rounds)):
            self._keep(run.curves)
            return run.folder
        return _folders.for_new_run(folder)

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

    def _sum_up(self) -> None:
        """Follow the weights that lead now, and draw the pictures."""
        self._summed_up, self._summed_up_at = self._last_round, time.monotonic()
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
