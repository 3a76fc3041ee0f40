"""Online decisions on a table: one weight vector a row, chosen before the row is seen."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from torch_oco.apps._tables import Array
from torch_oco.loop import RunOptions, run
from torch_oco.maps import Simplex
from torch_oco.monitor import Dashboard, LogTarget, Snapshot, add_player, lines, player_settings
from torch_oco.players import WeightedMirrorDescent
from torch_oco.proofs import Ending, Status

# A table's curves are read by date, so their points are evenly spaced.
_POINTS = 250


def filled(values: Array, present: NDArray[np.bool_], empty: float) -> Array:
    """`values`, with each absent entry replaced by the mean of those present in its row.

    That is what a weight earns when it is shared out equally, and it keeps every loss convex.
    """
    counts = present.sum(1, keepdims=True)
    means = np.where(present, values, 0).sum(1, keepdims=True) / counts.clip(min=1)
    return np.where(present, values, np.where(counts > 0, means, empty))


def shared_out(weights: Array, present: NDArray[np.bool_]) -> Array:
    """`weights`, with those of absent entries shared equally among the rest."""
    idle = np.where(present, 0, weights).sum(1, keepdims=True)
    shared: Array = np.where(present, weights + idle / present.sum(1, keepdims=True).clip(min=1), 0)
    return shared


class Walk:
    """Plays an entropic player down the rows.

    Args:
        rows: A row for each round and a column for each choice.
        slope: Given a row's index and the weighted sum of that row, the derivative of the loss in
            that sum; None if the row teaches nothing.
        lr: A constant step, or None for the adaptive one.
    """

    def __init__(
        self, rows: Array, slope: Callable[[int, float], float | None], lr: float | None
    ) -> None:
        self._rows, self._slope = rows, slope
        self._x = torch.zeros(rows.shape[1], dtype=torch.float64)
        self._player = WeightedMirrorDescent([self._x], lr, mirror_map=Simplex())
        self._drawing = False
        self.rounds = 0
        #: Row t is chosen before row t is seen. The extra last row is the next decision.
        self.weights = np.empty((len(rows) + 1, rows.shape[1]))
        self.weights[0] = self._x.numpy()
        self._shown: dict[int, Snapshot] = {}

    def play(self, dashboard: Dashboard, progress: bool) -> None:
        """Walk to the end, keeping what `draw` will need: hindsight is known only then."""
        self._drawing = dashboard.active
        ending = run(
            self, RunOptions(len(self._rows), progress=progress), Dashboard(None, "", {}, dict)
        )
        if ending.message == "interrupted":
            raise KeyboardInterrupt

    def dashboard(self, log_dir: "LogTarget | None", name: str, tags: list[str]) -> Dashboard:
        charts = {
            "regret: true, proven bound, guarantee": lines(
                "player/true_regret", "player/regret", "player/guarantee"
            ),
            f"{name}: ours and the best fixed choice": lines(*(f"{name}/{tag}" for tag in tags)),
        }
        return Dashboard(log_dir, name, charts, lambda: player_settings("player", self._player))

    def draw(self, dashboard: Dashboard, curves: Mapping[str, Array]) -> None:
        """Write the player's curves, and these, which have a value for each row."""
        for rounds, snapshot in self._shown.items():
            snapshot.scalars |= {tag: float(curve[rounds - 1]) for tag, curve in curves.items()}
            dashboard.write(
                rounds, partial(self._shown.__getitem__, rounds), last=rounds == self.rounds
            )
        dashboard.close()

    # For the run loop.

    def advance(self) -> Ending | None:
        t, row = self.rounds, self._rows[self.rounds]
        if (slope := self._slope(t, float(row @ self.weights[t]))) is not None:
            self._x.grad = torch.from_numpy(slope * row)
            self._player.step()
        self.rounds += 1
        self.weights[self.rounds] = self._x.numpy()
        done = self.rounds == len(self._rows)
        if self._drawing and (done or self.rounds % (1 + len(self._rows) // _POINTS) == 0):
            self._shown[self.rounds] = self.snapshot()
        return Ending(Status.OPTIMAL) if done else None

    def conclude(self) -> Ending | None:
        return None

    def standing(self) -> tuple[float, float]:
        return np.inf, 0.0

    def snapshot(self) -> Snapshot:
        snapshot = Snapshot()
        add_player(snapshot, "player", self._player)
        snapshot.histograms["player/strategy"] = [self._x.clone()]
        return snapshot
