"""What the bounds on a robust problem amount to: an interval, a status, and what is proved."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch_oco.proofs._evidence import Point
from torch_oco.proofs._status import Ending, Halt, Interval, Status, Tolerance, verdict
from torch_oco.proofs.robust._bounds import Bounds, Decision, Proof, Rows

INFEASIBLE = Ending(Status.INFEASIBLE, "the multipliers and scenarios prove that no x is feasible")
UNBOUNDED = Ending(
    Status.UNBOUNDED,
    "the objective improves without limit over feasible points, of which x is one; look for a "
    "missing constraint or bound, or a wrong sign",
)
_NEARLY_FEASIBLE = "x is only nearly feasible, so its end of the interval is an estimate"
# Around a value of 0, the objective's scale is at least this share of its scale at the start.
_START_SHARE = 1e-3


class Standing(NamedTuple):
    """The answer as it stands, for a minimised objective."""

    interval: Interval
    decision: Decision | None
    proof: Proof | None
    upper_proved: bool


class Judge:
    """Decides when the bounds on an optimum are good enough.

    `measure` brings the rows' scales up to date at a point.
    """

    def __init__(
        self, rows: Rows, bounds: Bounds, tolerance: Tolerance, measure: Callable[[Point], None]
    ) -> None:
        self._rows, self._bounds, self._tolerance, self._measure = rows, bounds, tolerance, measure
        # As in `_scale`: the first move may have been vast for an entry in small units.
        self._first_scale = min(self._change(), float(rows.hidden[0]) / _START_SHARE or math.inf)

    def target(self, lower: float, upper: float) -> float:
        scale = self._scale()
        if lower <= 0 <= upper:
            scale = max(scale, _START_SHARE * self._first_scale)
        return self._tolerance.target(lower, upper, scale)

    def goal(self, value: float) -> float:
        """The gap to ask of a solver, whose answer may lie far nearer 0 than the players' point."""
        at_start = self._tolerance.target(value, value, self._first_scale)
        return min(self.target(value, value), at_start or math.inf)

    def verdict(self) -> Ending | None:
        if self._bounds.infeasible:
            return INFEASIBLE
        (_, lower, upper), decision = self.standing()[:2]
        relative = self._tolerance.target(lower, upper, 0.0)
        if decision and relative < upper - lower <= self.target(lower, upper):
            # The gap passes only by its share of the objective's scale, which may be out of date.
            self._measure(decision.point)
            _, lower, upper = self.standing().interval
        return verdict(upper - lower, self.target(lower, upper))

    def ending(self, halt: Halt) -> Ending:
        return UNBOUNDED if halt.unbounded else Ending.limit(halt.value)

    def explained(
        self, ending: Ending, halt: Halt | None, sign: float, wide: str, convex: bool
    ) -> Ending:
        """`ending`, with what is and is not proved. The arguments are those of `_unproved`."""
        if halt and ending.status == Status.LIMIT and (halt.solved or not self._rows.bounded):
            ending = self._unproved(ending, sign, wide, convex)
        standing = self.standing()
        estimated = not standing.upper_proved and standing.interval.upper < math.inf
        return ending.noting(_NEARLY_FEASIBLE) if estimated else ending

    def standing(self) -> Standing:
        """A proven upper end is preferred to a better estimate, unless only that is good enough."""
        bounds = self._bounds
        if bounds.infeasible:
            return Standing(Interval(*[math.inf] * 3), bounds.safest, bounds.refutation, True)
        lower, upper, decision, nearby = (
            bounds.lower,
            bounds.proven_upper,
            bounds.proven,
            self._lower_nearby(),
        )
        target = self.target(bounds.upper, bounds.upper)
        # An estimate may lie a little below a proven lower bound. Far below, it was a bad one.
        needed = nearby if nearby > -math.inf else bounds.upper - target / 2
        if upper - needed > target and bounds.upper < upper and bounds.upper >= lower - target:
            upper, decision = max(bounds.upper, lower), bounds.incumbent
        value = bounds.estimate
        if decision:
            value = float(
                (decision.upper_bounds if decision.values is None else decision.values)[0]
            )
        local = self.local()
        near = local and (nearby > lower + target or (local.radius and upper - lower > target))
        proof = local if near else bounds.proof or local
        interval = Interval(min(max(value, lower), upper), lower, upper)
        return Standing(interval, decision or bounds.latest, proof, decision is bounds.proven)

    def local(self) -> Proof | None:
        """The best bound that holds only near the best decision."""
        best = self._bounds.incumbent or self._bounds.latest
        return best and self._bounds.local(best.point[0])

    def solved_locally(self, guess: float = -math.inf) -> bool:
        """Whether x is optimal among the points that are no farther from it than it is from 0.

        `guess` is a lower bound that lacks only the proof that its scenarios are in their sets.
        """
        (_, _, upper), decision = self.standing()[:2]
        if decision is None or upper == math.inf:
            return False
        self.rescale(decision.point, upper)
        return upper - max(self._lower_nearby(), guess) <= self.target(upper, upper)

    def rescale(self, point: Point, value: float) -> None:
        """Measure the objective's scale afresh at `point`, if the target at `value` rests on it."""
        if self.target(value, value) > 2 * self._tolerance.target(value, value, 0.0):
            self._measure(point)

    def _unproved(self, ending: Ending, sign: float, wide: str, convex: bool) -> Ending:
        """The ending of a run on the unbounded sets of `wide` that left an end without a proof.

        Unless the functions are proved `convex`, nothing is claimed far from the probes.
        """
        bounds, standing = self._bounds, self.standing()
        local, upper, notes = self.local(), standing.interval.upper, []
        if local and local.center is not None and standing.decision and upper < math.inf:
            claim = min(upper - self.target(upper, upper), 2 * local.bound - upper)
            offset = float((local.center - standing.decision.point[0]).norm())
            distance = (local.bound - claim) / local.rate - offset if local.rate else math.inf
            probed = math.inf if convex else max(float(standing.decision.point[0].abs().max()), 1.0)
            distance = min(distance + local.radius, probed)
            if distance > 0 and claim > bounds.lower:
                claim -= 1e-9 * abs(claim)
                side = "lower" if sign > 0 else "upper"
                notes.append(
                    f"the {side} bound {sign * claim:.10g} is proved only within a distance of "
                    f"{0.9 * distance:.2g} from x"
                )
        advice = f"for a proof over the whole set, give {wide} a Ball or a Box around the solution"
        return Ending.uncertified(ending.message).noting(*notes, advice)

    def _lower_nearby(self) -> float:
        """The best lower bound, counting one that holds out to the point's own size."""
        best, local = self._bounds.incumbent, self.local()
        return max(
            self._bounds.lower, local.bound_around(best.point[0]) if best and local else -math.inf
        )

    def _scale(self) -> float:
        """`_change`, but no more than the objective's terms: a move may be long for some entry."""
        rows = self._rows
        return min(self._change(), rows.objective_terms or float(rows.hidden[0]) or math.inf)

    def _change(self) -> float:
        """How much the objective changes near the point, whatever the size of its set."""
        return float(self._rows.sizes[0]) / math.sqrt(self._rows.blocks[0].shape.numel())


class FeasibilityJudge(Judge):
    """Decides whether some x has every worst row at most `eps`, or none has them at most 0."""

    def __init__(self, rows: Rows, bounds: Bounds, eps: float) -> None:
        super().__init__(rows, bounds, Tolerance(0.0, eps), lambda _: None)
        self._eps = eps

    def verdict(self) -> Ending | None:
        if self._bounds.infeasible:
            return INFEASIBLE
        return Ending(Status.FEASIBLE) if self._bounds.least_violation <= self._eps else None

    def explained(
        self, ending: Ending, halt: Halt | None, sign: float, wide: str, convex: bool
    ) -> Ending:
        if not halt or self._rows.bounded:
            return ending
        advice = f"a proof needs bounded sets: give {wide} a Ball or a Box"
        return Ending.uncertified(ending.message).noting(advice)
