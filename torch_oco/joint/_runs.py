"""The ways to run a joint estimation, as the run loop sees them."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from torch_oco._checks import ArrayLike
from torch_oco.functions.closures import holding, joined
from torch_oco.joint._pair import Pair
from torch_oco.loop import RunOptions
from torch_oco.monitor import Snapshot, add_player, interval_scalars
from torch_oco.proofs import Ending, JointBounds, Status, Tolerance, constrained_ending, verdict

TERMS = ("regret", "gradient_penalty", "value_penalty")

_CHECK_EVERY = 10
# With no tolerance to guide it, a refinement aims at this relative gap.
_FINEST = 1e-9
# The estimate has settled once each end pays at most this share of the target for it.
_PENALTY_SHARE = 1 / 8
# Once its error has stopped halving, this share will do.
_LARGEST_SHARE = 0.45
# An estimator has stalled after this many checks that gain under a tenth, and these rounds.
_STALLED_CHECKS = 3
_LEAST_PATIENCE = 100
# So many steps of the solver for an estimation loss with kinks make a round.
_SOLVER_STEPS = 10
# The solves behind a result with constraints may take this many rounds, or as many as were played.
_LEAST_ROUNDS, _MOST_ROUNDS = 1000, 100_000
# A trial has this many rounds, and the estimator's steps grow by the factor between two trials.
_TRIAL_ROUNDS = 4
_SPACING = 4
# The decision gets at least this share of the budget. An estimator that would take more is so slow
# that its own error then outweighs the decision's.
_RESERVE = 0.15
# The closing proof takes a gradient of g, two of f and a value of f. Its second look takes
# two gradients of each.
_PROOF_CALLS = 8
# Without a bound, the estimate's error is guessed from two runs of this many moves.
_WINDOW = 8

_STALLED = (
    "the estimate's error is bounded only by {:.2g}, which no longer falls; ask for a larger tol, "
    "or improve the estimator"
)


class Run:
    """What all runs share.

    Attributes:
        bounds: The latest bounds.
        decision: The point that they are for, if that is not the players' mean.
        fields: Any further fields of the result.
        note: Why the bounds are for the estimate alone, if they are.
    """

    method = "players"
    note = (
        "the interval is for the latest estimate; for the true problem give lipschitz, and "
        "strong_convexity or a bound on the estimate's error"
    )

    def __init__(self, pair: Pair, tolerance: Tolerance | None = None) -> None:
        self._pair, self._tolerance = pair, tolerance
        self.bounds = JointBounds(math.nan)
        self.decision: Any = None
        self.fields: dict[str, Any] = {}
        self._estimator_solver: Callable[[int], None] | None = None
        self._bounded_at, self._target = -1, 0.0

    @property
    def rounds(self) -> int:
        return self._pair.rounds

    def conclude(self) -> Ending | None:
        return self._check(refine=True)

    def interval(self) -> tuple[float, float, float]:
        return self.bounds.value, self.bounds.lower, self.bounds.upper

    def standing(self) -> tuple[float, float]:
        return self.bounds.upper - self.bounds.lower, self._target

    def snapshot(self) -> Snapshot:
        found = self.bounds if self._bounded_at == self.rounds else self._pair.bounds()
        snapshot = Snapshot(interval_scalars("joint", found.value, found.lower, found.upper))
        for key in (*TERMS, "estimate_error"):
            snapshot.scalars[f"joint/{key}"] = getattr(found, key)
        for driver in self._pair.drivers:
            add_player(snapshot, driver.name, driver.optimizer)
        return snapshot

    def _improve_estimate(self, first: bool) -> None:
        """A round of `solve`. After the first, a solver takes over a g with kinks."""
        pair, loss = self._pair, self._pair.estimator.closure
        if self._estimator_solver and loss and not loss.log.changed:
            self._estimator_solver(_SOLVER_STEPS)
            pair.estimator.move_to_solved()
            pair.rounds += 1
            return
        pair.play(None, None, None, quick=True)
        # The user's own bound on the error speaks of the player's estimates alone.
        if first and not (pair.drifting or pair.estimator.error_bound):
            self._estimator_solver = pair.estimator.solver()

    def _check(self, refine: bool) -> Ending | None:
        """Update the bounds. Without bounds for the truth, the value must also be steady to end."""
        if refine:
            self._pair.refine_error()
        earlier, bounds = self.bounds.value, self._pair.bounds()
        if refine and bounds.holds_for:
            tol = 0.1 * self._tolerance.tol if self._tolerance else _FINEST
            bounds = self._pair.refined(bounds, tol)
        ending = self._verdict(bounds)
        steady = bounds.holds_for == "truth" or abs(bounds.value - earlier) <= self._target
        return ending if steady else None

    def _verdict(self, bounds: JointBounds) -> Ending | None:
        self.bounds, self._bounded_at = bounds, self.rounds
        if self._tolerance is None or bounds.holds_for is None:
            return None
        self._target = self._tolerance.target(bounds.lower, bounds.upper, self._pair.driver.scale())
        return verdict(bounds.upper - bounds.lower, self._target)


class Together(Run):
    """One step of each side a round."""

    def __init__(
        self, pair: Pair, tolerance: Tolerance | None, estimates: Iterator[ArrayLike] | None
    ) -> None:
        super().__init__(pair, tolerance)
        self._estimates, self._played, self._next_check = estimates, 0, _CHECK_EVERY

    def advance(self) -> Ending | None:
        estimate = None if self._estimates is None else next(self._estimates, self)
        if estimate is self:
            return self.conclude() or Ending.limit("the estimates ran out")
        self._pair.play(estimate, None, None)
        self._played += 1
        if self._played < self._next_check:
            return None
        if self._played == _CHECK_EVERY:
            # An objective that is to be refused is refused early.
            self._pair.probe()
        if self._tolerance is None:
            # These checks serve only the history.
            self._next_check *= 2
            return self._verdict(self._pair.bounds())
        self._next_check += max(_CHECK_EVERY, self.rounds // _CHECK_EVERY)
        # Refining is costly, so it waits until the regret says that it may be enough.
        return self._check(refine=self.bounds.regret <= self._target)


class Solving(Run):
    """Rounds of both sides until the estimate has settled, and then a solver on the decision."""

    def __init__(self, pair: Pair, tolerance: Tolerance, options: RunOptions) -> None:
        super().__init__(pair, tolerance)
        self._options, self._asked = options, tolerance
        self._played, self._next_check = 0, 1
        self._estimate = pair.estimator.copies()
        self._least_error, self._stalls = math.inf, 0
        # The target as the latest solve showed it, which knows the value better than the players.
        self._true_target = math.inf

    def advance(self) -> Ending | None:
        self.decision, self.method = None, Run.method
        if self._pair.estimator.driver is None:
            return self._solve_decision(self._pair.bounds(), last=True)
        self._improve_estimate(first=not self._played)
        self._played += 1
        if self._played < self._next_check:
            return None
        self._next_check = math.ceil(1.5 * self._next_check)
        bounds, earlier = self._pair.bounds(), self._least_error
        ending, cost = self._verdict(bounds), self._error_cost(bounds)
        share = _PENALTY_SHARE if self._least_error < earlier / 2 else _LARGEST_SHARE
        settled = cost <= share * min(self._target, self._true_target)
        if ending and (settled or bounds.holds_for == "truth"):
            return ending
        stalled = self._stalls >= _STALLED_CHECKS and self._played >= _LEAST_PATIENCE
        return self._solve_decision(bounds, last=stalled) if settled or stalled else None

    def conclude(self) -> Ending | None:
        if self.decision is None:
            self._check(refine=not self._options.limits.hurried)
        return None

    def _error_cost(self, bounds: JointBounds) -> float:
        """What the estimate's error costs each end: proven, or else guessed from its last moves."""
        cost = error = bounds.value_penalty
        if bounds.holds_for != "truth":
            error, cost = self._pair.effect_since(self._estimate)
            self._estimate = self._pair.estimator.copies()
            # One decision may happen not to feel a move that the best decision would.
            if error > math.sqrt(self._asked.tol) * float(joined(self._estimate).norm()):
                cost = math.inf
        self._stalls = 0 if error < 0.9 * self._least_error else self._stalls + 1
        self._least_error = min(self._least_error, error)
        return cost

    def _solve_decision(self, bounds: JointBounds, last: bool) -> Ending | None:
        """Solve for the decision at the present estimate. If `last`, end whatever the gap."""
        self._verdict(bounds)
        target = min(self._target, self._true_target)
        spent = min(bounds.penalty / target, _LARGEST_SHARE) if target else 0.0
        reply = self._pair.best_reply(self._options, self._asked.share((1 - 2 * spent) * 0.8))
        bounds = bounds.with_lower(reply.lower)
        if reply.upper + bounds.penalty < bounds.upper:
            bounds = bounds.with_decision(reply.value, reply.upper)
            self.decision, self.method = reply.point, reply.method
        if ending := self._verdict(bounds):
            return ending
        self._true_target = self._target
        if bounds.penalty <= _PENALTY_SHARE * self._target:
            return Ending.limit(reply.message or "the decision's bounds allow no narrower interval")
        if not last:
            return None
        return Ending.limit(_STALLED.format(bounds.estimate_error))


class Constrained(Run):
    """Rounds with constraints. A mean is seldom feasible, so it only starts a solve for the result.

    That solve is made at the end, and whenever the estimate may have become good enough. With
    `solving`, the run is `JointEstimation.solve`'s.
    """

    def __init__(
        self,
        pair: Pair,
        tolerance: Tolerance | None,
        options: RunOptions,
        estimates: Iterator[ArrayLike] | None = None,
        solving: bool = False,
    ) -> None:
        super().__init__(pair, tolerance)
        assert pair.constraints is not None
        self._constraints, self._limits = pair.constraints, options.limits
        self._estimates, self._solving = estimates, solving
        self._played, self._next_check = 0, 1 if solving else _CHECK_EVERY
        self._estimate = joined(pair.estimator.tensors) if pair.estimator.tensors else None
        # The next solve waits for the error to fall to `_wanted`.
        self._wanted, self._least_error, self._stalls = math.inf, math.inf, 0

    def advance(self) -> Ending | None:
        pair = self._pair
        if self._solving and pair.estimator.driver is None:
            return self._solve(last=True)
        if self._solving:
            self._improve_estimate(first=not self._played)
        else:
            estimate = None if self._estimates is None else next(self._estimates, self)
            if estimate is self:
                return self.conclude() or Ending.limit("the estimates ran out")
            pair.play(estimate, None, None)
        self._played += 1
        if self._played < self._next_check or not self._tolerance or pair.closure.obstacle():
            return None
        self._next_check = math.ceil(1.5 * self._next_check)
        error = self._error(self._tolerance)
        self._stalls = 0 if error < 0.9 * self._least_error else self._stalls + 1
        self._least_error = min(self._least_error, error)
        stalled = self._stalls >= _STALLED_CHECKS and self._played >= _LEAST_PATIENCE
        last = self._solving and stalled
        return self._solve(last) if last or (error <= self._wanted and error < math.inf) else None

    def conclude(self) -> Ending | None:
        pair = self._pair
        if pair.closure.obstacle():
            self.bounds = pair.bounds()
            with holding(pair.driver.parameters, pair.mean()):
                self.fields = {"violation": self._constraints.violation()}
            self.fields["multipliers"] = self._constraints.multipliers
            return None
        if self._bounded_at == self.rounds:
            return None
        if not (self._solving or self._limits.hurried):
            pair.refine_error()
        return self._solve(last=False)

    def _unsolved(self) -> tuple[JointBounds, list[float]]:
        """What the next bounds will be for, and by how much each constraint must be moved."""
        error = self._pair.estimator.error()
        margins, unknown = self._constraints.margins(error)
        known = not unknown and all(map(math.isfinite, margins))
        bounds = self._pair.lemma.at_estimate(self._pair.value, error, known)
        self.note = Run.note
        if unknown:
            mend = "give constraint_lipschitz"
            if unknown.startswith("equalities"):
                mend = "write it as two constraints with some slack, and " + mend
            self.note = (
                f"{unknown} may read the estimate, so x and the interval hold for the latest "
                f"estimate alone; for the true problem {mend}"
            )
        return bounds, margins if bounds.holds_for == "truth" else [0.0] * len(margins)

    def _error(self, tolerance: Tolerance) -> float:
        """The estimate's error if bounds rest on it; else its latest move, or inf if not small."""
        if not self._solving and self._next_check > 10 * _CHECK_EVERY:
            self._pair.refine_error()
        if (bounds := self._unsolved()[0]).holds_for == "truth":
            return bounds.estimate_error
        if (earlier := self._estimate) is None:
            return 0.0
        self._estimate = joined(self._pair.estimator.tensors)
        move = float((self._estimate - earlier).norm())
        return move if move <= math.sqrt(tolerance.tol) * float(earlier.norm()) else math.inf

    def _solve(self, last: bool) -> Ending | None:
        """Solve at the present estimate. If `last`, end whatever the gap."""
        pair, earlier, (bounds, margins) = self._pair, self.bounds.value, self._unsolved()
        tolerance = (self._tolerance or Tolerance(1e-6, None)).share(0.25)
        rounds = _MOST_ROUNDS if self._solving else max(self.rounds, _LEAST_ROUNDS)

        def solve(start: Any, sign: int) -> Any:
            left = 0.0 if self._limits.hurried else self._limits.seconds_left()
            shifts = [sign * margin for margin in margins]
            return self._constraints.solve(
                start, shifts, tolerance, max_rounds=rounds, time_limit=left
            )

        relaxed, point = tightened, _ = solve(self.decision or pair.mean(), -1)
        shown, shift = relaxed, 2 * max(margins, default=0.0)
        if any(margins) and relaxed.status != Status.INFEASIBLE:
            tightened, inner = solve(point, 1)
            if tightened.status != Status.INFEASIBLE:
                shown, point, shift = tightened, inner, 0.0
        self.decision, self.method = point, shown.method
        ends = (("lower", relaxed), ("upper", tightened))
        self.fields = {
            "proved": tuple(end for end, result in ends if end in result.proved),
            "violation": shown.violation + shift,
            "multipliers": tuple(shown.multipliers),
            "convexity": "probed" if pair.estimator.convexity == "probed" else shown.convexity,
        }
        self._verdict(bounds := bounds.between(relaxed, tightened))
        steady = last or bounds.value == earlier or abs(bounds.value - earlier) <= self._target
        target = self._target if self._tolerance else None
        if ending := constrained_ending(bounds, shown, target, steady):
            return ending
        if bounds.holds_for == "truth":
            share = self._target / (bounds.upper - bounds.lower or 1.0)
            self._wanted = bounds.estimate_error * (min(0.4 * share, 0.5) if share else 0.25)
        return Ending.limit(_STALLED.format(bounds.estimate_error)) if last else None


class Spending(Run):
    """One step of one side a round, until the closures have been called `gradients` times.

    Rounds of the decision are wasted while the estimate is poor, since its mean must later be begun
    again. So the estimator goes first, until Lemma 2's value penalty is below the regret that the
    decision would reach on all that is left. After 1, 4, 16, ... of its steps, a short trial of the
    decision measures that regret, which is extrapolated at the rate 1/T. With no constants,
    a secant stands in for G, and the error is extrapolated from the shrinking moves.
    """

    def __init__(self, pair: Pair, gradients: int) -> None:
        super().__init__(pair)
        self._left, self._reserve = gradients - _PROOF_CALLS, _RESERVE * gradients
        self._moves: deque[float] = deque(maxlen=2 * _WINDOW)
        self._estimate = pair.estimator.copies()
        # How much f changes for a unit move of the estimate.
        self._sensitivity = pair.lemma.lipschitz or 0.0
        # A trial's regret times its gradients, which stays level at the rate 1/T.
        self._pace = 0.0
        self._steps, self._cost = self._schedule(), 1

    def advance(self) -> Ending | None:
        if self._left < self._cost:
            return self.conclude() or Ending.limit()
        calls = self._pair.calls
        step = next(self._steps)
        self._left, calls = self._left - (self._pair.calls - calls), self._pair.calls
        step()
        self._cost = self._pair.calls - calls
        self._left -= self._cost
        return None

    def conclude(self) -> Ending | None:
        return self._check(refine=False)

    def _schedule(self) -> Iterator[Callable[[], object]]:
        steps, next_trial = 0, 1
        while self._left > self._reserve and not (steps and self._settled()):
            yield self._step_estimate
            steps += 1
            if steps == next_trial and self._left > self._reserve + 2 * _TRIAL_ROUNDS:
                yield from self._trial()
                next_trial *= _SPACING
        self._pair.restart_decision()
        while True:
            yield self._pair.decide

    def _step_estimate(self) -> None:
        tensors = self._pair.estimator.tensors
        before = joined(tensors).clone()
        self._pair.estimate()
        self._moves.append(float((joined(tensors) - before).norm()))

    def _trial(self) -> Iterator[Callable[[], object]]:
        pair, left, values = self._pair, self._left, []
        pair.restart_decision()
        for _ in range(_TRIAL_ROUNDS):
            yield pair.decide
            values.append(pair.value)
        regret = pair.regret()
        regret = regret if regret < math.inf else max(values) - min(values)
        self._pace = max(regret, 0.0) * (left - self._left)
        if pair.lemma.lipschitz is None:
            distance, change = pair.effect_since(self._estimate)
            self._sensitivity = max(self._sensitivity, change / distance if distance else 0.0)
            self._estimate = pair.estimator.copies()

    def _settled(self) -> bool:
        error = self._pair.estimator.known_error()
        error = error if error < math.inf else self._guessed_error()
        return error < math.inf and self._sensitivity * error <= self._pace / self._left

    def _guessed_error(self) -> float:
        """What is left to travel, if the moves go on shrinking as they have."""
        moves = list(self._moves)
        if len(moves) < 2 * _WINDOW:
            return math.inf
        earlier, later = max(moves[:_WINDOW]), max(moves[_WINDOW:])
        if later >= earlier:
            return math.inf if later else 0.0
        ratio: float = (later / earlier) ** (1 / _WINDOW)
        return later / (1 - ratio) if ratio < 1 else math.inf
