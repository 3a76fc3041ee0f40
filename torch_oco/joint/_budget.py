"""A run that divides a budget of gradients between estimating and deciding.

Rounds of the decision are wasted while the estimate is poor, since its mean must later be begun
again. So the estimator goes first, until Lemma 2's value penalty is below the regret that the
decision would reach on all that is left. Short trials of the decision tell what that is.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

from torch_oco.joint._pair import Pair
from torch_oco.joint._runs import Run
from torch_oco.proofs import Ending, joined

# A trial has this many rounds, and the estimator's steps grow by the factor between two trials.
_TRIAL_ROUNDS = 4
_SPACING = 4
# The decision gets at least this share of the budget. An estimator that would take more is so slow
# that its own error then outweighs the decision's.
_RESERVE = 0.15
# The closing proof takes a gradient of g, two of f and a value of f.
_PROOF_CALLS = 4
# Without a bound, the estimate's error is guessed from two runs of this many moves.
_WINDOW = 8


class Spending(Run):
    """One step of one side a round, until the closures have been called `gradients` times."""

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
