"""`--report FILE.html`: one page, with nothing to fetch, that a user can send on."""

import argparse
import datetime
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_oco._game_tree import GameTree
from torch_oco._version import __version__
from torch_oco.apps import Combination, JointPortfolio, OnlinePortfolio, RobustLP, RobustPortfolio
from torch_oco.cli import _output
from torch_oco.cli._page import Page
from torch_oco.files import GameTable, LinearProgram, SeriesTable
from torch_oco.proofs import MatrixGameResult, Result, Status, TreeGameResult

# These say where things go, and have no bearing on the answer.
_UNSHOWN = {
    "help",
    "files",
    "holdings",
    "output",
    "checkpoint",
    "report",
    "json",
    "log_dir",
    "no_log",
}
_ENDINGS = {
    Status.OPTIMAL: "the interval is as narrow as was asked",
    Status.LIMIT: "the run stopped before the interval was as narrow as was asked",
}
_Facts = Iterator[tuple[str, object]]

_MOST_NAMES = 12


def report_page(
    arguments: argparse.Namespace, files: list[Path], found: object, read: object, notes: list[str]
) -> str:
    """The page's HTML.

    Args:
        arguments: The command's arguments.
        files: Those that it read.
        found: What the solver or app returned, or a list of (title, result).
        read: What the reader returned: the table, game or program.
        notes: The warnings that the user was given.
    """
    parser = arguments.parser
    names = ", ".join(path.name for path in files[:3]) + ", ..." * (len(files) > 3)
    page = Page(f"{parser.prog}: {names}" if files else parser.prog)
    _add_answer(found, page, read)

    page.heading("What was read, and how")
    described = ", ".join(map(_described, files)) or "none: the examples are built in"
    page.facts([("files" if len(files) > 1 else "file", described), *_outline(read)])
    # The page may be sent on, so it names files without their folders.
    told = " ".join(notes)
    notes = [note for note in getattr(read, "notes", ()) if note not in told] + notes
    for path in files:
        notes = [note.replace(str(path), path.name) for note in notes]
    page.items(dict.fromkeys(notes))
    if settings := list(_settings(parser, arguments)):
        page.heading("Settings")
        page.facts(settings)
    return page.html(f"Written by torch-oco {__version__} on {datetime.date.today()}.")


def _described(path: Path) -> str:
    return f"{path.name} ({path.stat().st_size:,} bytes)" if path.is_file() else path.name


def _settings(
    parser: argparse.ArgumentParser, arguments: argparse.Namespace
) -> Iterator[tuple[str, object]]:
    for action in parser._actions:
        value = getattr(arguments, action.dest, None)
        if action.dest in _UNSHOWN or (value == action.default and not value):
            continue
        name = action.option_strings[-1] if action.option_strings else action.dest
        yield name, _spelled(value) + " (the default)" * (value == action.default)


def _spelled(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(str, value))
    return "auto" if value is None else str(value)


@functools.singledispatch
def _add_answer(found: object, page: Page, read: Any) -> None:
    raise TypeError(f"there is no report for a {type(found).__name__}")


@_add_answer.register(list)
def _examples(found: list[tuple[str, Result]], page: Page, read: object) -> None:
    for title, result in found:
        page.heading(title)
        page.facts(_interval_facts(result, "value"))
        page.paragraph(" ".join(_proof(result, "the problem's value")))
        page.figure(result.plot())


@_add_answer.register
def _matrix_game(result: MatrixGameResult, page: Page, game: Any) -> None:
    page.facts(_interval_facts(result, "value of the game"))
    _add_proof(
        page,
        result,
        "the game's value, which is what the row player earns on average when both play best",
        "The row player's strategy below earns at least the lower end against any reply, and the "
        "column player's pays at most the upper end.",
    )
    page.figure(result.plot(rows=game.rows, columns=game.columns))
    for player, names, shares in (
        ("row", game.rows, result.row),
        ("column", game.columns, result.column),
    ):
        _add_shares(page, f"The {player} player's strategy", "choice", names, {"share": shares})


@_add_answer.register
def _tree_game(result: TreeGameResult, page: Page, read: object) -> None:
    first, second = result.players
    page.facts(_interval_facts(result, "value of the game"))
    _add_proof(
        page,
        result,
        f"the game's value, which is what {first} earns on average when both play best",
        f"The strategy of {first} earns at least the lower end against any reply, and that of "
        f"{second} holds it to at most the upper end.",
    )
    page.figure(result.plot())
    for player, strategy, reach in zip(
        result.players, result.strategies, result.reach, strict=True
    ):
        page.heading(f"The strategy of {player}")
        rows = [
            [str(place), f"{reach[place]:.2%}", _mix(strategy[place])]
            for place in sorted(strategy, key=reach.__getitem__, reverse=True)
        ]
        page.table(["what the player knows", "share of plays", "what to do"], rows)


def _mix(shares: Mapping[Any, float]) -> str:
    return ", ".join(f"{name} {p:.4f}" for name, p in shares.items() if p >= 5e-5)


@_add_answer.register
def _online_portfolio(found: OnlinePortfolio, page: Page, read: object) -> None:
    best = found.best_constant
    within = _output.interval(*best.interval(math.exp))
    page.facts(
        [
            ("wealth from 1, online", f"{found.wealth:.7g}"),
            ("best constant mix", f"{found.best_constant_wealth:.10g}, in the interval {within}"),
            ("best single asset", f"{found.best_stock_wealth:.7g}"),
            ("buy and hold", f"{found.buy_and_hold_wealth:.7g}"),
            ("regret", f"{found.regret:.6g} in log wealth, against the best constant mix"),
            _status_fact(best),
        ]
    )
    _add_proof(
        page,
        best,
        "the most wealth that rebalancing to one fixed mix could have made, chosen in hindsight",
        "The online weights for each period were chosen before it began. Only they pay any "
        "trading cost. Nothing is proved about future prices.",
    )
    page.figure(found.plot())
    columns = {"next period": found.next_weights, "best constant mix": best.x}
    _add_shares(page, "Weights", "asset", found.names, columns)


def rmse_interval(found: Combination) -> tuple[float, float]:
    """The interval for the best fixed mix's root mean squared error."""
    lower, upper = found.best_fixed.interval(lambda square: math.sqrt(max(square, 0.0)))
    return max(lower, 0.0), upper


@_add_answer.register
def _combination(found: Combination, page: Page, read: object) -> None:
    best = found.best_fixed
    within = _output.interval(*rmse_interval(found))
    page.facts(
        [
            ("root mean squared error, online mix", f"{found.rmse:.6g}"),
            ("best fixed mix", f"{found.best_fixed_rmse:.10g}, in the interval {within}"),
            _status_fact(best),
        ]
    )
    _add_proof(
        page,
        best,
        "the least error that one fixed mix of the forecasters could have had, chosen in hindsight",
        "The online mix made each forecast before it saw that row's target. Nothing is proved "
        "about future errors.",
    )
    page.figure(found.plot())
    page.heading("The forecasters")
    # Where there are several series, each has its own weights.
    weights = [] if found.series else [found.next_weights, best.x.tolist()]
    rows = [
        [found.names[i], f"{found.forecaster_rmse[i]:.6g}", *(f"{w[i]:.6f}" for w in weights)]
        for i in np.argsort(found.forecaster_rmse, kind="stable")
    ]
    header = ["forecaster", "own error", "weight for the next row", "best fixed mix"]
    page.table(header[: 2 + len(weights)], rows)
    if found.series:
        page.heading("The series")
        rows = [
            [name, f"{error:.6g}", _mix(dict(zip(found.names, own, strict=True)))]
            for (name, error), own in zip(
                found.series_rmse.items(), found.next_weights, strict=True
            )
        ]
        page.table(["series", "the mix's error", "weights for its next row"], rows)
    if len(pending := np.flatnonzero(np.isnan(found.targets) & ~np.isnan(found.forecasts))):
        page.heading("Forecasts for rows with no target")
        rows = [
            [", ".join([*found.series[t : t + 1], found.times[t]]), f"{found.forecasts[t]:.8g}"]
            for t in pending
        ]
        page.table(["row", "forecast"], rows)


@_add_answer.register
def _robust_portfolio(found: RobustPortfolio, page: Page, read: object) -> None:
    nominal = f"{found.nominal_value:.6g}, and gets {found.nominal_worst_value:.6g} at worst"
    page.facts(
        [
            *_interval_facts(found.result, "worst-case utility a period"),
            ("the nominal portfolio promises", nominal),
            ("estimated from", f"{found.periods:,} periods"),
        ]
    )
    _add_proof(
        page,
        found.result,
        "the best utility (mean return less the variance's penalty) that any weights can be sure "
        f"of, if the true means lie within {found.radius:.4g} standard errors (jointly) of the "
        "sample's",
        "The nominal portfolio takes the sample means as exact. Both take the sample covariance "
        "as exact, and nothing is proved about future prices.",
    )
    page.figure(found.plot())
    columns = {
        "weight": found.weights,
        "nominal weight": found.nominal_weights,
        "mean return": found.mean_returns,
        "worst-case return": found.worst_returns,
    }
    _add_shares(page, "Weights", "asset", found.names, columns, shares=2)


@_add_answer.register
def _joint_portfolio(found: JointPortfolio, page: Page, read: object) -> None:
    page.facts(
        [
            *_interval_facts(found.result, "variance + cost"),
            ("yearly variance", f"{found.variance:.6g}"),
            ("turnover", f"{found.turnover:.4g}"),
        ]
    )
    _add_proof(
        page,
        found.result,
        "the least variance plus trading cost, under the covariance that best fits these prices",
        f"The computed covariance is within {found.result.estimate_error:.1e} of that one. "
        "Nothing is proved about future prices.",
    )
    page.figure(found.plot())
    columns = {"weight": found.weights, "held before": found.holdings}
    _add_shares(page, "Weights", "asset", found.names, columns)


@_add_answer.register
def _robust_lp(found: RobustLP, page: Page, read: object) -> None:
    result, nominal, program = found.result, found.nominal, found.program
    points = {"robust": result, "nominal": nominal}
    solved = {k: r.x.tolist() for k, r in points.items() if r.solved and math.isfinite(r.value)}
    facts = _interval_facts(result, "robust value")
    plain = _output.estimate(nominal) if "nominal" in solved else nominal.status
    facts.append(("nominal value", plain))
    if not math.isnan(found.price):
        share = f" ({100 * found.price / abs(nominal.value):.3g}%)" if nominal.value else ""
        facts.append(("price of robustness", f"{found.price:.6g}{share}"))
    doubted = f"{int(found.uncertain.sum()):,}, in {int(found.uncertain.count_nonzero()):,} rows"
    page.facts([*facts, ("uncertain coefficients", doubted)])
    limits = "The nominal solution takes every coefficient as exact."
    if "robust" in solved and result.violation > 0:
        limits += f" The robust one may miss a row by about {result.violation:.2g}, and no more."
    subject = "the best value among solutions that meet every row whatever the errors are"
    _add_proof(page, result, subject, limits)
    page.figure(found.plot())
    if "nominal" in solved:
        page.heading("The rows most at risk")
        if at_risk := found.rows_at_risk():
            page.paragraph(
                "How far the nominal solution can violate each, as a share of its limit."
            )
            page.table(["row", "violation"], [[row, f"{100 * v:.4g}%"] for row, v in at_risk])
        else:
            page.paragraph("The nominal solution holds every row in the worst case.")
    if solved:
        page.heading("The variables")
        rows = zip(program.columns, *solved.values(), strict=True)
        page.table(["name", *solved], [[n, *(f"{v + 0.0:.8g}" for v in x)] for n, *x in rows])


def _add_shares(
    page: Page,
    title: str,
    kind: str,
    names: Sequence[str],
    columns: Mapping[str, Any],
    shares: int | None = None,
) -> None:
    """A row for each name with some weight in the first `shares` columns, the heaviest first."""
    table = np.array([column.tolist() for column in columns.values()]).T
    held = np.flatnonzero(table[:, :shares].max(1) >= _output.LEAST_SHARE)
    order = held[np.argsort(-table[held, 0], kind="stable")]
    page.heading(title)
    page.table([kind, *columns], [[names[i], *(f"{v:.6f}" for v in table[i])] for i in order])
    if idle := len(names) - len(held):
        page.paragraph(f"The other {idle:,} have no weight." if idle > 1 else "One more has none.")


def _interval_facts(result: Result, name: str) -> list[tuple[str, object]]:
    if not math.isfinite(result.value) or result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return [_status_fact(result)]
    return [
        (name, _output.estimate(result)),
        ("interval", f"{_output.interval(result.lower, result.upper)}, of width {result.gap:.2g}"),
        _status_fact(result),
        ("found by", result.method + f", at round {result.rounds:,}" * (result.rounds > 0)),
    ]


def _status_fact(result: Result) -> tuple[str, object]:
    reason = result.message or _ENDINGS.get(result.status)
    return "status", f"{result.status}: {reason}" if reason else result.status


def _add_proof(page: Page, result: Result, subject: str, limits: str) -> None:
    """Say what is proved about `subject`, and then `limits`: what that does not cover."""
    page.heading("What is proved")
    page.paragraph(" ".join([*_proof(result, subject), limits]))


def _proof(result: Result, subject: str) -> list[str]:
    if result.status == Status.INFEASIBLE:
        said = ["No decision meets all the constraints."]
    elif result.status == Status.UNBOUNDED:
        return ["There is no best decision: feasible ones were found that improve without limit."]
    elif len(result.proved) == 2:
        said = [f"The interval holds {subject}, with rounding errors allowed for."]
    elif result.proved:
        (end,) = result.proved
        said = [f"Only the interval's {end} end is a proven bound on {subject}."]
        if math.isfinite(result.gap):
            said.append("The other end is an estimate.")
    else:
        return [f"Neither end of the interval is a proven bound on {subject}."]
    if result.convexity == "probed":
        said.append("That assumes the problem is convex, which was tested and not proved.")
    return said


@functools.singledispatch
def _outline(read: object) -> _Facts:
    yield from ()


@_outline.register
def _series(table: SeriesTable) -> _Facts:
    yield "rows", f"{len(table.times):,}, from {table.times[0]} to {table.times[-1]}"
    yield "columns", _listed(table.names)
    yield "empty cells", f"{int(np.isnan(table.values).sum()):,}"


@_outline.register
def _game(game: GameTable) -> _Facts:
    yield "row strategies", _listed(game.rows)
    yield "column strategies", _listed(game.columns)
    yield "payoffs to the row player", f"from {game.payoffs.min():.6g} to {game.payoffs.max():.6g}"


@_outline.register
def _tree(tree: GameTree) -> _Facts:
    yield "game", tree.title
    yield "nodes", f"{tree.nodes:,}, with at most {tree.depth:,} moves in a play"
    for player in tree.players:
        yield f"situations in which {player.name} decides", f"{len(player.information_sets):,}"


@_outline.register
def _program(program: LinearProgram) -> _Facts:
    yield "objective", "maximised" if program.maximize else "minimised"
    yield "variables", _listed(program.columns)
    yield "rows", _listed(program.rows)
    yield "equalities", f"{int((program.row_low == program.row_high).sum()):,}"
    yield "coefficients", f"{program.matrix.nnz:,}"
    if program.relaxed:
        yield "integer variables taken as real", _listed(program.relaxed)


def _listed(names: Sequence[str]) -> str:
    return f"{len(names):,}: {', '.join(names[:_MOST_NAMES])}" + ", ..." * (
        len(names) > _MOST_NAMES
    )
