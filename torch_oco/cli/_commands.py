"""What each command does: read its file, solve, and state the answer as text, JSON and rows."""

import argparse
import datetime
import glob
import heapq
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_oco._atomic import replacing, require_writable
from torch_oco.apps import (
    Combination,
    RobustLP,
    combine_forecasts,
    demonstrations,
    joint_portfolio,
    online_portfolio,
    robust_lp,
    robust_portfolio,
)
from torch_oco.cli import _output
from torch_oco.cli._arguments import BUDGET, RADIUS
from torch_oco.cli._output import by_name, fields
from torch_oco.cli._report import report_page, rmse_interval
from torch_oco.files import (
    FileFormat,
    FileWarning,
    GameTable,
    SeriesTable,
    csv_text,
    read_amounts,
    read_game,
    read_mps,
    read_series,
)
from torch_oco.games import solve_matrix_game, solve_tree_game
from torch_oco.maps import Ball, Box, Budget, MirrorMap
from torch_oco.monitor import NamedLog, writable
from torch_oco.proofs import Result, TreeGameResult

_INTERVAL = "value lower upper gap rounds"
_KINDS_OF_PRICES = "relatives returns percent_returns log_returns"
_AIMS = ("maximises", "minimises")
_MOST_SETS, _MOST_ACTIONS, _MOST_LINES, _MOST_ROWS = 40, 8, 20, 10


class _Answer(NamedTuple):
    """What a command found, in each of the forms that it may be asked for.

    Attributes:
        found: What the solver or app returned.
        read: What the reader returned: the table, game or program.
        result: The solve whose status and proofs the JSON gives.
        json: The command's own keys.
        show: Prints the answer for people.
        rows: Makes the table that `--output` asks for; None if there is none to write.
        status: The exit status, if it is not that of `result`.
    """

    found: object
    read: object
    result: Result
    json: dict[str, Any]
    show: Callable[[], None]
    rows: Callable[[], Sequence[Sequence[Any]]] | None = None
    status: int | None = None


def run(arguments: argparse.Namespace, notes: list[str]) -> int:
    """Run a command, and return its exit status. `notes` gathers the warnings meanwhile."""
    # The readers' notes are part of the answer, whatever Python was told to do with warnings.
    warnings.simplefilter("default", FileWarning)
    # Windows leaves a pattern such as *.csv for the program to expand.
    arguments.files = [
        path
        for name in arguments.files
        for path in ([name] if Path(name).exists() else sorted(glob.glob(name)) or [name])
    ]
    if len(arguments.files) > 1 and arguments.command in ("game", "lp"):
        raise ValueError(f"the pattern matches {len(arguments.files)} files; name one")
    inputs = [Path(name) for name in (*arguments.files, vars(arguments).get("holdings")) if name]
    outputs = _outputs(arguments, inputs)
    with _log_folder(arguments) as folder:
        answer = _COMMANDS[arguments.command](
            arguments, log_dir=folder, progress=sys.stderr.isatty()
        )

    # The files come first, since whoever reads the text may leave early, as `head` does.
    # Whatever goes wrong with them, the answer is printed.
    faults: list[str] = []
    try:
        if "output" in outputs and answer.rows:
            faults += _write(outputs["output"], csv_text(answer.rows()))
        if "report" in outputs:
            page = report_page(arguments, inputs, answer.found, answer.read, notes)
            faults += _write(outputs["report"], page)
    finally:
        try:
            if arguments.json:
                standing = fields(answer.result, "status message proved convexity")
                _output.print_json(answer.json | standing | {"log_dir": folder and str(folder)})
            else:
                answer.show()
                _output.print_curves(folder)
            sys.stdout.flush()
        finally:
            for fault in faults:
                _output.tell("error", fault)
    if faults:
        return _output.BAD_INPUT
    return _output.exit_status(answer.result) if answer.status is None else answer.status


def _outputs(arguments: argparse.Namespace, inputs: list[Path]) -> dict[str, Path]:
    """The files to write, by flag. One that is in use or cannot be written is refused at once."""
    outputs: dict[str, Path] = {}
    for flag in ("checkpoint", "output", "report"):
        if (name := vars(arguments).get(flag)) is None:
            continue
        path = Path(name).expanduser()
        for other in (*inputs, *outputs.values()):
            linked = path.is_file() and other.exists() and path.samefile(other)
            if linked or path.resolve() == other.resolve():
                role = "the input itself" if other in inputs else "another output"
                raise ValueError(
                    f"{path}: the command uses this file as {role}; choose another --{flag}"
                )
        require_writable(path)
        outputs[flag] = path
    return outputs


def _write(path: Path, text: str) -> list[str]:
    """Write the file whole or not at all, and return what went wrong."""
    try:
        with replacing(path) as file:
            file.write(text.encode())
    except OSError as error:
        return [
            f"{path} was not written ({error.strerror or error}); mend that, or name another file"
        ]
    return []


@contextmanager
def _log_folder(arguments: argparse.Namespace) -> Iterator[Path | None]:
    """The folder asked for, or a new one in runs/. Should the work fail, empty new ones go."""
    name = re.sub(r"[^\w-]+", "_", Path([*arguments.files, "demo"][0]).name.split(".")[0])[:60]
    default = f"runs/{name or 'run'}-{datetime.datetime.now():%Y%m%d-%H%M%S}"
    wanted, folder = Path(arguments.log_dir or default).expanduser(), None
    new = [path for path in (wanted, *wanted.parents) if not os.path.exists(path)]
    try:
        folder = None if arguments.no_log else writable(arguments.log_dir or default)
    except OSError as error:
        if arguments.log_dir:
            raise
        warnings.warn(f"{error} with --log-dir. Going on without curves", FileWarning, stacklevel=1)
    try:
        yield folder
    except BaseException:
        for path in new if folder else ():
            with suppress(OSError):
                path.rmdir()
        raise


def _file_format(arguments: argparse.Namespace) -> FileFormat:
    names = FileFormat.__dataclass_fields__
    return FileFormat(**{name: value for name, value in vars(arguments).items() if name in names})


def _series(arguments: argparse.Namespace, target: str | None = None) -> SeriesTable:
    names = fields(arguments, "columns date_column series_column")
    return read_series(arguments.files, file_format=_file_format(arguments), target=target, **names)


def _demo(arguments: argparse.Namespace, log_dir: Path | None, progress: bool) -> _Answer:
    rows, results = [["problem", "value", "proven interval", "gap", "rounds"]], []
    for title, result in demonstrations(log_dir, progress):
        results.append((title, result))
        ends = _output.interval(result.lower, result.upper, 7)
        rows.append(
            [title, _output.estimate(result), ends, f"{result.gap:.1e}", str(result.rounds)]
        )
        if result.message == "interrupted":
            break
    status = _output.STOPPED if result.message == "interrupted" else _output.SOLVED
    return _Answer(results, None, result, {}, partial(_output.print_table, rows), status=status)


def _game(arguments: argparse.Namespace, log_dir: Path | None, progress: bool) -> _Answer:
    game = read_game(
        arguments.files[0], labels=arguments.labels, file_format=_file_format(arguments)
    )
    options = fields(arguments, "tol time_limit checkpoint")
    options["progress"] = progress
    if not isinstance(game, GameTable):
        played = solve_tree_game(game, log_dir=log_dir, **options)
        sides = zip(played.players, played.strategies, played.reach, strict=True)
        players = [{"name": name, "strategy": own, "reach": reach} for name, own, reach in sides]
        json = fields(played, f"{_INTERVAL} exploitability") | {"players": players}
        return _Answer(played, game, played, json, partial(_show_tree, played))
    log = NamedLog(log_dir, row=game.rows, column=game.columns)
    result = solve_matrix_game(game.payoffs, log_dir=log, **options)
    mixes = {"row": by_name(game.rows, result.row), "column": by_name(game.columns, result.column)}

    def show() -> None:
        _output.print_summary(result)
        for (side, mix), aim in zip(mixes.items(), _AIMS, strict=True):
            _output.print_shares(f"{side.title()} player ({aim}; {len(mix)} strategies)", mix)

    return _Answer(result, game, result, fields(result, _INTERVAL) | mixes, show)


def _show_tree(result: TreeGameResult) -> None:
    """Print each player's information sets, or of many, those that play reaches most often."""
    _output.print_summary(result)
    sides = zip(result.players, _AIMS, result.strategies, result.reach, strict=True)
    for name, aim, strategy, reach in sides:
        count = f"{len(strategy):,} information set{'s' * (len(strategy) != 1)}"
        print(f"\n{_output.printable(name)} ({aim}; {count})")
        shown = set(heapq.nlargest(_MOST_SETS, reach, key=reach.__getitem__))
        rows = [
            [f"  {label}", f"{reach[label]:.6f}", _mix(actions)]
            for label, actions in strategy.items()
            if label in shown
        ]
        if rest := len(strategy) - len(shown):
            rows.append([f"  ({rest:,} more)", "", "--json lists all"])
        if rows:
            _output.print_table([["  at", "reached", "plays"], *rows])


def _mix(actions: Mapping[str, float]) -> str:
    used = sorted(
        (item for item in actions.items() if item[1] >= _output.LEAST_SHARE),
        key=lambda item: -item[1],
    )
    shown = [f"{action} {share:.6f}" for action, share in used[:_MOST_ACTIONS]]
    return ", ".join(shown + [f"({len(used) - len(shown)} more)"] * (len(used) > len(shown)))


def _robust(arguments: argparse.Namespace, **options: Any) -> _Answer:
    prices = _series(arguments)
    own = "radius confidence risk_aversion max_weight tol time_limit"
    found = robust_portfolio(prices, **fields(arguments, f"{_KINDS_OF_PRICES} {own}"), **options)
    vectors = fields(found, "weights nominal_weights mean_returns worst_returns")
    columns = {key: by_name(found.names, vector) for key, vector in vectors.items()}
    figures = fields(found, "nominal_value nominal_worst_value radius periods")

    def show() -> None:
        _output.print_summary(found.result, "worst-case utility")
        print(
            f"\nThe nominal portfolio promises {found.nominal_value:.6g} a period, and gets "
            f"{found.nominal_worst_value:.6g} in its worst case\n(radius {found.radius:.4g}, "
            f"{found.periods} periods).\n"
        )
        weights, nominal = columns["weights"], columns["nominal_weights"]
        held = [
            name for name in found.names if max(weights[name], nominal[name]) >= _output.LEAST_SHARE
        ]
        rows = [["asset", "weight", "nominal weight", "mean return", "worst-case return"]]
        for name in sorted(held, key=lambda name: -weights[name]):
            rows.append([name, *(f"{column[name]:.6f}" for column in columns.values())])
        _output.print_table(rows)
        if len(held) < len(found.names):
            print(f"({len(found.names) - len(held)} more assets have no weight)")

    json = fields(found.result, _INTERVAL) | columns | figures
    return _Answer(found, prices, found.result, json, show)


def _joint(arguments: argparse.Namespace, **options: Any) -> _Answer:
    prices = _series(arguments)
    if arguments.holdings is not None:
        form = FileFormat(encoding=arguments.encoding, decimal=arguments.decimal)
        options["holdings"] = read_amounts(arguments.holdings, form)
    own = "periods_per_year floor turnover_cost tol time_limit"
    found = joint_portfolio(prices, **fields(arguments, f"{_KINDS_OF_PRICES} {own}"), **options)
    json = fields(found.result, f"{_INTERVAL} estimate_error") | fields(found, "turnover variance")
    json |= {key: by_name(found.names, getattr(found, key)) for key in ("weights", "holdings")}

    def show() -> None:
        _output.print_summary(found.result, "variance + cost")
        print(
            f"\nYearly variance {found.variance:.6g}, turnover {found.turnover:.4g}. The interval "
            f"is for the true covariance,\nwhich is within {found.result.estimate_error:.1e} of "
            "the estimate."
        )
        _output.print_shares("Weights", json["weights"])

    return _Answer(found, prices, found.result, json, show)


def _online(arguments: argparse.Namespace, **options: Any) -> _Answer:
    prices = _series(arguments)
    own = "method lr delta cost"
    found = online_portfolio(prices, **fields(arguments, f"{_KINDS_OF_PRICES} {own}"), **options)
    best = found.best_constant
    lower, upper = best.interval(math.exp)
    wealths = "wealth best_constant_wealth regret buy_and_hold_wealth best_stock_wealth"
    weights = by_name(found.names, found.next_weights)
    json = fields(found, wealths) | {
        "best_constant_lower": lower,
        "best_constant_upper": upper,
        "weights": weights,
        "best_constant_weights": by_name(found.names, best.x),
        "periods": len(found.times),
    }

    def show() -> None:
        print(f"Wealth from 1, after {len(found.times)} periods")
        proven = _output.within(best, lower, upper)
        _output.print_table(
            [
                ["  online", f"{found.wealth:.6f}", ""],
                ["  best constant mix", f"{found.best_constant_wealth:.6f}", proven],
                ["  best single asset", f"{found.best_stock_wealth:.6f}", ""],
                ["  buy and hold", f"{found.buy_and_hold_wealth:.6f}", ""],
            ]
        )
        print(
            f"\nRegret: {round(found.regret, 6) + 0.0:.6f} in log wealth, against the best "
            "constant mix"
        )
        _output.print_shortfall(best, "the best constant mix")
        _output.print_shares("Weights for the next period", weights)

    def rows() -> list[list[Any]]:
        periods = zip(found.times, found.weights.tolist(), strict=True)
        return [["period", *found.names], *([time, *row] for time, row in periods)]

    return _Answer(found, prices, best, json, show, rows)


def _combine(arguments: argparse.Namespace, **options: Any) -> _Answer:
    table = _series(arguments, arguments.target)
    found = combine_forecasts(table, arguments.target, method=arguments.method, **options)
    lower, upper = rmse_interval(found)
    pending: dict[str, Any] = {}
    for t in np.flatnonzero(np.isnan(found.targets)):
        own = pending.setdefault(found.series[t], {}) if found.series else pending
        own[found.times[t]] = float(found.forecasts[t])
    json = fields(found, "rmse best_fixed_rmse regret" + " series_rmse" * bool(found.series)) | {
        "best_fixed_lower": lower,
        "best_fixed_upper": upper,
        "weights": _by_forecaster(found, found.next_weights),
        "best_fixed_weights": _by_forecaster(found, found.best_fixed.x),
        "forecaster_rmse": _by_forecaster(found, found.forecaster_rmse),
        "forecasts": pending,
    }

    def rows() -> list[list[Any]]:
        cells = np.c_[found.forecasts, found.targets, found.weights].tolist()
        header = ["row", "forecast", "target", *(f"weight {name}" for name in found.names)]
        body = [[*found.series[t : t + 1], found.times[t], *row] for t, row in enumerate(cells)]
        return [["series"] * bool(found.series) + header, *body]

    return _Answer(found, table, found.best_fixed, json, partial(_show_combination, found), rows)


def _show_combination(found: Combination) -> None:
    print("Root mean squared error")
    rows = [
        ["  online mix", f"{found.rmse:.6g}", ""],
        [
            "  best fixed mix",
            f"{found.best_fixed_rmse:.6g}",
            _output.within(found.best_fixed, *rmse_interval(found)),
        ],
    ]
    own = _by_forecaster(found, found.forecaster_rmse)
    _output.print_table(rows + [[f"  {name}", f"{error:.6g}", ""] for name, error in own.items()])
    _output.print_shortfall(found.best_fixed, "the best fixed mix")
    if found.series:
        shown = list(zip(found.series_rmse.items(), found.next_weights, strict=True))[:_MOST_LINES]
        print(
            f"\nEach series' error, and its weights for the next row ({len(shown)} of "
            f"{len(found.next_weights)})"
        )
        rows = [
            [f"  {name}", f"{error:.6g}", *(f"{w:.6f}" for w in mix)]
            for (name, error), mix in shown
        ]
        _output.print_table([["", "error", *found.names], *rows])
    else:
        _output.print_shares("Weights for the next row", _by_forecaster(found, found.next_weights))
    if len(pending := np.flatnonzero(np.isnan(found.targets))):
        last = pending[-_MOST_LINES:]
        print(f"\nForecasts for rows with no target (the last {len(last)} of {len(pending)})")
        labels = {t: " ".join([*found.series[t : t + 1], found.times[t]]) for t in last}
        _output.print_table([[f"  {labels[t]}", f"{found.forecasts[t]:.8g}"] for t in last])


def _by_forecaster(found: Combination, values: Any) -> dict[str, Any]:
    """Values by forecaster; with a row for each series, by series and then by forecaster."""
    if values.ndim == 1:
        return by_name(found.names, values)
    return {
        name: _by_forecaster(found, row)
        for name, row in zip(dict.fromkeys(found.series), values, strict=True)
    }


def _lp(arguments: argparse.Namespace, **options: Any) -> _Answer:
    over = _scenarios(arguments)
    program = read_mps(arguments.files[0], relax=arguments.relax, encoding=arguments.encoding)
    options |= fields(arguments, "all_coefficients tol time_limit")
    found = robust_lp(program, arguments.error, over, **options)
    result, nominal = found.result, found.nominal
    json = fields(result, f"{_INTERVAL} solved method") | {
        "sense": "maximize" if program.maximize else "minimize",
        "nominal_value": nominal.value,
        "nominal_status": nominal.status,
        "price_of_robustness": found.price,
        "uncertain_coefficients": int(found.uncertain.sum()),
        "relaxed": list(program.relaxed),
        "rows_at_risk": [{"row": row, "violation": share} for row, share in found.rows_at_risk()],
        "x": by_name(program.columns, result.x) if _has_point(result) else None,
        "nominal_x": by_name(program.columns, nominal.x) if _has_point(nominal) else None,
    }
    show = partial(_show_program, found, arguments.error)
    if not _has_optimum(result):
        # A point that is not solved could be taken for a safe plan.
        if arguments.output is not None:
            warnings.warn(
                f"{arguments.output} was not written, as there is no robust solution",
                FileWarning,
                stacklevel=1,
            )
        return _Answer(found, program, result, json, show, status=_output.STOPPED)

    def rows() -> list[Sequence[Any]]:
        plain = nominal.x if _has_optimum(nominal) else result.x * math.nan
        values = zip(program.columns, result.x.tolist(), plain.tolist(), strict=True)
        return [("variable", "robust", "nominal"), *values]

    return _Answer(found, program, result, json, show, rows, _output.SOLVED)


def _scenarios(arguments: argparse.Namespace) -> MirrorMap:
    budget, radius = arguments.budget, arguments.radius
    implied = "budget" if budget is not None else "ball" if radius is not None else None
    kind = arguments.set or implied
    if implied not in (None, kind):
        flag = "--budget" if implied == "budget" else "--radius"
        raise ValueError(f"{flag} belongs to --set {implied}, not --set {kind}; drop one of them")
    if kind == "budget":
        return Budget(BUDGET if budget is None else budget)
    return Ball(RADIUS if radius is None else radius) if kind == "ball" else Box(-1, 1)


def _has_point(result: Result) -> bool:
    return result.status not in ("infeasible", "unbounded")


def _has_optimum(result: Result) -> bool:
    return bool(result.solved) and _has_point(result)


def _show_program(found: RobustLP, error: float) -> None:
    program, result, nominal = found.program, found.result, found.nominal
    doubted = int(found.uncertain.sum())
    print(
        f"{'Maximising' if program.maximize else 'Minimising'}. Variables: {len(program.columns)}. "
        f"Rows: {len(program.rows)}. Coefficients: {program.matrix.nnz}, with {doubted} uncertain "
        f"by {100 * error:g}%."
    )
    if program.relaxed:
        print(f"Relaxed: {len(program.relaxed)} integer or semi-continuous variables.")
    if error and not doubted:
        print("No inequality has a coefficient that looks measured; see --all-coefficients.")
    table = [["nominal value", _value(nominal)], ["robust value", _value(result)]]
    if not math.isnan(found.price):
        share = f"  ({100 * found.price / abs(nominal.value):.3g}%)" if nominal.value else ""
        table.append(["price of robustness", f"{found.price:.6g}{share}"])
    if _has_point(result):
        unproved = [end for end in ("lower", "upper") if end not in result.proved]
        remark = f"  (not proved: {' and '.join(unproved)})" if unproved else ""
        table.append(["robust interval", _output.interval(result.lower, result.upper) + remark])
    table.append(["status", _output.ending(result)])
    print()
    _output.print_table(table)
    if at_risk := found.rows_at_risk():
        print("\nRows that the nominal solution can violate, as a share of max(1, |limit|)")
        rows = [[f"  {name}", f"{100 * share:.4g}%"] for name, share in at_risk[:_MOST_ROWS]]
        if len(at_risk) > _MOST_ROWS:
            rows.append([f"  ({len(at_risk) - _MOST_ROWS} more)", ""])
        _output.print_table(rows)
    elif _has_optimum(nominal):
        print("\nThe nominal solution holds every row in the worst case.")


def _value(result: Result) -> str:
    if not _has_point(result):
        return str(result.status)
    return f"{result.value + 0.0:.9g}" + ("" if result.solved else "  (not solved)")


_COMMANDS: dict[str, Callable[..., _Answer]] = {
    "demo": _demo,
    "game": _game,
    "portfolio robust": _robust,
    "portfolio joint": _joint,
    "portfolio online": _online,
    "combine": _combine,
    "lp": _lp,
}
