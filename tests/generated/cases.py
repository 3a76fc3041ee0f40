"""The calls that are made on a problem, and what comes of each."""

import traceback
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tests.generated import checks
from tests.generated.problems import draw

VERDICTS = ["solved", "unsolved", "refused", "void", "fault"]
#: Words of the errors with which the manual lets a convex function be refused.
LIMITS = ["levels off", "the rules of composition do not show it convex"]


class Call(NamedTuple):
    name: str
    expression: str
    check: Callable


class Outcome(NamedTuple):
    """Of one call.

    Attributes:
        verdict: One of `VERDICTS`. A call is "refused" only if it may be, and "void" if a check
            failed but brute force shows that the chosen answer is itself wrong.
        kind: The kind of fault.
        source: For a fault, a program that replays it.
    """

    call: str
    verdict: str
    kind: str = ""
    detail: str = ""
    source: str = ""


def outcomes(seed, focus=()):
    """Draw the problem of a seed, and make a few calls on it, up to the first failed check."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case = Case(draw(seed, focus))
        for call in case.calls:
            found.append(case.outcome(call))
            if found[-1].verdict in ("fault", "void"):
                break
    return found


class Case:
    """A problem, and the calls to make on it. Each leaves its answer in the name `result`."""

    def __init__(self, problem):
        self.problem, self.script = problem, problem.script
        self._through_worst, self._latest = [], []
        self.calls = list(self._saddle() if problem.kind == "saddle" else self._robust())

    def outcome(self, call):
        earlier = self._latest if "warm_start=result" in call.expression else []
        statements = [*earlier, f"result = {call.expression}"]
        try:
            result = eval(call.expression, self.script.user)
        except Exception as error:
            fault = self._fault_in(error, call)
            if not fault:
                return Outcome(call.name, "refused")
        else:
            self.script.user["result"], self._latest = result, statements
            try:
                call.check(result)
            except checks.Fault as failed:
                fault = failed.args
            else:
                solved = getattr(result, "solved", True) or result.status == "unbounded"
                return Outcome(call.name, "solved" if solved else "unsolved")
        if fault[0] != "crash" and self.problem.convex and not checks.confirmed(self.problem):
            return Outcome(call.name, "void")
        source = self.script.source([*statements, "print(result)"])
        return Outcome(call.name, "fault", fault[0], str(fault[1]), source)

    def _fault_in(self, error, call):
        """The kind of fault that an error is, and its text. None if the call may be refused."""
        place = traceback.extract_tb(error.__traceback__)[-1]
        detail = f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})"
        ours = "torch_oco" in place.filename
        if not (ours and isinstance(error, ValueError | TypeError) and "raise " in place.line):
            # Outside its set, a user's function may raise.
            return None if "outside" in call.name and not ours else ("crash", detail)
        reasons = LIMITS + ["affine in u" for term, _ in self._through_worst if not term.affine]
        excused = "outside" in call.name or any(reason in detail for reason in reasons)
        return None if excused or not self.problem.convex else ("wrong refusal", detail)

    def _start(self, variable, z):
        """The point as it is, a hair beside it, in float32 or as a list."""
        script = self.script
        if script.chance(0.2, "near tie"):
            z = z + script.among([0, 0, 1], len(z)) * 2.0**-52 * z.abs()
        return variable.point_text(z, script.choice(["f64", "f64", "f64", "f32", ""]))

    def _solves(self):
        """The start, the method and the limits of each solve.

        The players get few rounds, since a false claim tends to come early or not at all. Where
        rounds are cheap there are more solves, and longer ones.
        """
        problem, script = self.problem, self.script
        if any(term.conditions for term in problem.terms):
            plans = [("players", [1, 1, 2]), ("auto", [1, 3, 10, 20])]
        elif problem.constraints or problem.objective.u:
            plans = [("players", [1, 3, 3, 10, 20]), ("auto", [10, 12, 12, 20, 20, 100])]
        else:
            plans = [
                ("players", [1, 3]),
                ("auto", [40, 300]),
                ("players", [10, 30]),
                ("auto", [12]),
            ]
        for start, (method, rounds) in zip(problem.starts, plans, strict=False):
            tol, most = script.choice([1e-6, 1e-6, 1e-3]), script.choice(rounds)
            yield self._start(problem.x, start), method, tol, most

    def _saddle(self):
        problem, y = self.problem, self.problem.objective.u
        phi = self.script.let("phi", problem.objective.function_text(scalar=True))
        sets = f"{problem.x.set_text()}, {y.set_text()}"
        for x0, method, tol, most in self._solves():
            y0 = self._start(y, self.script.choice([problem.objective.worst[0], y.origin]))
            options = f"{tol}, method={method!r}, max_rounds={most}"
            yield Call(
                f"solve_saddle, {method}",
                f"oco.solve_saddle({phi}, {x0}, {y0}, {sets}, {options})",
                partial(checks.check_optimum, problem, 1, tol),
            )

    def _term(self, term, sign=1, scalar=False):
        """A term as a plain function, as an `Uncertain`, or through `worst`."""
        minus = "-" * (sign < 0)
        if not term.u:
            return self.script.let("term", term.function_text(minus, scalar))
        name = self.script.let("term", term.uncertain_text(minus, scalar))
        if not self.script.chance(0.2 if term.affine else 0.04, "worst"):
            return name
        text = f"{name}.worst({{}}{', maximize=True' * (sign < 0)})"
        self._through_worst.append((term, minus + text))
        return f"lambda x: {text.format('x')}"

    def _robust(self):
        problem, script, x = self.problem, self.script, self.problem.x
        sense, sign = script.choice([("minimize", 1), ("minimize", 1), ("maximize", -1)])
        objective = self._term(problem.objective, sign, scalar=True)
        rows = ", ".join(self._term(term) for term in problem.constraints)
        equality = f"lambda x: {problem.equality}({x.flat_text('x')})" if problem.equality else ""
        parts = f"{x.set_text()}, {objective}, [{rows}], [{equality}]"
        stated = script.let("problem", f"lambda x0: oco.RobustProblem(x0, {parts})")
        script.user["result"] = None

        solves = list(self._solves())
        for x0, method, tol, most in solves:
            options = f"{tol}, method={method!r}, max_rounds={most}"
            if script.chance(0.25, "warm"):
                warm = script.choice([self._start(x, script.choice(problem.starts)), "result"])
                options += f", warm_start={warm}"
            yield Call(
                f"{sense}, {method}",
                f"{stated}({x0}).{sense}({options})",
                partial(checks.check_optimum, problem, sign, tol),
            )
        if problem.constraints and script.chance(1 if problem.kind == "tight" else 0.3):
            x0, method, _, most = script.choice(solves)
            eps = script.choice([1e-2, 1e-5]) * min(term.scale for term in problem.constraints)
            yield Call(
                f"check_feasibility, {method}",
                f"{stated}({x0}).check_feasibility({eps}, method={method!r}, max_rounds={most})",
                partial(checks.check_feasibility, problem, eps),
            )
        if problem.convex and any(term.u for term in problem.terms):
            z = script.choice([problem.best, *problem.starts])
            z = z - script.chance(0.3, "outside") * script.among([0, 1, 2], x.size)
            options = f"maximize={sign < 0}, max_rounds=10"
            if all(term.as_written(z, term.worst).isfinite().all() for term in problem.terms):
                yield Call(
                    "worst_case" + ", outside the set" * (not x.contains(z)),
                    f"{stated}({x0}).worst_case({x.point_text(z)}, {options})",
                    partial(checks.check_audit, problem, sign, z),
                )
        for term, text in self._through_worst:
            # Outside a solver, torch does not mix float32 data with a float64 x.
            if "f32(" not in script.source([text]):
                expression = text.format(x.point_text(problem.best))
                yield Call("worst", expression, partial(checks.check_worst, term))
