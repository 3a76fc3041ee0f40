"""What solvers and audits return, and how a result loses an end that a second look doubts."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

from torch import Tensor

from torch_oco._pickles import Versioned
from torch_oco.proofs._margins import image
from torch_oco.proofs._status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Convexity = Literal["proved", "probed"]
#: Rows of (round, value, lower, upper).
History = tuple[tuple[int, float, float, float], ...]


@functools.singledispatch
def draw(result: object, **options: Any) -> "Figure":
    """The figure for a result. Whoever can draw a kind of result registers it here."""
    raise TypeError(f"there is no figure for a {type(result).__name__}")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Versioned):
    """A pair of points and an interval that provably holds the problem's value.

    Attributes:
        x: The minimiser's point, against which no reply earns more than `upper`.
        y: The maximiser's point, against which no reply pays less than `lower`.
        value: An estimate of the value, within the interval.
        lower: The lower bound.
        upper: The upper bound.
        gap: `upper - lower`.
        rounds: The number of rounds played.
        status: How the run ended.
        message: Why it ended so, and what to try if that is not what you wanted.
        proved: Which of "lower" and "upper" are proofs. Any other end is infinite or an estimate.
        convexity: What the proofs rest on. "proved" if the way in which the functions are built
            shows them convex and concave as they must be; "probed" if tests only failed to
            contradict that; None if no proof was sought, or a second look withdrew it.
        method: What found the point.
        history: Rows of (round, value, lower, upper), thinned, as the run went.
        solved: Whether the question is answered as accurately as was asked, even if an end of
            the interval is unproved.
        active_bounds: In the form of `x`: -1 where an entry is as low as its set allows, 1 where
            it is as high, and 0 elsewhere. None from a solver that does not say.
    """

    x: Any
    y: Any
    value: float
    lower: float
    upper: float
    gap: float = field(init=False)
    rounds: int
    status: Status
    message: str = ""
    proved: tuple[str, ...] = ("lower", "upper")
    convexity: Convexity | None = "probed"
    method: str = "players"
    history: History = ()
    solved: Any = False
    active_bounds: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "gap", 0.0 if self.upper == self.lower else self.upper - self.lower
        )
        proved = tuple(end for end in self._informative() if end in self.proved)
        object.__setattr__(self, "proved", proved)
        answered = self.status in (Status.OPTIMAL, Status.FEASIBLE, Status.INFEASIBLE)
        object.__setattr__(self, "solved", answered or bool(self.solved))

    def _restore(self, fields: dict[str, Any], version: int) -> None:
        vars(self).update(fields)
        if "proved" not in fields:
            # Release 0.1 stored no `proved`. Its one estimate was the end that a nearly feasible
            # x gave, which is the end nearer to `value`.
            if fields.get("violation", 0.0) > 0 and "tau" not in fields:
                far = "lower" if self.value - self.lower >= self.upper - self.value else "upper"
                vars(self)["proved"] = (far,)
            self.__post_init__()

    def plot(self, **options: Any) -> "Figure":
        """A Matplotlib figure of the answer, and of how its interval narrowed."""
        return draw(self, **options)

    def interval(self, function: Callable[[float], float]) -> tuple[float, float]:
        """An interval that holds `function` of the value, for an increasing function.

        The ends are rounded outward, as far as the functions of `math` may err.
        """
        return image(function, self.lower, -1.0), image(function, self.upper, 1.0)

    def _informative(self) -> list[str]:
        """The ends that say anything."""
        return ["lower"] * int(self.lower > -math.inf) + ["upper"] * int(self.upper < math.inf)

    def __repr__(self) -> str:
        shown = [f"status={self.status}", f"value={self.value:.10g}"]
        estimates = set(self._informative()) - set(self.proved)
        for end in ("lower", "upper"):
            shown.append(f"{end}={getattr(self, end):.10g}" + " (an estimate)" * (end in estimates))
        shown += [f"gap={self.gap:.2g}", *self._details(), f"rounds={self.rounds}"]
        if self.message:
            shown.append(f"message={self.message!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _details(self) -> list[str]:
        return []


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MatrixGameResult(Result):
    """A `Result` in which the rows maximise: `row` is `y`, and `column` is `x`."""

    convexity: Convexity | None = "proved"

    @property
    def row(self) -> Tensor:
        """The row player's probabilities, which earn at least `lower` against any column."""
        row: Tensor = self.y
        return row

    @property
    def column(self) -> Tensor:
        """The column player's probabilities, which pay at most `upper` to any row."""
        column: Tensor = self.x
        return column


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MatrixGameBatch(MatrixGameResult):
    """The results of a batch of games. Every number and strategy has the batch's dimensions first.

    `status` is `optimal` only if all games are solved. `batch[i]` is the result of game i.

    Attributes:
        solved: For each game, whether its interval is as narrow as was asked.
    """

    value: Any
    lower: Any
    upper: Any
    gap: Any = field(init=False)
    solved: Tensor

    def __post_init__(self) -> None:
        object.__setattr__(self, "gap", self.upper - self.lower)

    def __len__(self) -> int:
        return len(self.solved)

    def __getitem__(self, index: Any) -> MatrixGameResult:
        solved = self.solved[index]
        ends = {name: getattr(self, name)[index] for name in ("value", "lower", "upper")}
        shared: dict[str, Any] = {"x": self.x[index], "y": self.y[index], "rounds": self.rounds}
        shared |= {"proved": self.proved, "convexity": self.convexity, "method": self.method}
        shared["status"] = Status.OPTIMAL if solved.all() else self.status
        shared["message"] = "" if solved.all() else self.message
        if solved.ndim:
            return MatrixGameBatch(**ends, solved=solved, **shared)
        shared |= {name: float(end) for name, end in ends.items()}
        return MatrixGameResult(**shared)

    def __repr__(self) -> str:
        shown = [f"status={self.status}", f"solved={int(self.solved.sum())}/{self.solved.numel()}"]
        if self.solved.numel():
            shown.append(f"widest gap={float(self.gap.max()):.2g}")
        if self.message:
            shown.append(f"message={self.message!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TreeGameResult(Result):
    """A `Result` for the first player, who maximises. `y` is that player's plan, `x` the other's.

    Attributes:
        strategies: For each player, {information set: {action: probability}}. The actions are
            equally likely at a set that the player's own earlier moves rule out.
        reach: For each player, {information set: the probability that play gets there}.
        players: The players' names.
    """

    strategies: tuple[dict[Any, dict[Any, float]], dict[Any, dict[Any, float]]]
    reach: tuple[dict[Any, float], dict[Any, float]]
    players: tuple[str, str]
    convexity: Convexity | None = "proved"

    @property
    def exploitability(self) -> float:
        """A bound on what a best response gains, as the mean over the two players: `gap`/2."""
        return self.gap / 2

    def _details(self) -> list[str]:
        return [f"exploitability={self.exploitability:.2g}"]


_Result = TypeVar("_Result", bound=Result)


@dataclass(frozen=True)
class Looked(Generic[_Result]):
    """A result, and for "lower" or "upper" what the second look found against that end."""

    result: _Result
    doubts: dict[str, str]

    def withdrawn(self, *notes: str) -> _Result:
        """The result without the ends in doubt, which become infinite."""
        if not self.doubts:
            return self.result
        ends: dict[str, Any] = {"lower": self.result.lower, "upper": self.result.upper}
        for end, open_end in (("lower", -math.inf), ("upper", math.inf)):
            # The ends of an infeasible problem are infinite on one side, and fall together.
            ends[end] = open_end if end in self.doubts or math.isinf(ends[end]) else ends[end]
        ends |= {"status": Status.UNCERTIFIED, "message": "; ".join([self._finding(), *notes])}
        return replace(self.result, **ends, solved=False, convexity=None, history=())

    def or_again(self, solve: Callable[[], "Looked[_Result]"]) -> _Result:
        """The result of `solve` in place of this doubted one, or else what is left of this."""
        try:
            again = solve()
        except ValueError as error:
            # What follows the colon is advice on a function that cannot be read, as this one can.
            cause = str(error).partition(": ")[0]
            return self.withdrawn(
                f"solving again on values and gradients alone showed that {cause}"
            )
        if again.doubts:
            return again.withdrawn()
        note = f"{self._finding()}, so this comes from solving again on values and gradients alone"
        return replace(again.result, message="; ".join(filter(None, [again.result.message, note])))

    def _finding(self) -> str:
        ends, reasons = " and the ".join(sorted(self.doubts)), "; ".join(self.doubts.values())
        return f"a second look withdrew the {ends} bound ({reasons})"


@dataclass(frozen=True, eq=False)
class WorstCase:
    """One objective or constraint at a fixed decision.

    Attributes:
        scenario: The worst u found, or None for a plain function.
        value: The function there: one number, or one for each row.
        bound: A proven bound on the worst value. It is an upper bound, except for an objective
            that is maximised, where it is a lower bound.
        distribution: For `Wasserstein`, the worst distribution: its `points` and `probabilities`.
    """

    scenario: Tensor | None
    value: Tensor
    bound: Tensor
    distribution: Any = None


@dataclass(frozen=True, eq=False)
class Audit:
    """The worst cases of one decision.

    Attributes:
        objective: The objective's worst case, if there is an objective.
        constraints: One for each entry of the problem's `constraints`.
        equalities: The residual of each entry of the problem's `equalities`.
        violation: A proven bound on how far any constraint can exceed 0 or any equality miss it.
        in_set: Whether the decision lies in the problem's set.
        message: Why a bound is infinite, if the second look withdrew it.
    """

    objective: WorstCase | None
    constraints: tuple[WorstCase, ...]
    equalities: tuple[Tensor, ...]
    violation: float
    in_set: bool
    message: str = ""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RobustResult(Result):
    """A robust decision `x`, with an interval for the optimum of the worst-case objective.

    Attributes:
        y: The scenarios of the proof: one entry for the objective if there is one, then one for
            each constraint. A plain function has None.
        violation: A proven bound on how far `x` can break any constraint or equality.
        worst_case: The audit of `x`.
        multipliers: One tensor for each constraint, then one for each equality. With `scenarios`
            they prove the far end of the interval, or that the problem is infeasible.
        scenarios: The constraints' part of `y`.
    """

    violation: float
    worst_case: Audit
    multipliers: tuple[Tensor, ...]
    scenarios: tuple[Tensor | None, ...]

    def _details(self) -> list[str]:
        return [f"violation={self.violation:.2g}"]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FeasibilityResult(RobustResult):
    """The answer to `check_feasibility`. The interval holds min_x max_i of the worst row i.

    Attributes:
        scenario_regret: Theorem 6's ε°, the largest regret of any constraint's scenario.
        decision_regret: Theorem 6's ε•, the regret of the decision and the constraint weights.
        tau: The share of eps that `scenario_regret` takes, within [0, 1].
        scenario_guarantee: What the pairing's theorem promises for ε°, or None.
        decision_guarantee: What it promises for ε•, or None.
    """

    scenario_regret: float
    decision_regret: float
    tau: float
    scenario_guarantee: float | None
    decision_guarantee: float | None
