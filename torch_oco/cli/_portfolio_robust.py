"""`torch-oco portfolio robust`."""

import argparse

from torch_oco.apps import robust_portfolio
from torch_oco.cli import _options, _output, _report

EXAMPLES = ["torch-oco portfolio robust prices.csv --confidence 0.9 --max-weight 0.2"]


def register(commands: "_options.Commands") -> None:
    summary = "mean-variance weights that allow for error in the estimated means"
    parser = _options.add_command(commands, "robust", summary, EXAMPLES[0])
    _options.add_prices(parser)
    doubt = parser.add_mutually_exclusive_group()
    doubt.add_argument(
        "--radius",
        type=_options.at_least_zero,
        metavar="R",
        help="how many standard errors the means may be off, jointly (default: 2)",
    )
    doubt.add_argument(
        "--confidence", type=float, metavar="P", help="choose the radius of a confidence region"
    )
    parser.add_argument(
        "--risk-aversion",
        type=_options.at_least_zero,
        default=1.0,
        metavar="A",
        help="the weight of the variance (default: 1)",
    )
    parser.add_argument("--max-weight", type=float, metavar="W", help="the most in one asset")
    _options.add_limits(parser, 1e-7, "the gap to reach, as a share of the value")
    _options.add_output(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    prices = _options.series(arguments)
    with _options.logging(arguments, arguments.files[0]) as folder:
        found = robust_portfolio(
            prices,
            **_options.kind_of_prices(arguments),
            radius=arguments.radius,
            confidence=arguments.confidence,
            risk_aversion=arguments.risk_aversion,
            max_weight=arguments.max_weight,
            tol=arguments.tol,
            time_limit=arguments.time_limit,
            log_dir=folder,
            progress=_options.on_terminal(),
        )
    _report.write(arguments, found, prices)
    columns = {
        key: dict(zip(found.names, getattr(found, key).tolist(), strict=True))
        for key in ("weights", "nominal_weights", "mean_returns", "worst_returns")
    }
    if arguments.json:
        keys = ("nominal_value", "nominal_worst_value", "radius", "periods")
        figures = {key: getattr(found, key) for key in keys}
        _output.print_json(_output.summary(found.result, folder) | columns | figures)
        return _output.exit_status(found.result)

    _output.print_summary(found.result, "worst-case utility")
    print(
        f"\nThe nominal portfolio promises {found.nominal_value:.6g} a period, and gets "
        f"{found.nominal_worst_value:.6g} in its worst case\n(radius {found.radius:.4g}, "
        f"{found.periods} periods).\n"
    )
    weights, nominal = columns["weights"], columns["nominal_weights"]
    held = [name for name in found.names if max(weights[name], nominal[name]) >= 5e-7]
    rows = [["asset", "weight", "nominal weight", "mean return", "worst-case return"]]
    for name in sorted(held, key=lambda name: -weights[name]):
        rows.append([name, *(f"{column[name]:.6f}" for column in columns.values())])
    _output.print_table(rows)
    if len(held) < len(found.names):
        print(f"({len(found.names) - len(held)} more assets have no weight)")
    _output.print_curves(folder)
    return _output.exit_status(found.result)
