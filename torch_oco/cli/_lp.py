"""`torch-oco lp`."""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any

from torch_oco.apps import RobustLP, robust_lp
from torch_oco.cli import _options, _output, _report
from torch_oco.files import read_mps, require_writable, write_csv
from torch_oco.maps import Ball, Box, Budget, MirrorMap
from torch_oco.proofs import Result

EXAMPLES = ["torch-oco lp model.mps --error 0.01 --set budget --budget 3"]

_MOST_ROWS = 10
_BUDGET, _RADIUS = 2.0, 1.0


def register(commands: "_options.Commands") -> None:
    summary = "solve a linear program so that it holds when its coefficients are slightly off"
    parser = _options.add_command(commands, "lp", summary, EXAMPLES[0])
    parser.add_argument("file", metavar="FILE", help="an MPS or LP file, which may be gzipped")
    parser.add_argument(
        "--error",
        type=_options.at_least_zero,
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
        type=_options.at_least_zero,
        metavar="G",
        help=f"the box, with each row's |u| summing to at most G (default: {_BUDGET:g})",
    )
    size.add_argument(
        "--radius",
        type=_options.at_least_zero,
        metavar="R",
        help=f"the radius of the ball (default: {_RADIUS:g})",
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
    _options.add_limits(parser, 1e-6, "the gap to reach, as a share of the value")
    _options.add_output(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    over = _scenarios(arguments)
    if arguments.output is not None:
        require_writable(arguments.output, arguments.file)
    program = read_mps(arguments.file, relax=arguments.relax, encoding=arguments.encoding)
    with _options.logging(arguments, arguments.file) as folder:
        found = robust_lp(
            program,
            arguments.error,
            over,
            all_coefficients=arguments.all_coefficients,
            tol=arguments.tol,
            time_limit=arguments.time_limit,
            log_dir=folder,
            progress=_options.on_terminal(),
        )
    if arguments.output is not None:
        _write(found, arguments.output)
    _report.write(arguments, found, program)
    if arguments.json:
        _output.print_json(_as_json(found, folder))
    else:
        _print(found, arguments.error)
        _output.print_curves(folder)
    return _output.SOLVED if _has_optimum(found.result) else _output.STOPPED


def _scenarios(arguments: argparse.Namespace) -> MirrorMap:
    budget, radius = arguments.budget, arguments.radius
    implied = "budget" if budget is not None else "ball" if radius is not None else None
    kind = arguments.set or implied
    if implied not in (None, kind):
        flag = "--budget" if implied == "budget" else "--radius"
        raise ValueError(f"{flag} belongs to --set {implied}, not --set {kind}; drop one of them")
    if kind == "budget":
        return Budget(_BUDGET if budget is None else budget)
    return Ball(_RADIUS if radius is None else radius) if kind == "ball" else Box(-1, 1)


def _has_point(result: Result) -> bool:
    return result.status not in ("infeasible", "unbounded")


def _has_optimum(result: Result) -> bool:
    return bool(result.solved) and _has_point(result)


def _write(found: RobustLP, path: str) -> None:
    """Write both points, unless the robust one is unsolved: it could be taken for a safe plan."""
    if not _has_optimum(found.result):
        warnings.warn(f"{path} was not written, as there is no robust solution", stacklevel=2)
        return
    nominal = found.nominal.x if _has_optimum(found.nominal) else found.result.x * math.nan
    rows = zip(found.program.columns, found.result.x.tolist(), nominal.tolist(), strict=True)
    write_csv(path, [("variable", "robust", "nominal"), *rows])


def _as_json(found: RobustLP, folder: Path | None) -> dict[str, Any]:
    def by_name(result: Result) -> dict[str, float] | None:
        pairs = zip(found.program.columns, result.x.tolist(), strict=True)
        return dict(pairs) if _has_point(result) else None

    return _output.summary(found.result, folder) | {
        "solved": found.result.solved,
        "method": found.result.method,
        "sense": "maximize" if found.program.maximize else "minimize",
        "nominal_value": found.nominal.value,
        "nominal_status": found.nominal.status,
        "price_of_robustness": found.price,
        "uncertain_coefficients": int(found.uncertain.sum()),
        "relaxed": list(found.program.relaxed),
        "rows_at_risk": [{"row": row, "violation": share} for row, share in found.rows_at_risk()],
        "x": by_name(found.result),
        "nominal_x": by_name(found.nominal),
    }


def _print(found: RobustLP, error: float) -> None:
    program, result, nominal = found.program, found.result, found.nominal
    doubted = int(found.uncertain.sum())
    print(
        f"{'Maximising' if program.maximize else 'Minimising'}. Variables: {len(program.columns)}. "
        f"Rows: {len(program.rows)}. Coefficients: {program.matrix.nnz}, with {doubted} uncertain "
        f"by {100 * error:g}%."
    )
    if program.relaxed:
        print(f"Relaxed: {len(program.relaxed)} integer or semi-continuous variables.")
    if error and not doubted:
        print("No inequality has a coefficient that looks measured; see --all-coefficients.")
    table = [["nominal value", _value(nominal)], ["robust value", _value(result)]]
    if not math.isnan(found.price):
        share = f"  ({100 * found.price / abs(nominal.value):.3g}%)" if nominal.value else ""
        table.append(["price of robustness", f"{found.price:.6g}{share}"])
    if _has_point(result):
        unproved = [end for end in ("lower", "upper") if end not in result.proved]
        remark = f"  (not proved: {' and '.join(unproved)})" if unproved else ""
        table.append(["robust interval", _output.interval(result.lower, result.upper) + remark])
    table.append(["status", f"{result.status}" + (f": {result.message}" if result.message else "")])
    print()
    _output.print_table(table)
    if at_risk := found.rows_at_risk():
        print("\nRows that the nominal solution can violate, as a share of max(1, |limit|)")
        rows = [[f"  {name}", f"{100 * share:.4g}%"] for name, share in at_risk[:_MOST_ROWS]]
        if len(at_risk) > _MOST_ROWS:
            rows.append([f"  ({len(at_risk) - _MOST_ROWS} more)", ""])
        _output.print_table(rows)
    elif _has_optimum(nominal):
        print("\nThe nominal solution holds every row in the worst case.")


def _value(result: Result) -> str:
    if not _has_point(result):
        return str(result.status)
    return f"{result.value + 0.0:.9g}" + ("" if result.solved else "  (not solved)")
