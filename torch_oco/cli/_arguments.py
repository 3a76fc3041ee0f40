"""The commands and their flags. Only the standard library is imported, so --help is immediate."""

import argparse
import csv
import math
from typing import TYPE_CHECKING, Any

from torch_oco._version import __version__

if TYPE_CHECKING:
    _Commands = argparse._SubParsersAction[argparse.ArgumentParser]

#: The sizes of `lp`'s sets, where no flag gives them.
BUDGET, RADIUS = 2.0, 1.0

_EXAMPLES = (
    "demo",
    "game payoffs.csv --tol 1e-8 --json",
    "game poker.efg",
    "portfolio robust prices.csv --confidence 0.9 --max-weight 0.2",
    "portfolio joint prices.csv --floor 0.05 --turnover-cost 0.01",
    "portfolio online prices.csv --cost 0.001 --output weights.csv",
    "combine forecasts.csv --target load --output combined.csv",
    "lp model.mps --error 0.01 --set budget --budget 3",
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-oco",
        description="Online convex optimization, with a proven interval around every answer.",
        epilog=_examples("")
        + "\n\nexit status: 0 solved, 2 bad input or a file not written, 3 stopped short",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torch-oco {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    _add_demo(commands)
    _add_game(commands)
    portfolio = _add_command(
        commands, "portfolio", "choose portfolio weights from a table of prices"
    )
    kinds = portfolio.add_subparsers(title="kinds", metavar="KIND", required=True)
    _add_robust(kinds)
    _add_joint(kinds)
    _add_online(kinds)
    _add_combine(commands)
    _add_lp(commands)
    return parser


def _add_command(commands: "_Commands", words: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        words.split()[-1],
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog=_examples(words),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(command=words, parser=parser, files=[], output=None)
    return parser


def _examples(words: str) -> str:
    return "examples:" + "".join(
        f"\n  torch-oco {line}" for line in _EXAMPLES if line.startswith(words)
    )


def _add_demo(commands: "_Commands") -> None:
    summary = "solve built-in examples and write their curves"
    parser = _add_command(commands, "demo", summary)
    parser.add_argument(
        "--log-dir", metavar="DIR", help="where the curves go (default: a new folder in runs/)"
    )
    _add_report(parser)
    parser.set_defaults(no_log=False, json=False)


def _add_game(commands: "_Commands") -> None:
    summary = "solve a two-player zero-sum game, in which the first player (the rows) maximises"
    parser = _add_command(commands, "game", summary)
    kinds = "a table (CSV, text, .xlsx), .npy, or Gambit's .nfg or .efg"
    parser.add_argument("files", nargs=1, metavar="FILE", help=kinds)
    _add_limits(parser, 1e-8, "the gap to reach, as a share of the payoffs' range")
    parser.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="resume from this file, and save to it as the solve goes",
    )
    _add_output(parser)
    reading = _add_text_format(parser)
    reading.add_argument(
        "--layout",
        choices=["matrix", "long", "pairs"],
        help="a table of payoffs, a line for each pair of strategies, or two payoffs in a cell",
    )
    reading.add_argument(
        "--labels",
        choices=["none", "rows", "columns", "both"],
        help="which strategies the table names",
    )


def _add_robust(commands: "_Commands") -> None:
    summary = "mean-variance weights that allow for error in the estimated means"
    parser = _add_command(commands, "portfolio robust", summary)
    _add_prices(parser)
    doubt = parser.add_mutually_exclusive_group()
    doubt.add_argument(
        "--radius",
        type=_at_least_zero,
        metavar="R",
        help="how many standard errors the means may be off, jointly (default: 2)",
    )
    doubt.add_argument(
        "--confidence", type=float, metavar="P", help="choose the radius of a confidence region"
    )
    parser.add_argument(
        "--risk-aversion",
        type=_at_least_zero,
        default=1.0,
        metavar="A",
        help="the weight of the variance (default: 1)",
    )
    parser.add_argument("--max-weight", type=float, metavar="W", help="the most in one asset")
    _add_limits(parser, 1e-7, "the gap to reach, as a share of the value")
    _add_output(parser)


def _add_joint(commands: "_Commands") -> None:
    summary = "least-variance weights from prices with missing history"
    parser = _add_command(commands, "portfolio joint", summary)
    _add_prices(parser)
    parser.add_argument(
        "--periods-per-year",
        type=float,
        metavar="N",
        help="the rows in a year, such as 52 for weekly prices (default: 252)",
    )
    for flag, letter, meaning in (
        ("--floor", "F", "the least eigenvalue of the yearly covariance"),
        ("--turnover-cost", "K", "the cost of each unit of weight bought or sold"),
    ):
        text = f"{meaning} (default: 0)"
        parser.add_argument(flag, type=_at_least_zero, default=0.0, metavar=letter, help=text)
    parser.add_argument(
        "--holdings", metavar="FILE", help="rows of name,amount (default: equal weights)"
    )
    _add_limits(parser, 1e-5, "the gap to reach, as a share of the value")
    _add_output(parser)


def _add_online(commands: "_Commands") -> None:
    summary = "rebalance period by period, and compare with the best fixed mix in hindsight"
    parser = _add_command(commands, "portfolio online", summary)
    _add_prices(parser)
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
        type=_at_least_zero,
        default=0.0,
        help="the share of each amount traded that is lost (default: 0)",
    )
    parser.add_argument("--output", metavar="FILE", help="write each period's weights as CSV")
    _add_output(parser)


def _add_combine(commands: "_Commands") -> None:
    summary = "mix several forecasts row by row, with nothing to tune"
    parser = _add_command(commands, "combine", summary)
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
    _add_output(parser)
    _add_series_format(parser, "the forecasters to keep")


def _add_lp(commands: "_Commands") -> None:
    summary = "solve a linear program so that it holds when its coefficients are slightly off"
    parser = _add_command(commands, "lp", summary)
    parser.add_argument(
        "files",
        nargs=1,
        metavar="FILE",
        help="an MPS or LP file, which may be packed with gzip, bz2, xz or zip",
    )
    parser.add_argument(
        "--error",
        type=_at_least_zero,
        default=0.001,
        metavar="E",
        help="an uncertain coefficient a may be a(1 + E·u) (default: %(default)g)",
    )
    parser.add_argument(
        "--set",
        choices=["box", "budget", "ball"],
        help="where each row's u lies (default: box, in which every |u| is at most 1)",
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--budget",
        type=_at_least_zero,
        metavar="G",
        help=f"the box, with each row's |u| summing to at most G (default: {BUDGET:g})",
    )
    size.add_argument(
        "--radius",
        type=_at_least_zero,
        metavar="R",
        help=f"the radius of the ball (default: {RADIUS:g})",
    )
    parser.add_argument(
        "--all-coefficients",
        action="store_true",
        help="doubt all of the inequalities' coefficients, even simple fractions such as 1 or 0.25",
    )
    parser.add_argument("--relax", action="store_true", help="treat integer variables as real")
    parser.add_argument("--encoding", metavar="NAME", help="of the file's names, if not utf-8")
    parser.add_argument(
        "--output", metavar="FILE", help="write each variable's robust and nominal value as CSV"
    )
    _add_limits(parser, 1e-6, "the gap to reach, as a share of the value")
    _add_output(parser)


def _add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--report", metavar="FILE.html", help="write the answer and its figures as one web page"
    )


def _add_limits(parser: argparse.ArgumentParser, tol: float, meaning: str) -> None:
    parser.add_argument(
        "--tol", type=_at_least_zero, default=tol, help=f"{meaning} (default: %(default)g)"
    )
    parser.add_argument(
        "--time-limit",
        type=_at_least_zero,
        metavar="SECONDS",
        help="stop then, with the best interval so far",
    )


def _add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    _add_report(parser)
    curves = parser.add_mutually_exclusive_group()
    curves.add_argument(
        "--log-dir", metavar="DIR", help="where the curves go (default: a new folder in runs/)"
    )
    curves.add_argument("--no-log", action="store_true", help="write no curves")


def _add_text_format(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("reading the file (needed only where it is ambiguous)")
    group.add_argument("--encoding", metavar="NAME", help="such as utf-8 or cp1251")
    group.add_argument("--delimiter", metavar="CHAR", help="one character, tab or space")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument(
        "--skip-rows", type=int, default=0, metavar="N", help="lines above the table"
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    return group


def _add_series_format(parser: argparse.ArgumentParser, columns: str) -> None:
    group = _add_text_format(parser)
    for flag, meaning in (
        ("--columns", columns),
        ("--date-column", "the column or columns that give the time, or none"),
        ("--series-column", "the column or columns that say which series a row belongs to"),
    ):
        group.add_argument(flag, type=_names, action="extend", metavar="NAME,...", help=meaning)
    group.add_argument(
        "--date-order",
        choices=["dmy", "mdy"],
        help="whether 01/02 starts with the day or the month",
    )
    group.add_argument("--missing", metavar="MARK", help="a further mark for a missing value")


def _add_prices(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="PRICES", help="a table of prices, or a file for each asset"
    )
    cells = parser.add_mutually_exclusive_group()
    for flag, meaning in (
        ("--relatives", "each price over the one before"),
        ("--returns", "returns, in which 0.01 is 1%%"),
        ("--percent-returns", "returns in percent, with -99.99 for a missing one"),
        ("--log-returns", "logarithms of each price over the one before"),
    ):
        cells.add_argument(flag, action="store_true", help=f"the cells are {meaning}")
    _add_series_format(parser, "the assets to keep, or the field to take as the price")


def _at_least_zero(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"needs a number of at least 0, not {text!r}")
    return value


def _names(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes, as in CSV."""
    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()
    ]


def _step(text: str) -> float | None:
    return None if text == "auto" else _at_least_zero(text)
