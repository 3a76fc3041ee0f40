"""The figures of the portfolios, of combined forecasts and of a robust linear program.

Each function serves one result class's `plot()`. Those modules import this one, so it cannot
name their classes.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_oco.monitor import Panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Wealth that spans more than this ratio is drawn on a logarithmic axis.
_WIDE = 20
_RECENT_ROWS = 120


def online_portfolio_figure(found: Any) -> "Figure":
    panels = Panels(f"Wealth {found.wealth:.5g} from 1, after {len(found.times):,} periods")
    paths = {"online": found.wealth_path, **(found.benchmark_paths or {})}
    spread = np.array(list(paths.values()))
    wide = bool(spread.max() > _WIDE * spread.min() > 0)
    panels.lines("Wealth against its benchmarks", paths, found.times, log=wide)
    panels.weights("Weights over time", found.weights, found.names, found.times)
    title = "The best constant mix, in hindsight"
    panels.bars(title, {"": found.best_constant.x}, found.names, shares=True)
    panels.bars("Weights for the next period", {"": found.next_weights}, found.names, shares=True)
    return panels.figure()


def combination_figure(found: Any) -> "Figure":
    panels = Panels(f"Root mean squared error {found.rmse:.5g}, over {len(found.times):,} rows")
    errors = np.r_[found.rmse, found.best_fixed_rmse, found.forecaster_rmse]
    labels = ["online mix", "best fixed mix (hindsight)", *found.names]
    rank = np.r_[np.inf, np.inf, -found.forecaster_rmse]
    axes = panels.bars(
        "Errors: the mixes, and the best forecasters", {"": errors}, labels, rank=rank
    )
    for bar in axes.patches[2:]:
        bar.set_color("0.7")
    rows, which = np.arange(len(found.times)), ""
    if by_series := found.series_rmse:
        panels.bars("The mix's error on each series", {"": [*by_series.values()]}, [*by_series])
        worst = max(by_series, key=lambda name: np.nan_to_num(by_series[name]))
        rows, which = np.flatnonzero(np.array(found.series) == worst), f": {worst}"
    else:
        mixes = {labels[0]: found.forecasts, labels[1]: found.best_fixed_forecasts}
        so_far = {k: _error_so_far(v - found.targets) for k, v in mixes.items() if v is not None}
        panels.lines("The error so far", so_far, found.times)
    times = [found.times[row] for row in rows]
    panels.weights(f"Weights over time{which}", found.weights[rows], found.names, times)
    recent = rows[-_RECENT_ROWS:]
    outcomes = {labels[0]: found.forecasts[recent], "target": found.targets[recent]}
    panels.lines(f"The latest forecasts{which}", outcomes, times[-_RECENT_ROWS:])
    return panels.figure()


def robust_portfolio_figure(found: Any) -> "Figure":
    panels = Panels(f"Worst-case utility {found.result.value:.5g} a period ({found.result.status})")
    weights = {"robust": found.weights, "nominal": found.nominal_weights}
    panels.bars("Weights", weights, found.names, shares=True)
    loss = float((found.mean_returns - found.worst_returns) @ found.weights)
    utilities = {
        "robust": [found.result.value + loss, found.result.value],
        "nominal": [found.nominal_value, found.nominal_worst_value],
    }
    cases = ["if the means are exact", "in its worst case"]
    panels.bars("Each portfolio's utility a period", utilities, cases, rank=[1, 0])
    panels.convergence(found.result, "The worst-case utility")
    return panels.figure()


def joint_portfolio_figure(found: Any) -> "Figure":
    panels = Panels(f"Yearly variance {found.variance:.5g}, at a turnover of {found.turnover:.3g}")
    weights = {"new": found.weights, "held before": found.holdings}
    panels.bars("Weights", weights, found.names, shares=True, rank=found.weights)
    axes = panels.axes("Weight against each asset's own risk")
    risks = found.result.estimate.diagonal().clamp(min=0).sqrt()
    axes.plot(risks.tolist(), found.weights.tolist(), ".")
    axes.set(xlabel="yearly standard deviation", ylabel="weight")
    panels.convergence(found.result, "Variance + cost")
    return panels.figure()


def robust_lp_figure(found: Any) -> "Figure":
    solves = {"robust": found.result, "nominal": found.nominal}
    solved = {k: r for k, r in solves.items() if r.solved and math.isfinite(r.value)}
    values = (f"{k} {f'{r.value:.7g}' if k in solved else r.status}" for k, r in solves.items())
    panels = Panels(f"The program's value: {', '.join(values)}")
    if len(solved) == 2:
        nominal = abs(found.nominal.value)
        share = f", or {100 * found.price / nominal:.3g}%" if nominal else ""
        axes = panels.axes(f"The price of robustness: {found.price:.4g}{share}")
        ends = [result.value for result in solved.values()]
        axes.scatter(list(solved), ends, 120, ["C0", "C1"])
        margin = max(found.price / 2, 1e-4 * nominal) or 1.0
        axes.set(xlim=(-0.7, 1.7), ylim=(min(ends) - margin, max(ends) + margin), ylabel="value")
        axes.ticklabel_format(axis="y", useOffset=False)
    if "nominal" in solved and (at_risk := dict(found.rows_at_risk())):
        rows = [index for index, row in enumerate(found.program.rows) if row in at_risk]
        worst = {"robust": found.violations[rows], "nominal": found.nominal_violations[rows]}
        panels.bars(
            "The rows most at risk: worst violation, in % of the limit",
            {name: (100 * worst[name]).round(decimals=5) for name in solved},
            [found.program.rows[index] for index in rows],
        )
    if solved:
        points = {name: result.x.round(decimals=9) for name, result in solved.items()}
        moves = (found.result.x - found.nominal.x).abs() if len(solved) == 2 else None
        moved = moves is not None and bool(moves.any())
        title = "The variables that differ most" if moved else "The largest variables"
        panels.bars(title, points, found.program.columns, rank=moves if moved else None)
    if math.isfinite(found.result.value):
        panels.convergence(found.result, "The robust value")
    return panels.figure()


def _error_so_far(errors: np.ndarray) -> np.ndarray:
    known = ~np.isnan(errors)
    counts = np.where(known.cumsum() > 0, known.cumsum(), np.nan)
    return np.asarray(np.sqrt(np.nancumsum(errors**2) / counts))
