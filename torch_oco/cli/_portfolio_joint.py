"""`torch-oco portfolio joint`."""

import argparse

from torch_oco.apps import joint_portfolio
from torch_oco.cli import _options, _output, _report
from torch_oco.files import FileFormat, read_amounts

EXAMPLES = ["torch-oco portfolio joint prices.csv --floor 0.05 --turnover-cost 0.01"]


def register(commands: "_options.Commands") -> None:
    summary = "least-variance weights from prices with missing history"
    parser = _options.add_command(commands, "joint", summary, EXAMPLES[0])
    _options.add_prices(parser)
    for flag, letter, meaning in (
        ("--floor", "F", "the least eigenvalue of the yearly covariance"),
        ("--turnover-cost", "K", "the cost of each unit of weight bought or sold"),
    ):
        text = f"{meaning} (default: 0)"
        parser.add_argument(
            flag, type=_options.at_least_zero, default=0.0, metavar=letter, help=text
        )
    parser.add_argument(
        "--holdings", metavar="FILE", help="rows of name,amount (default: equal weights)"
    )
    _options.add_limits(parser, 1e-5, "the gap to reach, as a share of the value")
    _options.add_output(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    prices, holdings = _options.series(arguments), None
    if arguments.holdings is not None:
        form = FileFormat(encoding=arguments.encoding, decimal=arguments.decimal)
        holdings = read_amounts(arguments.holdings, form)
    with _options.logging(arguments, arguments.files[0]) as folder:
        found = joint_portfolio(
            prices,
            **_options.kind_of_prices(arguments),
            floor=arguments.floor,
            turnover_cost=arguments.turnover_cost,
            holdings=holdings,
            tol=arguments.tol,
            time_limit=arguments.time_limit,
            log_dir=folder,
            progress=_options.on_terminal(),
        )
    _report.write(arguments, found, prices)
    weights = dict(zip(found.names, found.weights.tolist(), strict=True))
    if arguments.json:
        report = {
            "weights": weights,
            "holdings": dict(zip(found.names, found.holdings.tolist(), strict=True)),
            "turnover": found.turnover,
            "variance": found.variance,
            "estimate_error": found.result.estimate_error,
        }
        _output.print_json(_output.summary(found.result, folder) | report)
    else:
        _output.print_summary(found.result, "variance + cost")
        print(
            f"\nYearly variance {found.variance:.6g}, turnover {found.turnover:.4g}. The interval "
            f"is for the true covariance,\nwhich is within {found.result.estimate_error:.1e} of "
            "the estimate."
        )
        _output.print_shares("Weights", weights)
        _output.print_curves(folder)
    return _output.exit_status(found.result)
