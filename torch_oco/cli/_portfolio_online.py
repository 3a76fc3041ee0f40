"""`torch-oco portfolio online`."""

import argparse

import numpy as np

from torch_oco.apps import online_portfolio
from torch_oco.cli import _options, _output, _report
from torch_oco.files import write_csv

EXAMPLES = ["torch-oco portfolio online prices.csv --cost 0.001 --output weights.csv"]


def register(commands: "_options.Commands") -> None:
    summary = "rebalance period by period, and compare with the best fixed mix in hindsight"
    parser = _options.add_command(commands, "online", summary, EXAMPLES[0])
    _options.add_prices(parser)
    parser.add_argument(
        "--lr", type=_step, default=0.05, help="the step, or 'auto' to adapt it (default: 0.05)"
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
    with _options.logging(arguments, arguments.file) as folder:
        found = online_portfolio(
            prices,
            relatives=arguments.relatives,
            lr=arguments.lr,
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
    lower, upper = (np.exp([best.lower, best.upper]) * [1 - 1e-15, 1 + 1e-15]).tolist()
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
            "status": best.status,
            "log_dir": folder and str(folder),
        }
        _output.print_json({key: getattr(found, key) for key in keys} | report)
    else:
        print(f"Wealth from 1, after {len(found.times)} periods")
        proven = f"proven within {_output.interval(lower, upper)}"
        _output.print_table(
            [
                ["  online", f"{found.wealth:.6f}", ""],
                ["  best constant mix", f"{found.best_constant_wealth:.6f}", proven],
                ["  best single asset", f"{found.best_stock_wealth:.6f}", ""],
                ["  buy and hold", f"{found.buy_and_hold_wealth:.6f}", ""],
            ]
        )
        print(f"\nRegret: {found.regret:.6f} in log wealth, against the best constant mix")
        _output.print_shares("Weights for the next period", weights)
        _output.print_curves(folder)
    return _output.exit_status(best)
