"""What has been proved about a robust problem, whichever method supplied the evidence.

Upper bounds belong to decisions, one for each row's worst case. Lower bounds belong to weights on
the rows and to scenarios. `Bounds` keeps the best of each.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.maps import Block
from torch_oco.proofs._evidence import Evidence, Point, Sample
from torch_oco.proofs._margins import OUTGROWN, crossed_bounds


def along(per_row: Tensor, like: Tensor) -> Tensor:
    """One number for each row, shaped to broadcast against the rows' scenarios or their copies."""
    return per_row.reshape(-1, *[1] * (like.ndim - 1)) if like.ndim else per_row.reshape(())


def by_row(entries: Tensor, rows: int) -> Tensor:
    """Entries of the scenarios, or numbers for their copies, summed within each row."""
    return entries.reshape(rows, -1).sum(1)


def worst_rows(evidence: Evidence, paces: Tensor | float, sizes: Tensor) -> Tensor:
    """Bound each row's worst case, from evidence on its scenario alone at a fixed decision.

    The fields are the rows' ascents times -`paces`, and `sizes` are those of the rows' terms.
    """
    regrets = by_row(evidence.regret(0), len(sizes)) / paces
    return evidence.values + regrets + evidence.noise * (evidence.value_sizes + sizes)


def plain_rows(values: Tensor, sizes: Tensor, entries: int) -> Tensor:
    """Bound rows that have no scenario, given the `sizes` of their terms in so many variables."""
    return values + rounding(entries) * (values.abs() + sizes)


class Rows(ABC):
    """Row 0 is the objective, if there is one. A point is [x, each uncertain term's scenarios].

    Attributes:
        first: The first constraint.
        equal: Which rows are one sign of an equality.
        steepness: For each row, how fast it changes with x; 0 if it never seemed to.
        sizes: For each row, the size of its terms near the point that was probed last.
        hidden: For each row, the size of terms that cancel, and so do not show in `sizes`.
        measured_at: The largest entry of the x at which `hidden` was measured.
        objective_terms: The size of row 0's terms at that very point, even if it is 0.
        paces: For each uncertain term and row, the factor that turns its ascent into a field.
    """

    def __init__(
        self, blocks: list[Block], places: Sequence[slice], equal: Tensor, has_objective: bool
    ) -> None:
        self.blocks, self.equal, self.first = blocks, equal, int(has_objective)
        self.rows, self._uncertain = len(equal), places
        self.bounded = all(block.bounded for block in blocks)
        self.steepness = blocks[0].start.new_ones(self.rows)
        self.sizes = self.hidden = torch.zeros_like(self.steepness)
        self.objective_terms = 0.0
        self.measured_at = math.inf
        self.paces = [self.steepness[place].clone() for place in places]

    @property
    def term_sizes(self) -> Tensor:
        """What each row's rounding is in proportion to."""
        return self.sizes + self.hidden

    def measure_terms(self, point: Point) -> None:
        """Set `hidden`, for points about as large as this one."""
        self.hidden, self.measured_at = self.terms_at(point), float(point[0].abs().max())

    def hidden_at(self, point: Point) -> Tensor:
        """`hidden`, or more at a point that has outgrown it."""
        if float(point[0].abs().max()) <= OUTGROWN * self.measured_at:
            return self.hidden
        return self.hidden.maximum(self.terms_at(point[: len(self.blocks)]))

    @abstractmethod
    def terms_at(self, point: Point) -> Tensor:
        """For each row, the size of its terms before they cancel."""

    @abstractmethod
    def known_worst(self, x: Tensor) -> Tensor | None:
        """Each row's worst value at `x` where its term has a formula for that, and else inf."""

    def sample(
        self, point: Point, weights: Tensor, values: Tensor, slope: Tensor, ascents: Point
    ) -> Sample:
        """What the weighted rows tell about x and the scenarios, in a form that can be averaged."""
        fields, numbers = [slope], [values, weights, weights * values]
        for b, place in enumerate(self._uncertain):
            u = point[b + 1]
            fields.append(ascents[b] * along(-self.paces[b], u))
            numbers.append((u * along(weights[place], u)).reshape(-1))
        return Sample(fields, torch.cat(numbers), point)

    def mean_values(self, evidence: Evidence) -> Tensor:
        return evidence.values[: self.rows]

    def mean_weights(self, evidence: Evidence) -> Tensor:
        return evidence.values[self.rows : 2 * self.rows]

    def mean_lagrangian(self, evidence: Evidence) -> tuple[float, float]:
        """The mean of Σ weight·value, and of the magnitudes in it."""
        place = slice(2 * self.rows, 3 * self.rows)
        return float(evidence.values[place].sum()), float(evidence.value_sizes[place].sum())

    def mean_scenarios(self, evidence: Evidence) -> Point:
        """Each row's scenarios, averaged with that row's weights: those behind a lower bound."""
        plain, weights = evidence.point[1 : len(self.blocks)], self.mean_weights(evidence)
        sums = evidence.values[3 * self.rows :].split([u.numel() for u in plain]) if plain else []
        means = []
        for place, u, total in zip(self._uncertain, plain, sums, strict=True):
            weight = along(weights[place], u)
            means.append(torch.where(weight > 1e-200, total.view_as(u) / weight, u))
        return means

    def scenario_regrets(self, evidence: Evidence) -> Tensor:
        """For each row, how much its worst scenario can add to its mean value."""
        regrets = torch.zeros_like(self.steepness)
        for b, place in enumerate(self._uncertain):
            regrets[place] = by_row(evidence.regret(b + 1), len(self.paces[b])) / self.paces[b]
        return regrets

    def scales(self) -> Tensor:
        """`steepness`, with the typical one standing in for rows where it is 0 or overflowed."""
        moving = (self.steepness > 0) & (self.steepness < math.inf)
        return torch.where(
            moving, self.steepness, self.steepness[moving].median() if moving.any() else 1.0
        )


# Where no exactly feasible point can be had, a row may miss by this share of tol times its size.
_NEARLY = 1e-2
_RECENT = 30
_ASSUMED = "the functions are convex in x and concave in u"


class Decision(NamedTuple):
    """A point, with a proven bound on each row's worst case there.

    `values` are the rows at the point, if its scenarios are known to be the worst ones.
    """

    point: Point
    upper_bounds: Tensor
    values: Tensor | None = None
    method: str = "players"

    def checked_bounds(self, sizes: Tensor) -> Tensor:
        """The bounds, none of which may lie below the value that its row is seen to have."""
        assert self.values is not None
        excess = self.values - self.upper_bounds
        allowed = rounding(self.point[0].numel()) * (sizes + self.values.abs())
        if (excess > allowed).any():
            row = (excess - allowed).nan_to_num().argmax()
            raise crossed_bounds(float(self.values[row]), float(self.upper_bounds[row]), _ASSUMED)
        return self.upper_bounds.maximum(self.values)


class Proof(NamedTuple):
    """Weights on the rows, and scenarios, under which min_x Σ weight·row ≥ `bound`.

    With a `center`, that holds within `radius` of it, and the bound falls at `rate` beyond.
    """

    bound: float
    weights: Tensor
    scenarios: Point
    rate: float = 0.0
    center: Tensor | None = None
    radius: float = 0.0

    def bound_around(self, x: Tensor) -> float:
        """The bound at the points that are no farther from `x` than its largest entry."""
        assert self.center is not None
        beyond = float((x - self.center).norm() + x.abs().max()) - self.radius
        return self.bound - self.rate * beyond if self.rate and beyond > 0 else self.bound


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
        slater: The decision with the least violation, in units of each row's steepness. It is a
            Slater point if `depth` is negative.
        safest: The decision with the least violation in the user's units, `least_violation`.
        depth: That decision's violation, negative inside. No x has less than `least_depth`.
        refutation: The best bound on the constraints alone. A positive bound proves infeasibility.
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
        self.slater: Decision | None = None
        self.safest: Decision | None = None
        self.latest: Decision | None = None
        self.depth, self.least_depth = math.inf, -math.inf
        #: What is proposing the points that come as evidence.
        self.method = "players"
        self.lenient = bool(rows.equal.any())

    @property
    def infeasible(self) -> bool:
        return self.refutation is not None and self.refutation.bound > 0

    def local(self, x: Tensor) -> Proof | None:
        """Of the bounds that hold only near a point, a trust box's or the best around `x`."""
        if self._locals and self._locals[-1].radius:
            return self._locals[-1]
        return max(self._locals, key=lambda proof: proof.bound_around(x), default=None)

    def weigh(self, evidence: Evidence) -> Decision:
        self.bound_below(evidence)
        return self.bound_above(evidence)

    # Upper bounds.

    def bound_above(self, evidence: Evidence, regrets: Tensor | None = None) -> Decision:
        """A worst row at the mean x is at most its mean value plus its scenario's regret."""
        rows, point = self._rows, evidence.point[: len(self._rows.blocks)]
        regrets = rows.scenario_regrets(evidence) if regrets is None else regrets
        sizes = evidence.value_sizes[: rows.rows] + rows.sizes + rows.hidden_at(point)
        margins = evidence.noise * sizes
        upper_bounds = rows.mean_values(evidence) + regrets + margins
        if (known := rows.known_worst(point[0])) is not None:
            upper_bounds = upper_bounds.minimum(known + margins)
        # Copies, since a view would keep the whole record alive.
        decision = Decision([part.clone() for part in point], upper_bounds, None, self.method)
        self.offer(decision)
        return decision

    def offer(
        self, decision: Decision, upper: float = math.inf, sizes: Tensor | None = None
    ) -> None:
        """Take in a decision. `upper` is a bound that a point beside it is proved to meet.

        `sizes` are those of the rows' terms, where a solver has converged at this decision.
        """
        first, self.latest = self._rows.first, decision
        limits = decision.upper_bounds[first:]
        # A constant row that is met exactly takes nothing from a point's depth.
        idle = (self._rows.steepness[first:] == 0) & (limits <= 0)
        depth = _largest(torch.where(idle, -math.inf, limits / self._scales))
        if self.slater is None or depth < self.depth:
            self.slater, self.depth = decision, depth
        if self.safest is None or _largest(limits) < self.least_violation:
            self.safest, self.least_violation = decision, _largest(limits)
        if first:
            self._value(decision, depth, upper, sizes)
        self._require_order()

    def nearly_feasible(self, decision: Decision, sizes: Tensor | None = None) -> bool:
        first, sizes = self._rows.first, self._rows.sizes if sizes is None else sizes
        allowed = max(_NEARLY * self._tol, 8 * rounding(sum(z.numel() for z in decision.point)))
        return bool((decision.upper_bounds[first:] <= allowed * sizes[first:]).all())

    def _value(self, decision: Decision, depth: float, upper: float, sizes: Tensor | None) -> None:
        limits, objective = decision.upper_bounds[1:], float(decision.upper_bounds[0])
        excess = torch.where(self._rows.equal[1:], limits.abs(), limits.clamp(min=0))
        # By the multipliers, the price of the violation; twice that, since they are estimates too.
        proof = self.proof if sizes is None else self.local(decision.point[0]) or self.proof
        price = 2 * float(proof.weights[1:].abs() @ excess) if proof else 0.0
        # Over an unbounded set of scenarios a row has no bound, and so no price.
        self.estimate = objective + (price if math.isfinite(price) else 0.0)
        if depth <= 0 or upper < math.inf:
            if depth < 0 and self.incumbent and self.incumbent is not self.proven:
                mixed = _toward(self.incumbent, decision)
                self._keep(mixed, float(mixed.upper_bounds[0]))
            self._keep(decision, objective if depth <= 0 else upper)
            if depth < 0:
                # With a Slater point to mix with, no estimate is needed.
                self.upper, self.incumbent = self.proven_upper, self.proven
            return
        if self.depth < 0 and self.slater:
            mixed = _toward(decision, self.slater)
            self._keep(mixed, float(mixed.upper_bounds[0]))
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
        """Any weights ≥ 0 and any scenarios give optimum·w₀ ≥ min_x Σ w·row. Returns that bound.

        A player that knows of strong convexity may pass a smaller `regret` than the evidence's.
        """
        level, doubt = self._level(evidence)
        bound = level - min(regret, float(evidence.regret(0, doubt).sum()))
        weights = self._rows.mean_weights(evidence)
        if bound > -math.inf and (
            not self._rows.first or not weights[0] or bound > self.lower * weights[0]
        ):
            self.accept(Proof(bound, weights, self._rows.mean_scenarios(evidence)))
        return bound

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
            bound=proof.bound / total, weights=weights / total, rate=proof.rate / total
        )
        if proof.center is not None:
            self._locals.extend([proof] * optimising)
        elif optimising:
            if proof.bound > self.lower:
                self.lower, self.proof = proof.bound, proof
        else:
            steepness = float(proof.weights[first:].abs() @ self._scales)
            self.least_depth = max(self.least_depth, proof.bound / steepness)
            if self.refutation is None or proof.bound > self.refutation.bound:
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
        changes = float(weights @ rows.sizes)
        hidden = float(weights @ rows.hidden_at(evidence.point))
        length = float(torch.linalg.vector_norm(evidence.point[0])) or 1.0
        margin = evidence.noise * (size + changes + hidden + float(evidence.size(0).sum()))
        return value - margin, changes / length

    def _require_order(self) -> None:
        if self.lower > self.proven_upper:
            raise crossed_bounds(self.lower, self.proven_upper, _ASSUMED)
        least = min(self.least_violation, 0.0 if self.proven else math.inf)
        if self.refutation and self.refutation.bound > least:
            raise crossed_bounds(self.refutation.bound, least, _ASSUMED)


def _largest(values: Tensor) -> float:
    return float(values.max()) if len(values) else -math.inf


def _toward(decision: Decision, slater: Decision) -> Decision:
    """The first point from `decision` toward `slater` that convexity proves feasible."""
    rows, slack = decision.upper_bounds[1:], slater.upper_bounds[1:]
    # The extra share leaves slack for the rounding of the point itself.
    share = float(torch.where(rows > 0, rows / (rows - slack), 0.0).max()) * (1 + 1e-9) + 1e-13
    if not share < 1:
        return slater
    point = [decision.point[0].lerp(slater.point[0], share), *decision.point[1:]]
    return Decision(
        point, decision.upper_bounds.lerp(slater.upper_bounds, share), None, decision.method
    )
