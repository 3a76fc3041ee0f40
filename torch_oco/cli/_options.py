"""Arguments that several commands share."""

import argparse
import csv
import datetime
import glob
import math
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_oco.cli import _report
from torch_oco.files import LAYOUTS, FileFormat, SeriesTable, read_series, require_writable
from torch_oco.monitor import writable

if TYPE_CHECKING:
    Commands = argparse._SubParsersAction[argparse.ArgumentParser]


def add_command(
    commands: "Commands", name: str, summary: str, example: str
) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        epilog=f"example:\n  {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def at_least_zero(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"needs a number of at least 0, not {text!r}")
    return value


def add_limits(parser: argparse.ArgumentParser, tol: float, meaning: str) -> None:
    parser.add_argument(
        "--tol", type=at_least_zero, default=tol, help=f"{meaning} (default: %(default)g)"
    )
    parser.add_argument(
        "--time-limit",
        type=at_least_zero,
        metavar="SECONDS",
        help="stop then, with the best interval so far",
    )


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    _report.add_option(parser)
    curves = parser.add_mutually_exclusive_group()
    curves.add_argument(
        "--log-dir", metavar="DIR", help="where the curves go (default: a new folder in runs/)"
    )
    curves.add_argument("--no-log", action="store_true", help="write no curves")


def add_file_format(parser: argparse.ArgumentParser) -> Any:
    """The flags for reading a game. Returns their group."""
    group = _add_text_format(parser)
    group.add_argument(
        "--layout",
        choices=LAYOUTS,
        help="a table of payoffs, a line for each pair of strategies, or two payoffs in a cell",
    )
    return group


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


def file_format(arguments: argparse.Namespace) -> FileFormat:
    names = FileFormat.__dataclass_fields__
    return FileFormat(**{name: value for name, value in vars(arguments).items() if name in names})


def add_series_format(parser: argparse.ArgumentParser, columns: str) -> None:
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


def _names(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes, as in CSV."""
    return [
        name.strip() for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()
    ]


def add_prices(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="PRICES", help="a table of prices, or a file for each asset"
    )
    cells = parser.add_mutually_exclusive_group()
    for flag, meaning in (
        ("--relatives", "each price over the one before"),
        ("--returns", "returns, in which 0.01 is 1%%"),
        ("--percent-returns", "returns in percent, with -99.99 for a missing one"),
    ):
        cells.add_argument(flag, action="store_true", help=f"the cells are {meaning}")
    add_series_format(parser, "the assets to keep, or the field to take as the price")


def kind_of_prices(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("relatives", "returns", "percent_returns")}


def series(arguments: argparse.Namespace) -> SeriesTable:
    """The table, read only once it is known that any output can be written."""
    # Windows leaves a pattern such as *.csv for the program to expand.
    paths = [
        path
        for name in arguments.files
        for path in ([name] if Path(name).exists() else sorted(glob.glob(name)) or [name])
    ]
    for path in paths if getattr(arguments, "output", None) is not None else ():
        require_writable(arguments.output, path)
    arguments.files = paths
    return read_series(
        paths,
        file_format=file_format(arguments),
        columns=arguments.columns,
        date_column=arguments.date_column,
        series_column=arguments.series_column,
        target=getattr(arguments, "target", None),
    )


@contextmanager
def logging(arguments: argparse.Namespace, subject: str) -> Iterator[Path | None]:
    """The log folder. Folders made for it are removed again if the work fails before using them."""
    wanted = Path(arguments.log_dir or "runs").expanduser()
    new = [path for path in (wanted, *wanted.parents) if not path.exists()]
    folder = _log_folder(arguments, subject)
    try:
        yield folder
    except BaseException:
        for path in [folder] * (arguments.log_dir is None) + list(new):
            with suppress(OSError):
                if path:
                    path.rmdir()
        raise


def _log_folder(arguments: argparse.Namespace, subject: str) -> Path | None:
    """The folder asked for, or a new one in runs/ named after `subject` and the time."""
    if arguments.no_log:
        return None
    if arguments.log_dir is not None:
        return writable(arguments.log_dir)
    name = re.sub(r"[^\w-]+", "_", Path(subject).name.split(".")[0])[:60] or "run"
    try:
        return writable(Path("runs") / f"{name}-{datetime.datetime.now():%Y%m%d-%H%M%S}")
    except OSError as error:
        warnings.warn(f"{error} with --log-dir. Going on without curves", stacklevel=2)
        return None


def on_terminal() -> bool:
    return sys.stderr.isatty()
