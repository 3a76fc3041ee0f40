"""Cutting planes, stabilised as in the level method, for worst cases with kinks."""

import math
from collections.abc import Generator, Iterator

import torch
from torch import Tensor

from torch_oco.maps import Block
from torch_oco.proofs import Halt
from torch_oco.search._driver import Judge, Method
from torch_oco.search._level import Cuts, flat
from torch_oco.search.pessimization._oracle import AIM, Oracle, WorstTangent
from torch_oco.search.pessimization._quasi_newton import QuasiNewton

# The level lies this share of the gap below the best value.
_DEPTH = 0.3
# It has stalled after so many steps, for each variable, that have not halved the gap.
_IDLE_STEPS = 10
# It begins again at most so often, in a wider box or with narrower margins.
_RESTARTS = 25
# An equality may miss by this share of an inequality's margin.
_EQUAL = 1e-3

_Mixture = list[tuple[WorstTangent, float]]


class CuttingPlanes(Method):
    """Goes on from where `first` has stalled. Each evaluation counts as a round.

    A point gives a cut from its most violated constraint, or else from the objective. A cut keeps
    only its x and its gradient. The few that prove the bound are evaluated again at the end, so
    that memory does not grow with the scenarios.
    """

    name = "best reply"

    def __init__(self, oracle: Oracle, judge: Judge, first: QuasiNewton) -> None:
        self._oracle, self._judge, self._first = oracle, judge, first
        self._best: WorstTangent | None = None
        self._proved: WorstTangent | None = None

    def forecast(self) -> float:
        first = self._first
        return first.cutting_work() if first.halt is Halt.STALLED and first.best else math.inf

    def advance(self) -> Iterator[None]:
        oracle, start = self._oracle, self._first.best
        assert start is not None
        self._tangents, self._margins = list(self._first.tangents), oracle.margins(start)
        self._best = min([start, *self._tangents], key=self._merit)
        box = None if oracle.block.bounded else oracle.box_around(start)
        solved = False
        for _ in range(_RESTARTS):
            proof = yield from self._minimise(box.block if box else oracle.block)
            if not proof or (box and box.vast):
                break
            # The proof's own multipliers show what the margins cost.
            margins = oracle.margins(self._best._replace(weights=_mean_weights(proof)))
            narrower = bool((margins < self._margins / 2).any())
            self._margins = margins.minimum(self._margins)
            if not (box and box.follow(self._best.x, None, False)) and not narrower:
                self.conclude()
                oracle.prove(proof)
                solved = bool(box) and oracle.solved_nearby()
                break
        self.conclude()
        if not self._judge.verdict():
            self.halt = oracle.hand_over(self._best._replace(weights=start.weights), solved)

    def conclude(self) -> None:
        if self._best and self._best is not self._proved:
            self._oracle.prove([(self._best, 1.0)])
            self._proved = self._best

    def _minimise(self, block: Block) -> Generator[None, None, _Mixture]:
        """Within a bounded set. Returns the tangents that prove the goal met, unless it stalls."""
        assert self._best is not None
        cuts: Cuts[WorstTangent] = Cuts([block], free=0)
        for known in self._tangents:
            self._cut(cuts, known)
        proof = max(
            ([(tangent, 1.0)] for tangent in self._tangents), key=lambda m: self._bound(block, m)
        )
        lower, mark, idle, depth = self._bound(block, proof), math.inf, 0, _DEPTH
        while idle <= _IDLE_STEPS * (cuts.size + 5) and depth > 1e-3:
            upper = self._merit(self._best)
            if (gap := upper - lower) <= AIM * self._oracle.target(lower):
                return proof
            mark, idle = (gap, 0) if gap < mark / 2 else (mark, idle + 1)
            # Until some point is feasible, the objective's cuts must not bind.
            aloof = lower + 1e6 * abs(self._best.fall(block))
            level = upper - depth * gap if gap < math.inf else aloof
            point, sources = cuts.nearest(flat([self._best.x]), -level)
            if point is None:
                if sources and (bound := self._bound(block, sources)) > lower:
                    lower, proof, depth = bound, sources, _DEPTH
                else:
                    # The least-squares solver is at the end of its digits, so aim nearer.
                    depth /= 4
                continue
            self.rounds += 1
            if (tangent := self._oracle.tangent(point[0], self._weights)) is None:
                break
            self._cut(cuts, tangent)
            self._tangents = [*self._tangents[-4 * cuts.size :], tangent]
            self._best = min(tangent, self._best, key=self._merit)
            if self.rounds & (self.rounds - 1) == 0:
                self.conclude()
            yield
        return []

    def _violations(self, values: Tensor) -> Tensor:
        """In the objective's units."""
        oracle = self._oracle
        return (values[1:] - _EQUAL * self._margins * oracle.equal).clamp(min=0) * oracle.factors

    def _weights(self, values: Tensor) -> Tensor:
        excess = torch.cat([values.new_zeros(1), self._violations(values)])
        row = int(excess.argmax())
        weights = torch.zeros_like(values)
        weights[row] = self._oracle.factors[row - 1] if row else 1.0
        return weights

    def _merit(self, tangent: WorstTangent) -> float:
        return math.inf if self._violations(tangent.values).any() else float(tangent.values[0])

    def _intercept(self, tangent: WorstTangent) -> float:
        """The tangent's value at 0, with the inequalities drawn in by their margins."""
        margins = self._margins.masked_fill(self._oracle.equal, 0.0)
        level = tangent.weights @ tangent.values + tangent.weights[1:] @ margins
        return float(level - (tangent.slope * tangent.x).sum())

    def _cut(self, cuts: Cuts[WorstTangent], tangent: WorstTangent) -> None:
        cuts.add(
            flat([tangent.slope]), -self._intercept(tangent), float(tangent.weights[0]), tangent
        )

    def _bound(self, block: Block, mixture: _Mixture) -> float:
        """The least that a weighted sum of tangents takes on the set, per unit of objective."""
        if not (total := sum(share * float(tangent.weights[0]) for tangent, share in mixture)):
            return -math.inf
        slope = torch.stack([share / total * tangent.slope for tangent, share in mixture]).sum(0)
        intercept = sum(share / total * self._intercept(tangent) for tangent, share in mixture)
        return intercept - float(block.geometry.support(-slope).sum())


def _mean_weights(mixture: _Mixture) -> Tensor:
    total = torch.stack([share * tangent.weights for tangent, share in mixture]).sum(0)
    return total / total[0]
