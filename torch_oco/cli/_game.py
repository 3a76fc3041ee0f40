"""`torch-oco game`."""

import argparse

from torch_oco.cli import _options, _output
from torch_oco.files import LABELS, read_game
from torch_oco.games import solve_matrix_game

EXAMPLES = ["torch-oco game payoffs.csv --tol 1e-8 --json"]


def register(commands: "_options.Commands") -> None:
    summary = "solve a two-player zero-sum game, in which the rows maximise"
    parser = _options.add_command(commands, "game", summary, EXAMPLES[0])
    parser.add_argument("file", metavar="FILE", help="a table (CSV, text, .xlsx), .npy or .nfg")
    _options.add_limits(parser, 1e-8, "the gap to reach, as a share of the payoffs' range")
    parser.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="resume from this file, and save to it as the solve goes",
    )
    _options.add_output(parser)
    reading = _options.add_file_format(parser)
    reading.add_argument("--labels", choices=LABELS, help="which strategies the table names")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    form = _options.file_format(arguments)
    game = read_game(arguments.file, labels=arguments.labels, file_format=form)
    with _options.logging(arguments, arguments.file) as folder:
        result = solve_matrix_game(
            game.payoffs,
            arguments.tol,
            time_limit=arguments.time_limit,
            log_dir=folder,
            progress=_options.on_terminal(),
            checkpoint=arguments.checkpoint,
        )
    row = dict(zip(game.rows, result.row.tolist(), strict=True))
    column = dict(zip(game.columns, result.column.tolist(), strict=True))
    if arguments.json:
        _output.print_json(_output.summary(result, folder) | {"row": row, "column": column})
    else:
        _output.print_summary(result)
        _output.print_shares(f"Row player (maximises; {len(row)} strategies)", row)
        _output.print_shares(f"Column player (minimises; {len(column)} strategies)", column)
        _output.print_curves(folder)
    return _output.exit_status(result)
