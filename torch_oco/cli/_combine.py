"""`torch-oco combine`."""

import argparse
import math

import numpy as np

from torch_oco.apps import combine_forecasts
from torch_oco.cli import _options, _output, _report
from torch_oco.files import write_csv

EXAMPLES = ["torch-oco combine forecasts.csv --target load --output combined.csv"]

_MOST_PENDING = 20


def register(commands: "_options.Commands") -> None:
    summary = "mix several forecasts row by row, with nothing to tune"
    parser = _options.add_command(commands, "combine", summary, EXAMPLES[0])
    parser.add_argument("file", metavar="FILE", help="a column for each forecaster, and the target")
    parser.add_argument("--target", required=True, metavar="COLUMN", help="the column of outcomes")
    parser.add_argument(
        "--output", metavar="FILE", help="write each row's forecast and weights as CSV"
    )
    _options.add_output(parser)
    _options.add_series_format(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    table = _options.series(arguments)
    with _options.logging(arguments, arguments.file) as folder:
        found = combine_forecasts(
            table, arguments.target, log_dir=folder, progress=_options.on_terminal()
        )
    _report.write(arguments, found, table)
    if arguments.output is not None:
        cells = np.c_[found.forecasts, found.targets, found.weights].tolist()
        header = ["row", "forecast", "target", *(f"weight {name}" for name in found.names)]
        write_csv(
            arguments.output,
            [header, *([t, *row] for t, row in zip(found.times, cells, strict=True))],
        )

    def named(values: list[float]) -> dict[str, float]:
        return dict(zip(found.names, values, strict=True))

    best, weights, own = (
        found.best_fixed,
        named(found.next_weights.tolist()),
        named(found.forecaster_rmse.tolist()),
    )
    lower, upper = math.sqrt(max(best.lower, 0)) * (1 - 1e-15), math.sqrt(best.upper) * (1 + 1e-15)
    pending = {
        found.times[t]: float(found.forecasts[t]) for t in np.flatnonzero(np.isnan(found.targets))
    }
    if arguments.json:
        report = {key: getattr(found, key) for key in ("rmse", "best_fixed_rmse", "regret")}
        report |= {"best_fixed_lower": lower, "best_fixed_upper": upper, "weights": weights}
        report |= {"best_fixed_weights": named(best.x.tolist()), "forecaster_rmse": own}
        report |= {"forecasts": pending, "status": best.status, "log_dir": folder and str(folder)}
        _output.print_json(report)
        return _output.exit_status(best)

    print("Root mean squared error")
    proven = f"proven within {_output.interval(lower, upper)}"
    rows = [
        ["  online mix", f"{found.rmse:.6g}", ""],
        ["  best fixed mix", f"{found.best_fixed_rmse:.6g}", proven],
    ]
    _output.print_table(rows + [[f"  {name}", f"{error:.6g}", ""] for name, error in own.items()])
    _output.print_shares("Weights for the next row", weights)
    if pending:
        shown = list(pending.items())[-_MOST_PENDING:]
        print(f"\nForecasts for rows with no target (the last {len(shown)} of {len(pending)})")
        _output.print_table([[f"  {time}", f"{value:.8g}"] for time, value in shown])
    _output.print_curves(folder)
    return _output.exit_status(best)
