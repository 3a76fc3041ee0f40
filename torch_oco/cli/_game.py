"""`torch-oco game`."""

import argparse
import heapq
from collections.abc import Mapping
from typing import Any

from torch_oco.cli import _options, _output, _report
from torch_oco.files import LABELS, GameTable, read_game
from torch_oco.games import solve_matrix_game, solve_tree_game
from torch_oco.monitor import NamedLog
from torch_oco.proofs import MatrixGameResult, TreeGameResult

EXAMPLES = ["torch-oco game payoffs.csv --tol 1e-8 --json", "torch-oco game poker.efg"]

_AIMS = ("maximises", "minimises")
_MOST_SETS, _MOST_ACTIONS = 40, 8


def register(commands: "_options.Commands") -> None:
    summary = "solve a two-player zero-sum game, in which the first player (the rows) maximises"
    parser = _options.add_command(commands, "game", summary, EXAMPLES[0])
    kinds = "a table (CSV, text, .xlsx), .npy, or Gambit's .nfg or .efg"
    parser.add_argument("file", metavar="FILE", help=kinds)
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
    options: dict[str, Any] = {"time_limit": arguments.time_limit}
    options |= {"progress": _options.on_terminal(), "checkpoint": arguments.checkpoint}
    result: MatrixGameResult | TreeGameResult
    with _options.logging(arguments, arguments.file) as folder:
        if isinstance(game, GameTable):
            log_dir = NamedLog(folder, row=game.rows, column=game.columns)
            result = solve_matrix_game(game.payoffs, arguments.tol, log_dir=log_dir, **options)
            answer: dict[str, Any] = {
                "row": dict(zip(game.rows, result.row.tolist(), strict=True)),
                "column": dict(zip(game.columns, result.column.tolist(), strict=True)),
            }
        else:
            result = solve_tree_game(game, arguments.tol, log_dir=folder, **options)
            answer = _tree_answer(result)
    _report.write(arguments, result, game)
    if arguments.json:
        _output.print_json(_output.summary(result, folder) | answer)
        return _output.exit_status(result)
    _output.print_summary(result)
    if isinstance(result, TreeGameResult):
        _print_tree(result)
    else:
        for side, aim in zip(answer, _AIMS, strict=True):
            title = f"{side.title()} player ({aim}; {len(answer[side])} strategies)"
            _output.print_shares(title, answer[side])
    _output.print_curves(folder)
    return _output.exit_status(result)


def _tree_answer(result: TreeGameResult) -> dict[str, Any]:
    sides = zip(result.players, result.strategies, result.reach, strict=True)
    players = [{"name": name, "strategy": own, "reach": reach} for name, own, reach in sides]
    return {"exploitability": result.exploitability, "players": players}


def _print_tree(result: TreeGameResult) -> None:
    """Each player's information sets, or of many, those that play reaches most often."""
    sides = zip(result.players, _AIMS, result.strategies, result.reach, strict=True)
    for name, aim, strategy, reach in sides:
        count = f"{len(strategy):,} information set{'s' * (len(strategy) != 1)}"
        print(f"\n{_output.printable(name)} ({aim}; {count})")
        shown = set(heapq.nlargest(_MOST_SETS, reach, key=reach.__getitem__))
        rows = [
            [f"  {label}", f"{reach[label]:.6f}", _mix(actions)]
            for label, actions in strategy.items()
            if label in shown
        ]
        if rest := len(strategy) - len(shown):
            rows.append([f"  ({rest:,} more)", "", "--json lists all"])
        if rows:
            _output.print_table([["  at", "reached", "plays"], *rows])


def _mix(actions: Mapping[str, float]) -> str:
    used = sorted((item for item in actions.items() if item[1] >= 5e-7), key=lambda item: -item[1])
    shown = [f"{action} {share:.6f}" for action, share in used[:_MOST_ACTIONS]]
    return ", ".join(shown + [f"({len(used) - len(shown)} more)"] * (len(used) > len(shown)))
