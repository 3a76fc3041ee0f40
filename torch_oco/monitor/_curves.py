"""The progress bar, and curves for a loop of the user's own."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from types import TracebackType

from torch.optim import Optimizer
from tqdm import tqdm

from torch_oco._checks import ArrayLike, count, real_tensor
from torch_oco.monitor._charts import Snapshot, lines
from torch_oco.monitor._dashboard import Dashboard
from torch_oco.monitor._targets import LogTarget
from torch_oco.monitor._watch import add_player

# A pass over a table is read by date, so its points are evenly spaced.
_POINTS = 250


class Progress:
    """A bar on standard error, filled by the share of the needed digits that have been won."""

    def __init__(self, shown: bool) -> None:
        self._first_gap: float | None = None
        self._bar = None
        if shown:
            layout = "{percentage:3.0f}%|{bar:24}| {elapsed}  {desc}"
            self._bar = tqdm(total=1.0, bar_format=layout, leave=False, miniters=0)

    def show(self, rounds: int, spent: float, gap: float, target: float) -> None:
        """`spent` is the share of the run's limits that has been used."""
        if self._bar is None:
            return
        won = 0.0
        if 0 < target < gap < math.inf:
            self._first_gap = max(self._first_gap or 0.0, gap)
            won = math.log(self._first_gap / gap) / math.log(self._first_gap / target)
        self._bar.set_description_str(
            f"round {rounds:,}" + f"  gap {gap:.2g}" * math.isfinite(gap), refresh=False
        )
        self._bar.update(max(0.0, min(max(won, spent), 0.999) - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Curves:
    """TensorBoard curves and a progress bar for a loop with a known number of rounds.

    About 250 evenly spaced rounds are logged. With no `log_dir` and no `progress`, it does nothing.

    Args:
        log_dir: A folder, your own `SummaryWriter`, or None.
        name: The heading of the charts.
        rounds: How many rounds the loop will play.
        progress: Show a progress bar.
        charts: The title of each chart on the Custom Scalars tab, with the tags of its lines.
            `{}` in a title stands for the names of those lines that have points.
        settings: What the Text tab shows.

    >>> with Curves(None, "mine", 3, charts={"losses": ["mine/loss"]}) as curves:
    ...     for played in (1, 2, 3):
    ...         curves.step(played)
    ...     curves.add({"mine/loss": [0.9, 0.5, 0.4]})
    """

    def __init__(
        self,
        log_dir: "LogTarget | None",
        name: str,
        rounds: int,
        *,
        progress: bool = False,
        charts: Mapping[str, Sequence[str]] | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        self._rounds = count(rounds, "rounds", zero=True)
        self._every = 1 + self._rounds // _POINTS
        layout = {title: lines(*tags) for title, tags in (charts or {}).items()}
        self._dashboard = Dashboard(log_dir, name, layout, lambda: settings or {})
        self._bar = Progress(progress)
        self._shown: dict[int, Snapshot] = {}

    def step(self, played: int, player: Optimizer | None = None) -> None:
        """Say that `played` rounds are done, and note `player`'s curves under `player/`."""
        self._bar.show(played, played / (self._rounds or 1), math.inf, 0.0)
        if player is not None and self._dashboard.active and self._logs(played):
            snapshot = self._shown.setdefault(played, Snapshot())
            add_player(snapshot, "player", player)
            for tag, tensors in snapshot.histograms.items():
                snapshot.histograms[tag] = [tensor.detach().clone() for tensor in tensors]

    def add(self, curves: Mapping[str, ArrayLike]) -> None:
        """Add whole curves by tag, each with one value a round. NaN leaves a round out."""
        for tag, curve in curves.items() if self._dashboard.active else ():
            values = real_tensor(curve, tag).cpu()
            if values.shape != (self._rounds,):
                raise ValueError(
                    f"{tag} has shape {tuple(values.shape)}; give one value for each of the "
                    f"{self._rounds} rounds"
                )
            for played, snapshot in self._logged():
                snapshot.scalars[tag] = float(values[played - 1])

    def add_weights(self, name: str, weights: ArrayLike, labels: Sequence[str]) -> None:
        """Add the leading columns of `weights`, a row a round, as `<name>/weight/<label>`."""
        if not self._dashboard.active:
            return
        table = real_tensor(weights, "weights")
        if table.shape != (self._rounds, len(labels)):
            raise ValueError(
                f"weights has shape {tuple(table.shape)}; give a row for each of the "
                f"{self._rounds} rounds and a column for each of the {len(labels)} labels"
            )
        for played, snapshot in self._logged():
            snapshot.weights[name] = (table[played - 1], labels)

    def close(self) -> None:
        """Write the curves and remove the bar. A writer that you passed in stays open."""
        self._bar.close()
        shown, self._shown = self._shown, {}
        for played in sorted(shown):
            self._dashboard.write(
                played, partial(shown.__getitem__, played), last=played == self._rounds
            )
        self._dashboard.close()

    def __enter__(self) -> "Curves":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self.close()

    def _logs(self, played: int) -> bool:
        return played % self._every == 0 or played == self._rounds

    def _logged(self) -> list[tuple[int, Snapshot]]:
        rounds = filter(self._logs, range(1, self._rounds + 1))
        return [(played, self._shown.setdefault(played, Snapshot())) for played in rounds]
