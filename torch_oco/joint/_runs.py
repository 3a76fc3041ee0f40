"""The ways to run a joint estimation, as the run loop sees them."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from torch_oco._checks import ArrayLike
from torch_oco.functions.closures import joined
from torch_oco.joint._pair import Pair
from torch_oco.loop import RunOptions
from torch_oco.monitor import Snapshot, add_player, interval_scalars
from torch_oco.proofs import Ending, JointBounds, Tolerance, verdict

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


class Run:
    """What all runs share.

    Attributes:
        bounds: The latest bounds.
        decision: The point that they are for, if that is not the players' mean.
    """

    method = "players"

    def __init__(self, pair: Pair, tolerance: Tolerance | None = None) -> None:
        self._pair, self._tolerance = pair, tolerance
        self.bounds = JointBounds(math.nan)
        self.decision: Any = None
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

    def _check(self, refine: bool) -> Ending | None:
        """Update the bounds. Without bounds for the truth, the value must also be steady to end."""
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
        self._pair.play(None, None, None, quick=True)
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
        return Ending.limit(
            f"the estimate's error is bounded only by {bounds.estimate_error:.2g}, which no longer "
            "falls; ask for a larger tol, or improve the estimator"
        )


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
