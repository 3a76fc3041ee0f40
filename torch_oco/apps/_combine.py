"""Online combination of forecasts."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torch_oco._checks import ArrayLike, real_tensor
from torch_oco.apps._online import Walk, filled, shared_out
from torch_oco.apps._tables import Array, as_series
from torch_oco.files import SeriesTable
from torch_oco.maps import Simplex
from torch_oco.monitor import LogTarget
from torch_oco.robust import RobustProblem, RobustResult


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

    @property
    def best_fixed_rmse(self) -> float:
        return math.sqrt(max(self.best_fixed.value, 0.0))

    @property
    def regret(self) -> float:
        """The mean squared error, less that of the best fixed mix."""
        return self.rmse**2 - self.best_fixed.value


def combine_forecasts(
    forecasts: "ArrayLike | SeriesTable",
    target: "str | ArrayLike",
    *,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
) -> Combination:
    """Mix forecasts row by row, by adaptive entropic mirror descent on the squared error.

    A row with no target gets a forecast and teaches nothing. A forecaster that is missing from a
    row sits it out, and its weight is shared equally among the others.

    Args:
        forecasts: A row for each time and a column for each forecaster, with NaN where missing.
        target: The outcomes, or the name of the column of `forecasts` that holds them.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.

    >>> found = combine_forecasts([[1.0, 3.0], [2.0, 6.0]], [1.0, float("nan")])
    >>> float(found.forecasts[0]), bool(found.weights[1, 0] > 0.5)
    (2.0, True)
    """
    table = as_series(forecasts, "forecasts")
    names, values, targets = _split(table, forecasts, target)
    present = ~np.isnan(values)
    scored = present.any(1) & ~np.isnan(targets)
    if not scored.any():
        raise table.error("has no row with both a target and a forecast; add some to learn from")
    complete = filled(values, present, 0.0)
    # Errors in place of forecasts shift every gradient entry alike, and spare a cancellation.
    errors = np.where(scored[:, None], complete - targets[:, None], 0.0)

    walk = Walk(errors, lambda t, error: 2 * error if scored[t] else None, None)
    dashboard = walk.dashboard(log_dir, "combine", ["rmse", "best_fixed_rmse"])
    walk.play(dashboard, progress)
    combined = np.where(present.any(1), (walk.weights[:-1] * complete).sum(1), np.nan)

    root = torch.linalg.qr(torch.from_numpy(errors) / math.sqrt(scored.sum()), mode="r").R
    best = RobustProblem(walk.weights[0], Simplex(), lambda x: (root @ x).square().sum()).minimize(
        1e-9
    )
    seen = scored.cumsum().clip(min=1)
    ours = ((walk.weights[:-1] * errors).sum(1) ** 2).cumsum() / seen
    theirs = ((errors @ best.x.numpy()) ** 2).cumsum() / seen
    curves = {"combine/rmse": np.sqrt(ours), "combine/best_fixed_rmse": np.sqrt(theirs)}
    walk.draw(dashboard, curves | {"player/true_regret": ours - theirs})
    own = present & scored[:, None]
    with np.errstate(invalid="ignore"):
        each = np.sqrt(np.where(own, errors**2, 0).sum(0) / own.sum(0))
    weights = shared_out(walk.weights[:-1], present)
    return Combination(
        names,
        table.times,
        combined,
        targets,
        weights,
        walk.weights[-1],
        math.sqrt(ours[-1]),
        best,
        each,
    )


def _split(
    table: SeriesTable, given: ArrayLike, target: "str | ArrayLike"
) -> tuple[list[str], Array, Array]:
    """The forecasters' names, their forecasts, and the targets."""
    if isinstance(target, str):
        column = table.column(target)
        if len(table.names) < 2:
            raise table.error("has no column beside the target; add one for each forecaster")
        names = table.names[:column] + table.names[column + 1 :]
        return names, np.delete(table.values, column, 1), table.values[:, column]
    targets = real_tensor(target, "target").double().cpu().numpy()
    if targets.shape != table.values.shape[:1] or np.isinf(targets).any():
        raise ValueError(
            f"target must be {len(table.values)} numbers, with NaN where one is not known"
        )
    if (
        hasattr(target, "reindex")
        and hasattr(given, "reindex")
        and not target.index.equals(given.index)
    ):
        raise ValueError("target and forecasts have different indexes; align them first")
    # A data frame's rows may have been put in order of date.
    return (
        table.names,
        table.values,
        targets if isinstance(given, SeriesTable) else targets[np.subtract(table.lines, 1)],
    )
