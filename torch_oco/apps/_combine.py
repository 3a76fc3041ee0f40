"""Online combination of forecasts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from numpy.typing import NDArray

from torch_oco._checks import ArrayLike, real_tensor
from torch_oco.apps._common import (
    REGRET_CHART,
    Array,
    as_series,
    filled,
    on_cpu,
    ridged,
    shared_out,
    simplex_minimiser,
    vertex,
    walk,
)
from torch_oco.files import SeriesTable, is_frame
from torch_oco.maps import EuclideanSimplex, Simplex
from torch_oco.monitor import Curves, LogTarget, Panels
from torch_oco.players import Player, Tracking, WeightedMirrorDescent
from torch_oco.robust import RobustProblem, RobustResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TARGET = "(target)"
_RECENT_ROWS = 120
_PLAYERS: dict[str, Callable[..., Player]] = {
    "adaptive": WeightedMirrorDescent,
    "tracking": Tracking,
}


@dataclass(frozen=True, eq=False)
class Combination:
    """Errors are over the rows that have a target and at least one forecast.

    Attributes:
        names: The forecasters.
        times: Each row's date or number.
        forecasts: The combined forecast for each row; NaN where no forecaster gave one.
        targets: Each row's target; NaN where it is not known.
        weights: Row t made forecast t, and was chosen before target t was seen.
        next_weights: The weights for a further row.
        rmse: The combination's root mean squared error.
        best_fixed: The best fixed mix in hindsight; its interval is for the mean squared error.
        forecaster_rmse: Each forecaster's own, over the rows that it forecast.
        best_fixed_forecasts: The best fixed mix's forecast for each row.
        series: Where the table holds several series, each row's; otherwise it is empty. Each then
            has its own weights, so `next_weights` and `best_fixed.x` have a row for each series, in
            order of appearance.
    """

    names: list[str]
    times: list[str]
    forecasts: Array
    targets: Array
    weights: Array
    next_weights: Array
    rmse: float
    best_fixed: RobustResult
    forecaster_rmse: Array
    best_fixed_forecasts: Array | None = None
    series: tuple[str, ...] = ()

    @property
    def best_fixed_rmse(self) -> float:
        return math.sqrt(max(self.best_fixed.value, 0.0))

    @property
    def regret(self) -> float:
        """The mean squared error, less that of the best fixed mix."""
        return self.rmse**2 - self.best_fixed.value

    @property
    def series_rmse(self) -> dict[str, float]:
        """The combination's error on each series, where there are several."""
        squares: dict[str, list[float]] = {name: [] for name in self.series}
        for name, error in zip(self.series, (self.forecasts - self.targets).tolist(), strict=False):
            squares[name] += [] if math.isnan(error) else [error**2]
        return {
            name: math.sqrt(sum(own) / len(own)) if own else math.nan
            for name, own in squares.items()
        }

    def plot(self) -> "Figure":
        """A Matplotlib figure of the errors, the weights and the latest forecasts."""
        panels = Panels(f"Root mean squared error {self.rmse:.5g}, over {len(self.times):,} rows")
        errors = np.r_[self.rmse, self.best_fixed_rmse, self.forecaster_rmse]
        labels = ["online mix", "best fixed mix (hindsight)", *self.names]
        rank = np.r_[np.inf, np.inf, -self.forecaster_rmse]
        axes = panels.bars(
            "Errors: the mixes, and the best forecasters", {"": errors}, labels, rank=rank
        )
        for bar in axes.patches[2:]:
            bar.set_color("0.6")
        rows, which = np.arange(len(self.times)), ""
        if by_series := self.series_rmse:
            panels.bars("The mix's error on each series", {"": [*by_series.values()]}, [*by_series])
            worst = max(by_series, key=lambda name: np.nan_to_num(by_series[name]))
            rows, which = np.flatnonzero(np.array(self.series) == worst), f": {worst}"
        else:
            mixes = {labels[0]: self.forecasts, labels[1]: self.best_fixed_forecasts}
            so_far = {k: _error_so_far(v - self.targets) for k, v in mixes.items() if v is not None}
            panels.lines("The error so far", so_far, self.times)
        times = [self.times[row] for row in rows]
        panels.weights(f"Weights over time{which}", self.weights[rows], self.names, times)
        recent = rows[-_RECENT_ROWS:]
        outcomes = {labels[0]: self.forecasts[recent], "target": self.targets[recent]}
        panels.lines(f"The latest forecasts{which}", outcomes, times[-_RECENT_ROWS:])
        return panels.figure()


@on_cpu()
def combine_forecasts(
    forecasts: "ArrayLike | SeriesTable",
    target: "str | ArrayLike",
    *,
    method: Literal["adaptive", "tracking"] = "adaptive",
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
) -> Combination:
    """Mix forecasts row by row, learning weights that lower the squared error.

    A row with no target gets a forecast and teaches nothing. A forecaster that is missing from a
    row sits it out, and its weight is shared equally among the others. Where the table holds
    several series, such as one for each shop, each learns from its own history alone.

    Args:
        forecasts: A row for each time and a column for each forecaster, with NaN where missing.
        target: The outcomes, or the name of the column of `forecasts` that holds them.
        method: "adaptive" is entropic mirror descent, which competes with the best fixed mix.
            "tracking" follows a best mix that changes, and does worse where it does not.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.

    >>> found = combine_forecasts([[1.0, 3.0], [2.0, 6.0]], [1.0, float("nan")])
    >>> float(found.forecasts[0]), bool(found.weights[1, 0] > 0.5)
    (2.0, True)
    """
    if method not in _PLAYERS:
        raise ValueError(f'method must be "adaptive" or "tracking", not {method!r}')
    table, names, values, targets = _split(forecasts, target)
    present = ~np.isnan(values)
    scored = present.any(1) & ~np.isnan(targets)
    if not scored.any():
        raise table.error("has no row with both a target and a forecast; add some to learn from")
    complete = filled(values, present, 0.0)
    # Errors in place of forecasts shift every gradient entry alike, and spare a cancellation.
    errors = np.where(scored[:, None], complete - targets[:, None], 0.0)
    lengths = [len(list(rows)) for _, rows in groupby(table.histories)] or [len(errors)]
    histories = np.split(np.arange(len(errors)), np.cumsum(lengths)[:-1])
    several = len(histories) > 1

    def build(x: torch.Tensor) -> Player:
        return _PLAYERS[method]([x], mirror_map=Simplex())

    def play(rows: NDArray[np.intp], curves: Curves) -> Array:
        def slope(t: int, error: float) -> float | None:
            return 2 * error if scored[rows[t]] else None

        return walk(errors[rows], slope, build, curves, int(rows[0]) if several else None)

    tags = ["combine/rmse", "combine/best_fixed_rmse"]
    charts = {"error: ours and the best fixed mix": tags, **REGRET_CHART}
    with Curves(
        log_dir,
        "combine",
        len(errors),
        progress=progress,
        charts=charts,
        settings={"method": method},
    ) as curves:
        walks = [play(rows, curves) for rows in histories]
        weights = np.concatenate([own[:-1] for own in walks])
        best = _best_fixed([errors[rows] / math.sqrt(scored.sum()) for rows in histories])
        fixed = np.atleast_2d(best.x.numpy()).repeat(lengths, 0)
        seen = scored.cumsum().clip(min=1)
        ours, theirs = (((mix * errors).sum(1) ** 2).cumsum() / seen for mix in (weights, fixed))
        curves.add(dict(zip(tags, np.sqrt([ours, theirs]), strict=True)))
        curves.add({"player/true_regret": ours - theirs})
        curves.add_weights("combine", weights, names)
    mixes = [np.where(present.any(1), (mix * complete).sum(1), np.nan) for mix in (weights, fixed)]
    own = present & scored[:, None]
    with np.errstate(invalid="ignore"):
        each = np.sqrt(np.where(own, errors**2, 0).sum(0) / own.sum(0))
    return Combination(
        names,
        table.times,
        mixes[0],
        targets,
        shared_out(weights, present),
        np.array([own[-1] for own in walks]) if several else walks[0][-1],
        math.sqrt(ours[-1]),
        best,
        each,
        mixes[1],
        table.histories if several else (),
    )


def _best_fixed(histories: list[Array]) -> RobustResult:
    """Each history's least-squares mix. An exact method finds it, and the solver proves it."""
    n = histories[0].shape[1]
    roots = np.zeros((len(histories), min(n, max(map(len, histories))), n))
    starts = []
    for root, errors in zip(roots, histories, strict=True):
        root[: len(errors)] = np.linalg.qr(errors, mode="r")
        gram = ridged(root.T @ root)
        starts.append(
            simplex_minimiser(gram, np.zeros(n), vertex(n, int(gram.diagonal().argmin())))
        )
    factors = torch.from_numpy(roots)
    start = np.array(starts) if len(starts) > 1 else starts[0]
    problem = RobustProblem(
        start, EuclideanSimplex(), lambda x: (factors @ x[..., None]).square().sum()
    )
    # No relative gap can be reached where some mix is exactly right, since rounding alone is more.
    return problem.minimize(1e-9, atol=1e-14 * n * float((roots**2).sum(1).max(1).sum()))


def _split(
    forecasts: ArrayLike, target: "str | ArrayLike"
) -> tuple[SeriesTable, list[str], Array, Array]:
    """The table, the forecasters' names, their forecasts, and the targets."""
    if not isinstance(target, str) and hasattr(forecasts, "assign"):
        if hasattr(target, "reindex") and not target.index.equals(forecasts.index):
            raise ValueError("target and forecasts have different indexes; align them first")
        # As a column, the targets follow their rows wherever the layout moves them.
        forecasts, target = forecasts.assign(**{_TARGET: _targets(target, len(forecasts))}), _TARGET
    table = as_series(forecasts, "forecasts", target if isinstance(target, str) else None)
    if not isinstance(target, str):
        targets = _targets(target, len(table.values))
        return (
            table,
            table.names,
            table.values,
            targets[np.subtract(table.lines, 1)] if is_frame(forecasts) else targets,
        )
    column = table.column(target)
    if len(table.names) < 2:
        raise table.error("has no column beside the target; add one for each forecaster")
    names = table.names[:column] + table.names[column + 1 :]
    return table, names, np.delete(table.values, column, 1), table.values[:, column]


def _targets(target: ArrayLike, rows: int) -> Array:
    targets: Array = real_tensor(target, "target").cpu().double().numpy()
    if targets.shape != (rows,) or np.isinf(targets).any():
        raise ValueError(f"target must be {rows} numbers, with NaN where one is not known")
    return targets


def _error_so_far(errors: Array) -> Array:
    known = ~np.isnan(errors)
    counts = np.where(known.cumsum() > 0, known.cumsum(), np.nan)
    return np.asarray(np.sqrt(np.nancumsum(errors**2) / counts))
