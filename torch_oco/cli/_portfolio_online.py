"""`torch-oco portfolio online`."""

import argparse
import math

from torch_oco.apps import online_portfolio
from torch_oco.cli import _options, _output, _report
from torch_oco.files import write_csv

EXAMPLES = ["torch-oco portfolio online prices.csv --cost 0.001 --output weights.csv"]


def register(commands: "_options.Commands") -> None:
    summary = "rebalance period by period, and compare with the best fixed mix in hindsight"
    parser = _options.add_command(commands, "online", summary, EXAMPLES[0])
    _options.add_prices(parser)
    parser.add_argument(
        "--method",
        choices=["gradient", "newton"],
        default="gradient",
        help="exponentiated gradient (the default), or the online Newton step",
    )
    parser.add_argument(
        "--lr",
        type=_step,
        default=0.05,
        help="gradient's step, or 'auto' to adapt it (default: 0.05)",
    )
    parser.add_argument(
        "--delta",
        type=float,
        help="newton's delta, on which its wealth depends strongly (default: 0.125)",
    )
    parser.add_argument(
        "--cost",
        type=_options.at_least_zero,
        default=0.0,
        help="the share of each amount traded that is lost (default: 0)",
    )
    parser.add_argument("--output", metavar="FILE", help="write each period's weights as CSV")
    _options.add_output(parser)
    parser.set_defaults(run=_run)


def _step(text: str) -> float | None:
    return None if text == "auto" else _options.at_least_zero(text)


def _run(arguments: argparse.Namespace) -> int:
    prices = _options.series(arguments)
    with _options.logging(arguments, arguments.files[0]) as folder:
        found = online_portfolio(
            prices,
            **_options.kind_of_prices(arguments),
            method=arguments.method,
            lr=arguments.lr,
            delta=arguments.delta,
            cost=arguments.cost,
            log_dir=folder,
            progress=_options.on_terminal(),
        )
    _report.write(arguments, found, prices)
    if arguments.output is not None:
        periods = (
            [time, *row] for time, row in zip(found.times, found.weights.tolist(), strict=True)
        )
        write_csv(arguments.output, [["period", *found.names], *periods])
    best, weights = (
        found.best_constant,
        dict(zip(found.names, found.next_weights.tolist(), strict=True)),
    )
    lower, upper = best.interval(math.exp)
    if arguments.json:
        keys = (
            "wealth",
            "best_constant_wealth",
            "regret",
            "buy_and_hold_wealth",
            "best_stock_wealth",
        )
        report = {
            "best_constant_lower": lower,
            "best_constant_upper": upper,
            "weights": weights,
            "best_constant_weights": dict(zip(found.names, best.x.tolist(), strict=True)),
            "periods": len(found.times),
        } | _output.standing(best, folder)
        _output.print_json({key: getattr(found, key) for key in keys} | report)
    else:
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
        _output.print_curves(folder)
    return _output.exit_status(best)
