"""The figure of each kind of result. Importing this gives each `plot()`, without Matplotlib."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_oco.monitor._panels import Array, Panels, as_array, ink, short
from torch_oco.proofs import MatrixGameBatch, MatrixGameResult, Result, Status, TreeGameResult, draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = Sequence[object] | Mapping[str, Sequence[object]] | None

_MOST_VARIABLES = 4
# A longer vector with no names is drawn by index, not as bars.
_LONGEST_BARRED = 12
_JOINT_TERMS = {
    "regret": "deciding (regret)",
    "gradient_penalty": "following wrong gradients",
    "value_penalty": "valuing at the estimate",
}


def headline(result: Result) -> str:
    if not math.isfinite(result.value) or result.status == Status.UNBOUNDED:
        return f"No value ({result.status})"
    value = result.value
    if 0 < result.gap < math.inf:
        value = round(value, 1 - math.floor(math.log10(result.gap)))
    if len(result.proved) == 2:
        proof = f"in a proven interval of width {result.gap:.2g}"
    elif result.proved:
        proof = f"with only its {result.proved[0]} bound proved"
    else:
        proof = "with no bound proved"
    if getattr(result, "holds_for", None) == "estimate":
        proof += " at the latest estimate"
    name = "Least worst row" if hasattr(result, "tau") else "Value"
    return f"{name} {value + 0.0:.7g}, {proof} ({result.status})"


@draw.register(Result)
def _any_result(result: Result, *, names: Names = None) -> "Figure":
    """The families' result types lie above this folder, so they are known by their fields."""
    panels = Panels(headline(result))
    if hasattr(result, "worst_case"):
        _add_point(panels, "The decision", result.x, names)
        _add_constraints(panels, result)
    elif hasattr(result, "holds_for"):
        _add_point(panels, "The decision", result.x, names)
        _add_point(panels, "The estimate", result.y, None)
        terms = {text: getattr(result, key) for key, text in _JOINT_TERMS.items()}
        if known := {text: term for text, term in terms.items() if math.isfinite(term)}:
            panels.bars("What the error comes from", {"": list(known.values())}, list(known))
    else:
        _add_point(panels, "The minimiser's point x", result.x, names)
        _add_point(panels, "The maximiser's point y", result.y, None)
    panels.convergence(result)
    return panels.figure()


@draw.register(MatrixGameResult)
def _matrix_game(
    result: MatrixGameResult,
    *,
    rows: Sequence[object] | None = None,
    columns: Sequence[object] | None = None,
) -> "Figure":
    panels = Panels(headline(result))
    panels.bars("The row player's strategy (maximises)", {"": result.row}, rows, shares=True)
    title = "The column player's strategy (minimises)"
    panels.bars(title, {"": result.column}, columns, shares=True)
    panels.convergence(result)
    return panels.figure()


@draw.register(TreeGameResult)
def _tree_game(result: TreeGameResult) -> "Figure":
    panels = Panels(headline(result))
    for player, strategy, reach in zip(
        result.players, result.strategies, result.reach, strict=True
    ):
        choices = [place for place in strategy if len(strategy[place]) > 1]
        choices.sort(key=lambda place: -reach[place])
        if choices:
            title = f"{short(player, 20)}: the most frequent decisions"
            panels.mixes(title, {place: strategy[place] for place in choices})
    panels.convergence(result)
    return panels.figure()


@draw.register(MatrixGameBatch)
def _batch(result: MatrixGameBatch) -> "Figure":
    solved = as_array(result.solved).ravel() > 0
    value, lower, upper = (as_array(v).ravel() for v in (result.value, result.lower, result.upper))
    panels = Panels(f"{solved.sum():,} of {len(solved):,} games solved ({result.status})")
    order, places = np.argsort(value), np.arange(1, len(value) + 1)
    values, gaps = panels.axes("Each game's value, inside its interval"), panels.axes("Its width")
    values.vlines(places, lower[order], upper[order], color="C0", alpha=0.4, rasterized=True)
    values.plot(places, value[order], ".", color=ink(), markersize=4, rasterized=True)
    widths = (upper - lower)[order]
    for chosen, label, colour in ((solved[order], "solved", "C0"), (~solved[order], "open", "C3")):
        if chosen.any():
            style: dict[str, Any] = {"color": colour, "label": label, "rasterized": True}
            gaps.plot(places[chosen], widths[chosen], ".", markersize=4, **style)
            gaps.legend(fontsize=9)
    if (widths > 0).any():
        gaps.set_yscale("symlog" if (widths <= 0).any() else "log", **_linear_part(widths))
    for axes in (values, gaps):
        axes.set_xlabel("games, in order of value")
        axes.locator_params(axis="x", integer=True)
    return panels.figure()


def _linear_part(widths: Array) -> dict[str, float]:
    return {"linthresh": float(widths[widths > 0].min())} if (widths <= 0).any() else {}


def _add_point(panels: Panels, title: str, point: Any, names: Names) -> None:
    """A panel for each variable of `point`, and one for all that are single numbers."""
    variables = dict(_variables(point))
    if isinstance(names, Mapping) and (unknown := set(names) - set(variables)):
        raise ValueError(f"names has {sorted(unknown)}, but the variables are {list(variables)}")
    if not isinstance(names, Mapping | None) and len(variables) > 1:
        raise ValueError(f"give names by variable, as a dict with keys among {list(variables)}")
    numbers = {key: values.item() for key, values in variables.items() if values.size == 1}
    if len(variables) == 1:
        numbers = {}
    larger = [item for item in variables.items() if item[0] not in numbers]
    for key, values in larger[:_MOST_VARIABLES]:
        labels = names.get(key) if isinstance(names, Mapping) else names
        left_out = f" (of {len(larger)} variables)" * (len(larger) > _MOST_VARIABLES)
        _add_variable(panels, f"{title}: {key}{left_out}" if key else title, values, labels)
    if numbers:
        panels.bars(f"{title}: single numbers", {"": list(numbers.values())}, list(numbers))


def _variables(point: Any) -> Iterator[tuple[str, Array]]:
    if isinstance(point, Mapping):
        parts = {str(key): part for key, part in point.items()}
    elif isinstance(point, list | tuple):
        parts = {f"parameter {i}" * (len(point) > 1): part for i, part in enumerate(point)}
    else:
        parts = {"": point}
    for key, part in parts.items():
        if part is not None and (values := as_array(part)).size:
            yield key, values


def _add_variable(
    panels: Panels, title: str, values: Array, labels: Sequence[object] | None
) -> None:
    values = values.squeeze()
    shares = values.size > 1 and bool(values.min() >= -1e-9 and abs(values.sum() - 1) < 1e-4)
    if labels is not None or (values.ndim < 2 and (shares or values.size <= _LONGEST_BARRED)):
        in_order = labels is None and values.size <= _LONGEST_BARRED
        rank = -np.arange(values.size) if in_order else None
        panels.bars(title, {"": values}, labels, shares=shares, rank=rank)
        return
    axes = panels.axes(title)
    axes.locator_params(integer=True, axis="x" if values.ndim == 1 else "both")
    if values.ndim == 1:
        axes.plot(values, ".", markersize=6 if len(values) < 100 else 3, rasterized=True)
        axes.set_xlabel("index")
        return
    size = float(np.nan_to_num(np.abs(values), posinf=0).max()) or 1.0
    table = values.reshape(-1, values.shape[-1])
    image = axes.imshow(table, "RdBu_r", vmin=-size, vmax=size, aspect="auto")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
    axes.grid(False)


def _add_constraints(panels: Panels, result: Any) -> None:
    bounds = [as_array(case.bound).ravel() for case in result.worst_case.constraints]
    if not sum(map(len, bounds)):
        return
    labels = [
        f"constraint {index}" + f", row {row}" * (len(part) > 1)
        for index, part in enumerate(bounds)
        for row in range(len(part))
    ]
    worst = np.concatenate(bounds)
    title = "Each row's worst case (must be ≤ 0)"
    if len(worst) <= _LONGEST_BARRED:
        panels.bars(title, {"": worst}, labels, rank=worst)
    else:
        axes = panels.axes(title)
        axes.axhline(0, color="C3", linewidth=0.8)
        axes.plot(np.sort(worst)[::-1], ".", markersize=3, rasterized=True)
        axes.set_xlabel("rows, the tightest first")
    prices = [as_array(part).ravel() for part in result.multipliers[: len(bounds)]]
    if sum(map(len, prices)) == len(labels) and (joined := np.concatenate(prices)).any():
        panels.bars("The rows that matter most, by multiplier", {"": joined}, labels)
