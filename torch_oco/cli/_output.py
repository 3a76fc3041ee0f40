"""Results as text for people and as JSON for programs."""

import decimal
import json
import math
import os
import re
import shlex
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_oco.proofs import Result

SOLVED, BAD_INPUT, STOPPED = 0, 2, 3

_DIGITS = 10
_MOST_SHARES = 40
LEAST_SHARE = 5e-7


def exit_status(result: "Result") -> int:
    return SOLVED if result.status == "optimal" else STOPPED


def tell(kind: str, message: object) -> None:
    print(f"torch-oco: {kind}: {printable(str(message))}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a label cannot drive the terminal."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c
        for c in text
    )


def interval(lower: float, upper: float, digits: int = _DIGITS) -> str:
    """The interval rounded outward, so that what is printed is still a proof."""
    ends = []
    for end, rounding in ((lower, decimal.ROUND_FLOOR), (upper, decimal.ROUND_CEILING)):
        context = decimal.Context(prec=digits, rounding=rounding)
        ends.append(f"{float(context.create_decimal(repr(end + 0.0))):.{digits}g}")
    return f"[{ends[0]}, {ends[1]}]"


def estimate(result: "Result") -> str:
    """The value, to as many digits as the interval supports and two more."""
    value = result.value + 0.0
    if 0 < result.gap < math.inf:
        value = round(value, 1 - math.floor(math.log10(result.gap))) + 0.0
    return f"{value:.{_DIGITS}g}"


def ending(result: "Result") -> str:
    return f"{result.status}: {result.message}" if result.message else str(result.status)


def print_summary(result: "Result", label: str = "value") -> None:
    ends = interval(result.lower, result.upper)
    print_table(
        [
            [label, estimate(result)],
            ["interval", f"{ends}  (gap {result.gap:.2g}){_estimates(result)}"],
            ["status", ending(result)],
        ]
    )


def within(result: "Result", lower: float, upper: float) -> str:
    """An interval that follows from `result`'s, and how much of it is a proof."""
    caveat = _estimates(result)
    return f"{'' if caveat else 'proven '}within {interval(lower, upper)}{caveat}"


def _estimates(result: "Result") -> str:
    """What to say of finite ends that are not proofs."""
    ends = [
        e
        for e in ("lower", "upper")
        if math.isfinite(getattr(result, e)) and e not in result.proved
    ]
    if len(ends) == 2:
        return "; both ends are only estimates"
    return f"; the {ends[0]} end is only an estimate" if ends else ""


def print_shortfall(result: "Result", subject: str) -> None:
    """Why the command exits with 3, where the solve is not its main result."""
    if exit_status(result) != SOLVED:
        cause = (
            "it was interrupted"
            if result.message == "interrupted"
            else f"its solver stopped at a gap of {result.gap:.2g} after {result.rounds:,} rounds"
        )
        print(
            f"\nThe interval for {subject} is wider than usual, because {cause}. The online "
            "figures are exact."
        )


def print_shares(title: str, shares: Mapping[str, float]) -> None:
    """The largest of some shares that sum to 1, and one line for the rest."""
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    shown = [item for item in ranked[:_MOST_SHARES] if item[1] >= LEAST_SHARE]
    rows = [[f"  {label}", f"{share:.6f}"] for label, share in shown]
    if rest := ranked[len(shown) :]:
        rows.append([f"  ({len(rest)} more)", f"{sum(share for _, share in rest):.6f}"])
    print(f"\n{title}")
    print_table(rows)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )


def print_curves(folder: Path | None) -> None:
    if folder is None:
        return
    # The environment may not be activated, as under scripts/run, so name its own TensorBoard.
    program = Path(sys.executable).with_name("tensorboard" + ".exe" * (os.name == "nt"))
    if program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    command = str(program) if program.exists() else "tensorboard"
    print(f"\nSee the curves: {printable(shell_line([command, '--logdir', str(folder)]))}")


def shell_line(words: Sequence[str], windows: bool = os.name == "nt") -> str:
    """A command to paste into a POSIX shell, or into both cmd and PowerShell."""
    if not windows:
        return shlex.join(words)
    quoted = [
        word if re.fullmatch(r"[\w.:\\/+-]+", word) else f'"{word.rstrip(chr(92))}"'
        for word in words
    ]
    # PowerShell takes a quoted first word for a string, and cmd knows no other way to quote it.
    return " ".join(
        [PureWindowsPath(words[0]).stem if quoted[0] != words[0] else words[0], *quoted[1:]]
    )


def fields(source: object, keys: str) -> dict[str, Any]:
    return {key: getattr(source, key) for key in keys.split()}


def by_name(names: Sequence[str], values: Any) -> dict[str, Any]:
    return dict(zip(names, values.tolist(), strict=True))


def print_json(report: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is null. "format" numbers the layout."""
    print(json.dumps(_finite({"format": 1, **report}), allow_nan=False, indent=2))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
