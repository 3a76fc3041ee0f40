"""What robust solves and audits return."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_oco.proofs._result import Result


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
