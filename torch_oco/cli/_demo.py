"""`torch-oco demo`."""

import argparse

from torch_oco.apps import demonstrations
from torch_oco.cli import _options, _output, _report

EXAMPLES = ["torch-oco demo"]


def register(commands: "_options.Commands") -> None:
    summary = "solve built-in examples and write their curves"
    parser = _options.add_command(commands, "demo", summary, EXAMPLES[0])
    parser.add_argument(
        "--log-dir", metavar="DIR", help="where the curves go (default: a new folder in runs/)"
    )
    _report.add_option(parser)
    parser.set_defaults(run=_run, no_log=False)


def _run(arguments: argparse.Namespace) -> int:
    rows = [["problem", "value", "proven interval", "gap", "rounds"]]
    status, results = _output.SOLVED, []
    with _options.logging(arguments, "demo") as folder:
        for title, result in demonstrations(folder, _options.on_terminal()):
            results.append((title, result))
            figures = [
                _output.interval(result.lower, result.upper, 7),
                f"{result.gap:.1e}",
                str(result.rounds),
            ]
            rows.append([title, _output.estimate(result), *figures])
            if result.message == "interrupted":
                status = _output.STOPPED
                break
    _report.write(arguments, results)
    _output.print_table(rows)
    _output.print_curves(folder)
    return status
