"""A result's interval, and what is proved about it, in plain words."""

import math

from torch_oco.cli import _output
from torch_oco.cli._report._page import Page
from torch_oco.proofs import Result, Status

_ENDINGS = {
    Status.OPTIMAL: "the interval is as narrow as was asked",
    Status.LIMIT: "the run stopped before the interval was as narrow as was asked",
}


def interval_facts(result: Result, name: str) -> list[tuple[str, object]]:
    if not math.isfinite(result.value) or result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return [status_fact(result)]
    return [
        (name, _output.estimate(result)),
        ("interval", f"{_output.interval(result.lower, result.upper)}, of width {result.gap:.2g}"),
        status_fact(result),
        ("found by", result.method + f", at round {result.rounds:,}" * (result.rounds > 0)),
    ]


def status_fact(result: Result) -> tuple[str, object]:
    reason = result.message or _ENDINGS.get(result.status)
    return "status", f"{result.status}: {reason}" if reason else result.status


def add_proof(page: Page, result: Result, subject: str, limits: str) -> None:
    """Say what is proved about `subject`, and then `limits`: what that does not cover."""
    page.heading("What is proved")
    page.paragraph(" ".join([*proof(result, subject), limits]))


def proof(result: Result, subject: str) -> list[str]:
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
