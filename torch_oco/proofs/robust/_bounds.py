"""What has been proved about a robust problem, whichever search supplied the evidence."""

import math
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.proofs._evidence import Evidence, Point
from torch_oco.proofs._margins import crossed_bounds
from torch_oco.proofs.robust._rows import Rows

# Where no exactly feasible point can be had, a row may miss by this share of tol times its size.
_NEARLY = 1e-2
_RECENT = 30
_ASSUMED = "the functions are convex in x and concave in u"


class Decision(NamedTuple):
    """A point, with a proven bound on each row's worst case there.

    `values` are the rows at the point, if its scenarios are known to be the worst ones.
    """

    point: Point
    ceilings: Tensor
    values: Tensor | None = None
    method: str = "players"

    def checked_ceilings(self, sizes: Tensor) -> Tensor:
        """The ceilings, none of which may lie below the value that its row is seen to have."""
        assert self.values is not None
        excess = self.values - self.ceilings
        allowed = rounding(self.point[0].numel()) * (sizes + self.values.abs())
        if (excess > allowed).any():
            row = (excess - allowed).nan_to_num().argmax()
            raise crossed_bounds(float(self.values[row]), float(self.ceilings[row]), _ASSUMED)
        return self.ceilings.maximum(self.values)


class Proof(NamedTuple):
    """Weights on the rows, and scenarios, under which min_x Σ weight·row ≥ `floor`.

    With a `center`, that holds within `radius` of it, and the floor falls at `rate` beyond.
    """

    floor: float
    weights: Tensor
    scenarios: Point
    rate: float = 0.0
    center: Tensor | None = None
    radius: float = 0.0

    def floor_around(self, x: Tensor) -> float:
        """The floor at the points that are no farther from `x` than its largest entry."""
        assert self.center is not None
        beyond = float((x - self.center).norm() + x.abs().max()) - self.radius
        return self.floor - self.rate * beyond if self.rate and beyond > 0 else self.floor


class Regrets(NamedTuple):
    """Theorem 6's two terms, and what the step rules promise for them."""

    scenario: float = math.inf
    decision: float = math.inf
    scenario_guarantee: float | None = None
    decision_guarantee: float | None = None


class Bounds:
    """Keeps the best of all that it is shown.

    Attributes:
        lower: A bound on the optimum, from `proof`.
        proven: A decision at or beside which a feasible point is proved, and `proven_upper` the
            worst objective there.
        upper: The least of that and, if `lenient`, of estimates from nearly feasible points. It
            belongs to `incumbent`.
        anchor: The decision with the least violation, in units of each row's steepness.
        safest: The decision with the least violation in the user's units, `least_violation`.
        depth: The anchor's violation, negative inside. No x has less than `depth_floor`.
        refutation: The best bound on the constraints alone. A positive floor proves infeasibility.
        estimate: The latest guess at the optimum, from a point that may be infeasible.
    """

    def __init__(self, rows: Rows, tol: float) -> None:
        self._rows, self._tol = rows, tol
        self._scales = rows.scales()[rows.first :]
        self.lower, self.estimate = -math.inf, math.inf
        self.upper = self.proven_upper = self.least_violation = math.inf
        self.proof: Proof | None = None
        self._locals: deque[Proof] = deque(maxlen=_RECENT)
        self.refutation: Proof | None = None
        self.proven: Decision | None = None
        self.incumbent: Decision | None = None
        self.anchor: Decision | None = None
        self.safest: Decision | None = None
        self.latest: Decision | None = None
        self.recent: deque[Decision] = deque(maxlen=_RECENT)
        self.depth, self.depth_floor = math.inf, -math.inf
        #: What is proposing the points that come as evidence.
        self.method = "players"
        self.lenient = bool(rows.equal.any())

    @property
    def infeasible(self) -> bool:
        return self.refutation is not None and self.refutation.floor > 0

    def local(self, x: Tensor) -> Proof | None:
        """Of the bounds that hold only near a point, a trust box's or the best around `x`."""
        if self._locals and self._locals[-1].radius:
            return self._locals[-1]
        return max(self._locals, key=lambda proof: proof.floor_around(x), default=None)

    def weigh(self, evidence: Evidence) -> Decision:
        self.bound_below(evidence)
        return self.bound_above(evidence)

    # Upper bounds.

    def bound_above(self, evidence: Evidence, regrets: Tensor | None = None) -> Decision:
        """A worst row at the mean x is at most its mean value plus its scenario's regret."""
        rows, point = self._rows, evidence.point[: len(self._rows.blocks)]
        regrets = rows.scenario_regrets(evidence) if regrets is None else regrets
        margins = evidence.noise * (evidence.value_sizes[: rows.rows] + rows.term_sizes)
        ceilings = rows.mean_values(evidence) + regrets + margins
        if (known := rows.known_worst(point[0])) is not None:
            ceilings = ceilings.minimum(known + margins)
        # Copies, since a view would keep the whole record alive.
        decision = Decision([part.clone() for part in point], ceilings, None, self.method)
        self.offer(decision)
        self.recent.append(decision)
        return decision

    @staticmethod
    def ceilings_of(pool: list[Decision]) -> Tensor:
        return torch.stack([decision.ceilings for decision in pool], 1)

    def mix(self, pool: list[Decision], weights: Tensor) -> None:
        """By convexity, a mixture of decisions has at most the same mixture of their ceilings."""
        weights = weights.clamp(min=0) / weights.clamp(min=0).sum()
        ceilings = self.ceilings_of(pool)
        x = torch.tensordot(weights, torch.stack([decision.point[0] for decision in pool]), 1)
        margins = rounding(len(pool)) * (ceilings.abs() @ weights + self._rows.term_sizes)
        self.offer(Decision([x, *pool[0].point[1:]], ceilings @ weights + margins))

    def offer(
        self, decision: Decision, upper: float = math.inf, sizes: Tensor | None = None
    ) -> None:
        """Take in a decision. `upper` is a bound that a point beside it is proved to meet.

        `sizes` are those of the rows' terms, where a solver has converged at this decision.
        """
        first, self.latest = self._rows.first, decision
        limits = decision.ceilings[first:]
        # A constant row that is met exactly takes nothing from a point's depth.
        idle = (self._rows.steepness[first:] == 0) & (limits <= 0)
        depth = _largest(torch.where(idle, -math.inf, limits / self._scales))
        if self.anchor is None or depth < self.depth:
            self.anchor, self.depth = decision, depth
        if self.safest is None or _largest(limits) < self.least_violation:
            self.safest, self.least_violation = decision, _largest(limits)
        if first:
            self._value(decision, depth, upper, sizes)
        self._require_order()

    def nearly_feasible(self, decision: Decision, sizes: Tensor | None = None) -> bool:
        first, sizes = self._rows.first, self._rows.sizes if sizes is None else sizes
        allowed = max(_NEARLY * self._tol, 8 * rounding(sum(z.numel() for z in decision.point)))
        return bool((decision.ceilings[first:] <= allowed * sizes[first:]).all())

    def _value(self, decision: Decision, depth: float, upper: float, sizes: Tensor | None) -> None:
        limits, objective = decision.ceilings[1:], float(decision.ceilings[0])
        excess = torch.where(self._rows.equal[1:], limits.abs(), limits.clamp(min=0))
        # By the multipliers, the price of the violation; twice that, since they are estimates too.
        proof = self.proof if sizes is None else self.local(decision.point[0]) or self.proof
        price = 2 * float(proof.weights[1:].abs() @ excess) if proof else 0.0
        self.estimate = objective + price
        if depth <= 0 or upper < math.inf:
            if depth < 0 and self.incumbent and self.incumbent is not self.proven:
                mixed = _toward(self.incumbent, decision)
                self._keep(mixed, float(mixed.ceilings[0]))
            self._keep(decision, objective if depth <= 0 else upper)
            if depth < 0:
                # With a Slater point to mix with, no estimate is needed.
                self.upper, self.incumbent = self.proven_upper, self.proven
            return
        if self.depth < 0 and self.anchor:
            mixed = _toward(decision, self.anchor)
            self._keep(mixed, float(mixed.ceilings[0]))
            return
        wanted = sizes is not None or self.lenient
        if wanted and self.estimate < self.upper and self.nearly_feasible(decision, sizes):
            self.upper, self.incumbent = self.estimate, decision

    def _keep(self, decision: Decision, upper: float) -> None:
        if upper < self.proven_upper:
            self.proven_upper, self.proven = upper, decision
        if upper < self.upper:
            self.upper, self.incumbent = upper, decision

    # Lower bounds.

    def bound_below(self, evidence: Evidence, regret: float = math.inf) -> float:
        """Any weights ≥ 0 and any scenarios give optimum·w₀ ≥ min_x Σ w·row. Returns that floor.

        A player that knows of strong convexity may pass a smaller `regret` than the evidence's.
        """
        level, doubt = self._level(evidence)
        floor = level - min(regret, float(evidence.regret(0, doubt).sum()))
        weights = self._rows.mean_weights(evidence)
        if floor > -math.inf and (
            not self._rows.first or not weights[0] or floor > self.lower * weights[0]
        ):
            self.accept(Proof(floor, weights, self._rows.mean_scenarios(evidence)))
        return floor

    def bound_nearby(self, evidence: Evidence) -> None:
        """`bound_below`, for the x near the evidence's own."""
        (level, doubt), rows = self._level(evidence), self._rows
        fixed, rate = evidence.regret_within(0, doubt)
        found = rows.mean_weights(evidence), rows.mean_scenarios(evidence)
        self.accept(Proof(level - fixed, *found, rate, evidence.point[0].clone()))

    def accept(self, proof: Proof) -> None:
        """Take in a proof, with weights of any scale."""
        first, weights = self._rows.first, proof.weights
        optimising = bool(first and weights[0] > 0)
        if not (total := float(weights[0] if optimising else weights.abs().sum())) > 0:
            return
        proof = proof._replace(
            floor=proof.floor / total, weights=weights / total, rate=proof.rate / total
        )
        if proof.center is not None:
            self._locals.extend([proof] * optimising)
        elif optimising:
            if proof.floor > self.lower:
                self.lower, self.proof = proof.floor, proof
        else:
            steepness = float(proof.weights[first:].abs() @ self._scales)
            self.depth_floor = max(self.depth_floor, proof.floor / steepness)
            if self.refutation is None or proof.floor > self.refutation.floor:
                self.refutation = proof
        self._require_order()

    def accept_within(self, proof: Proof, center: Tensor, radius: float) -> None:
        """Take in a proof for a set that holds all x of the whole within `radius` of `center`."""
        if radius == math.inf:
            self.accept(proof)
        else:
            self._locals.append(proof._replace(rate=math.inf, center=center, radius=radius))

    def _level(self, evidence: Evidence) -> tuple[float, float]:
        """The mean Lagrangian less its margin, and the size of what may cancel in its slope."""
        rows = self._rows
        value, size = rows.mean_lagrangian(evidence)
        weights = rows.mean_weights(evidence).abs()
        changes, hidden = float(weights @ rows.sizes), float(weights @ rows.hidden)
        length = float(torch.linalg.vector_norm(evidence.point[0])) or 1.0
        margin = evidence.noise * (size + changes + hidden + float(evidence.size(0).sum()))
        return value - margin, changes / length

    def _require_order(self) -> None:
        if self.lower > self.proven_upper:
            raise crossed_bounds(self.lower, self.proven_upper, _ASSUMED)
        least = min(self.least_violation, 0.0 if self.proven else math.inf)
        if self.refutation and self.refutation.floor > least:
            raise crossed_bounds(self.refutation.floor, least, _ASSUMED)


def _largest(values: Tensor) -> float:
    return float(values.max()) if len(values) else -math.inf


def _toward(decision: Decision, anchor: Decision) -> Decision:
    """The first point from `decision` toward `anchor` that convexity proves feasible."""
    rows, slack = decision.ceilings[1:], anchor.ceilings[1:]
    share = float(torch.where(rows > 0, rows / (rows - slack), 0.0).max()) * (1 + 1e-9)
    if not share < 1:
        return anchor
    point = [decision.point[0].lerp(anchor.point[0], share), *decision.point[1:]]
    return Decision(point, decision.ceilings.lerp(anchor.ceilings, share), None, decision.method)
