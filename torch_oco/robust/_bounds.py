"""What has been proved about a robust problem, whichever search supplied the evidence."""

import math
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.proofs import Evidence, Point
from torch_oco.robust._model import Model
from torch_oco.robust._probes import Prober

# Where no exactly feasible point can be had, a row may miss by this share of tol times its size.
_NEARLY = 1e-2
_RECENT = 30
_MOST_BLENDED_ROWS = 2000


class Decision(NamedTuple):
    """A point, with a proven bound on each row's worst case there."""

    point: Point
    ceilings: Tensor


class Proof(NamedTuple):
    """Weights on the rows, and scenarios, under which min_x Σ weight·row ≥ `floor`."""

    floor: float
    weights: Tensor
    scenarios: Point


class Regrets(NamedTuple):
    """Theorem 6's two terms, and what the step rules promise for them."""

    scenario: float = math.inf
    decision: float = math.inf
    scenario_guarantee: float | None = None
    decision_guarantee: float | None = None


class Bounds:
    """Keeps the best of all that `weigh` is shown.

    Attributes:
        lower: A bound on the optimum, from `proof`.
        upper: The worst objective at `incumbent`, which is feasible, or nearly so if `lenient`.
        anchor: The decision with the least violation, in units of each row's steepness.
        safest: The decision with the least violation in the user's units, `least_violation`.
        depth: The anchor's violation, negative inside. No x has less than `depth_floor`.
        refutation: The best bound on the constraints alone. A positive floor proves infeasibility.
        estimate: The latest guess at the optimum, from a point that may be infeasible.
    """

    def __init__(self, model: Model, prober: Prober, tol: float) -> None:
        self._model, self._prober, self._tol = model, prober, tol
        self._scales = model.scales()[model.first :]
        flags = [term.equality for term in model.terms for _ in range(term.rows)]
        self._equal = torch.tensor(flags, device=self._scales.device)[model.first :]
        self.lower, self.upper, self.estimate = -math.inf, math.inf, math.inf
        self.proof: Proof | None = None
        self.refutation: Proof | None = None
        self.incumbent: Decision | None = None
        self.anchor: Decision | None = None
        self.safest: Decision | None = None
        self.least_violation = math.inf
        self._recent: deque[Decision] = deque(maxlen=_RECENT)
        self.latest: Decision | None = None
        self.depth, self.depth_floor = math.inf, -math.inf
        self.lenient = model.has_equalities

    @property
    def infeasible(self) -> bool:
        return self.refutation is not None and self.refutation.floor > 0

    def weigh(self, evidence: Evidence) -> Decision:
        self.bound_below(evidence)
        return self.bound_above(evidence)

    def consider(self, points: list[Point]) -> None:
        """Take what these points prove about the decisions in them."""
        for point in points:
            if evidence := self._model.evidence(point, self._model.steepness * 0):
                self.bound_above(evidence)

    def bound_above(self, evidence: Evidence, regrets: Tensor | None = None) -> Decision:
        """A worst row at the mean x is at most its mean value plus its scenario's regret."""
        model, point = self._model, evidence.point[: len(self._model.blocks)]
        regrets = model.scenario_regrets(evidence) if regrets is None else regrets
        margins = evidence.noise * (evidence.value_sizes[: model.rows] + self._prober.sizes)
        ceilings = model.mean_values(evidence) + regrets + margins
        for term, place in model.uncertain:
            if exact := term.worst(point[0]):
                ceilings[place] = ceilings[place].minimum(exact[1] + margins[place])
        # Copies, since a view would keep the whole record alive.
        decision = Decision([part.clone() for part in point], ceilings)
        self._offer(decision)
        self._recent.append(decision)
        return decision

    def blend(self) -> None:
        """Mix recent decisions so that one's slack pays for another's violation.

        Iterates circle the optimum, so they break different rows. Any convex weights give valid
        ceilings, and a small linear program finds the best.
        """
        from scipy.optimize import linprog

        if self.anchor is None or not self.depth < 0 or not math.isfinite(self.upper - self.lower):
            return
        pool = [*self._recent, self.anchor]
        ceilings = torch.stack([decision.ceilings for decision in pool], 1)
        rows, gap = ceilings[1:][(ceilings[1:] > 0).any(1)], self.upper - self.lower
        if not 0 < len(rows) <= _MOST_BLENDED_ROWS or not gap > 0 or not ceilings.isfinite().all():
            return
        rows = rows / rows.abs().median(1, keepdim=True).values.maximum(
            1e-9 * rows.abs().amax(1, keepdim=True)
        )
        answer = linprog(
            ((ceilings[0] - self.lower) / gap).cpu().numpy(),
            A_ub=rows.cpu().numpy(),
            b_ub=[0.0] * len(rows),
            A_eq=[[1.0] * len(pool)],
            b_eq=[1.0],
        )
        if answer.x is not None:
            weights = ceilings.new_tensor(answer.x).clamp(min=0)
            weights /= weights.sum()
            x = torch.tensordot(weights, torch.stack([decision.point[0] for decision in pool]), 1)
            margins = rounding(len(pool)) * (ceilings.abs() @ weights + self._prober.sizes)
            self._offer(Decision([x, *pool[-2].point[1:]], ceilings @ weights + margins))

    def bound_below(self, evidence: Evidence, regret: float = math.inf) -> float:
        """Any weights ≥ 0 and any scenarios give optimum·w₀ ≥ min_x Σ w·row. Returns that floor.

        A player that knows of strong convexity may pass a smaller `regret` than the evidence's.
        """
        model = self._model
        weights = model.mean_weights(evidence)
        value, size = model.mean_lagrangian(evidence)
        hidden = float(weights.abs() @ self._prober.sizes)
        reach = float(torch.linalg.vector_norm(evidence.point[0])) or 1.0
        regret = min(regret, float(evidence.regret(0, hidden / reach).sum()))
        floor = value - regret - evidence.noise * (size + hidden + float(evidence.size(0).sum()))

        def proof(divisor: float) -> Proof:
            return Proof(floor / divisor, weights / divisor, model.mean_scenarios(evidence))

        if model.first and (share := float(weights[0])) > 0:
            if floor / share > self.lower:
                self.lower, self.proof = floor / share, proof(share)
        elif (total := float(weights.abs().sum())) > 0:
            self.depth_floor = max(
                self.depth_floor, floor / float(weights[model.first :].abs() @ self._scales)
            )
            if self.refutation is None or floor / total > self.refutation.floor:
                self.refutation = proof(total)
        return floor

    def _offer(self, decision: Decision) -> None:
        model, self.latest = self._model, decision
        rows = decision.ceilings[model.first :]
        # A constant row that is met exactly takes nothing from a point's depth.
        idle = (model.steepness[model.first :] == 0) & (rows <= 0)
        depth = (
            float(torch.where(idle, -math.inf, rows / self._scales).max())
            if len(rows)
            else -math.inf
        )
        if self.anchor is None or depth < self.depth:
            self.anchor, self.depth = decision, depth
        violation = float(rows.max()) if len(rows) else -math.inf
        if self.safest is None or violation < self.least_violation:
            self.safest, self.least_violation = decision, violation
        if not model.first:
            return
        objective = float(decision.ceilings[0])
        excess = torch.where(self._equal, rows.abs(), rows.clamp(min=0))
        # By the multipliers, the price of the violation; twice that, since they are estimates too.
        price = 2 * float(self.proof.weights[1:].abs() @ excess) if self.proof else 0.0
        self.estimate = max(objective + price, self.lower)
        if depth <= 0:
            self._keep(decision, objective)
        elif self.depth < 0:
            mixed = self._mixed(decision, self.anchor)
            self._keep(mixed, float(mixed.ceilings[0]))
        elif self.lenient and self._nearly_feasible(decision):
            self._keep(decision, self.estimate)

    def _nearly_feasible(self, decision: Decision) -> bool:
        first = self._model.first
        allowed = max(_NEARLY * self._tol, 8 * rounding(sum(z.numel() for z in decision.point)))
        return bool((decision.ceilings[first:] <= allowed * self._prober.sizes[first:]).all())

    def _mixed(self, decision: Decision, anchor: Decision) -> Decision:
        """The first point from `decision` toward `anchor` that convexity proves feasible."""
        rows, slack = decision.ceilings[1:], anchor.ceilings[1:]
        share = float(torch.where(rows > 0, rows / (rows - slack), 0.0).max()) * (1 + 1e-9)
        if not share < 1:
            return anchor
        point = [decision.point[0].lerp(anchor.point[0], share), *decision.point[1:]]
        return Decision(point, decision.ceilings.lerp(anchor.ceilings, share))

    def _keep(self, decision: Decision, upper: float) -> None:
        if upper < self.upper:
            self.upper, self.incumbent = upper, decision
