"""`torch-oco combine`."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from torch_oco.apps import Combination, combine_forecasts
from torch_oco.cli import _options, _output, _report
from torch_oco.files import write_csv

EXAMPLES = ["torch-oco combine forecasts.csv --target load --output combined.csv"]

_MOST_LINES = 20


def register(commands: "_options.Commands") -> None:
    summary = "mix several forecasts row by row, with nothing to tune"
    parser = _options.add_command(commands, "combine", summary, EXAMPLES[0])
    parser.add_argument(
        "files", nargs=1, metavar="FILE", help="a column for each forecaster, and the target"
    )
    parser.add_argument("--target", required=True, metavar="COLUMN", help="the column of outcomes")
    parser.add_argument(
        "--method",
        choices=["adaptive", "tracking"],
        default="adaptive",
        help="compete with the best fixed mix (the default), or follow one that changes",
    )
    parser.add_argument(
        "--output", metavar="FILE", help="write each row's forecast and weights as CSV"
    )
    _options.add_output(parser)
    _options.add_series_format(parser, "the forecasters to keep")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    table = _options.series(arguments)
    with _options.logging(arguments, arguments.files[0]) as folder:
        found = combine_forecasts(
            table,
            arguments.target,
            method=arguments.method,
            log_dir=folder,
            progress=_options.on_terminal(),
        )
    _report.write(arguments, found, table)
    if arguments.output is not None:
        cells = np.c_[found.forecasts, found.targets, found.weights].tolist()
        header = ["row", "forecast", "target", *(f"weight {name}" for name in found.names)]
        rows = [header, *([t, *row] for t, row in zip(found.times, cells, strict=True))]
        if found.series:
            rows = [[name, *row] for name, row in zip(("series", *found.series), rows, strict=True)]
        write_csv(arguments.output, rows)
    ends = found.best_fixed.interval(lambda square: math.sqrt(max(square, 0.0)))
    (_print_json if arguments.json else _print_text)(found, max(ends[0], 0.0), ends[1], folder)
    return _output.exit_status(found.best_fixed)


def _print_json(found: Combination, lower: float, upper: float, folder: Path | None) -> None:
    pending: dict[str, Any] = {}
    for t in np.flatnonzero(np.isnan(found.targets)):
        own = pending.setdefault(found.series[t], {}) if found.series else pending
        own[found.times[t]] = float(found.forecasts[t])
    report = {key: getattr(found, key) for key in ("rmse", "best_fixed_rmse", "regret")} | {
        "best_fixed_lower": lower,
        "best_fixed_upper": upper,
        "weights": _named(found, found.next_weights),
        "best_fixed_weights": _named(found, found.best_fixed.x),
        "forecaster_rmse": _named(found, found.forecaster_rmse),
        "forecasts": pending,
    }
    if found.series:
        report["series_rmse"] = found.series_rmse
    _output.print_json(report | _output.standing(found.best_fixed, folder))


def _print_text(found: Combination, lower: float, upper: float, folder: Path | None) -> None:
    print("Root mean squared error")
    rows = [
        ["  online mix", f"{found.rmse:.6g}", ""],
        [
            "  best fixed mix",
            f"{found.best_fixed_rmse:.6g}",
            _output.within(found.best_fixed, lower, upper),
        ],
    ]
    own = _named(found, found.forecaster_rmse)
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
        _output.print_shares("Weights for the next row", _named(found, found.next_weights))
    if len(pending := np.flatnonzero(np.isnan(found.targets))):
        last = pending[-_MOST_LINES:]
        print(f"\nForecasts for rows with no target (the last {len(last)} of {len(pending)})")
        _output.print_table(
            [
                [
                    "  " + " ".join([*found.series[t : t + 1], found.times[t]]),
                    f"{found.forecasts[t]:.8g}",
                ]
                for t in last
            ]
        )
    _output.print_curves(folder)


def _named(found: Combination, values: Any) -> dict[str, Any]:
    """Values by forecaster; with a row for each series, by series and then by forecaster."""
    if values.ndim == 1:
        return dict(zip(found.names, values.tolist(), strict=True))
    return {
        name: _named(found, row)
        for name, row in zip(dict.fromkeys(found.series), values, strict=True)
    }
