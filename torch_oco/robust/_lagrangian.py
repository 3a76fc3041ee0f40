"""A robust problem as a game for mirror prox.

A scenario follows its own row's gradient, and counts in the line search in proportion to its
multiplier. This game is not monotone, so its speed is measured and not proved.
"""

import math

import torch
from torch import Tensor

from torch_oco.maps import Block, Box, EuclideanSimplex
from torch_oco.proofs import Evidence, Point, Sample
from torch_oco.proofs.robust import Bounds, Regrets
from torch_oco.robust.model import Model
from torch_oco.search import MirrorProx

# A row with no multiplier counts this much, beside an average one, while it may be violated.
_ATTENTION = 0.1


class Lagrangian:
    """x against the multipliers and the scenarios, with every row in units of its steepness.

    With `optimising`, the payoff is the objective plus Σ λ·row over λ ≥ 0. Without, it is Σ λ·row
    over the simplex, whose value is the least violation that any x can have.
    """

    def __init__(
        self,
        model: Model,
        bounds: Bounds,
        start: Point,
        weights: Tensor | None,
        *,
        optimising: bool,
    ) -> None:
        self._model, self._bounds, self._optimising = model, bounds, optimising
        scales = model.scales()
        self._factors = (scales[0] / scales)[model.first :]
        self._lead = scales.new_full((model.first,), float(optimising))
        self._attention = torch.zeros_like(scales)
        self._idle = (model.steepness == 0)[model.first :]
        self.blocks, point = list(model.blocks), list(start)
        if len(self._factors):
            guess = torch.zeros_like(self._factors) if weights is None else weights[model.first :]
            block = Block(self._multiplier_set(), guess / self._factors, "multipliers")
            block.width = block.width if optimising and weights is not None else 1.0
            self.blocks.append(block)
            point.append(block.start)
        sample = self.evaluate(point)
        if sample is None:
            raise ValueError("the functions are not finite at the warm start; start without it")
        self.engine = MirrorProx(self, point, sample)

    def with_multipliers(self, point: Point, weights: Tensor) -> Point:
        """A point of the game, from a decision, its scenarios and weights on the rows."""
        multipliers = [weights[self._model.first :] / self._factors] if len(self._factors) else []
        return [*point, *multipliers]

    def adopt(self, point: Point, weights: Tensor) -> None:
        self.engine.adopt(self.with_multipliers(point, weights))

    def values(self) -> Tensor:
        """The rows at the engine's point."""
        return self.engine.sample.values[: self._model.rows]

    def settled(self, share: float) -> bool:
        """Whether the game's gap is below this share of a row's change across the set."""
        model = self._model
        return self.engine.score <= share * float(model.scales()[0]) * math.sqrt(
            model.decision.width
        ) or (
            not self._optimising
            and self._bounds.depth - self._bounds.least_depth
            <= share * math.sqrt(model.decision.width)
        )

    def regrets(self) -> Regrets:
        """Theorem 6's terms for the mean since the last restart."""
        model, mean = self._model, self.engine.mean()
        first = 0 if self._optimising else model.first
        regret, weights = float(mean.regret(0).sum()), model.mean_weights(mean)
        if not self._optimising:
            lower = (model.mean_lagrangian(mean)[0] - regret) / float(weights.sum())
            regret = float(model.mean_values(mean)[first:].max()) - lower
        return Regrets(float(model.scenario_regrets(mean)[first:].max()), regret)

    def evaluate(self, point: Point) -> Sample | None:
        model, weights = self._model, self.weights(point)
        tangent = model.tangent(point, weights)
        if tangent is None:
            return None
        sample = model.sample_of(weights, tangent)
        if len(self._factors):
            gains = tangent.values[model.first :] * self._factors
            if not self._optimising:
                # A constant row that is met must not hide how deep the others can go.
                gains = torch.where(self._idle & (gains <= 0), gains.min(), gains)
            sample = Sample([*sample.fields, -gains], sample.values, [*tangent.point, point[-1]])
        return sample

    def importance(self, point: Point) -> list[Tensor | None]:
        model, weights = self._model, self.weights(point) + self._attention
        counts: list[Tensor | None] = [None] * len(self.blocks)
        for b, (term, place) in enumerate(model.uncertain):
            counts[b + 1] = term.along(weights[place] / model.paces[b], model.blocks[b + 1].radius)
        return counts

    def weigh(self, evidence: Evidence) -> None:
        model, decision = self._model, self._bounds.weigh(evidence)
        if len(self._factors) and model.uncertain and evidence.terms == 1:
            multipliers = evidence.point[-1].abs()
            typical = multipliers.square().sum() / multipliers.sum().clamp(min=1e-300)
            # Otherwise nothing would steer the steps of a scenario whose row looks satisfied.
            doubtful = (decision.upper_bounds > 0) & (model.mean_values(evidence) < 0)
            extra = _ATTENTION * typical.clamp(min=1e-3) * self._factors
            self._attention[model.first :] = doubtful[model.first :] * extra

    def weights(self, point: Point) -> Tensor:
        if not len(self._factors):
            return self._lead
        return torch.cat([self._lead, point[-1] * self._factors])

    def _multiplier_set(self) -> Box | EuclideanSimplex:
        if not self._optimising:
            return EuclideanSimplex()
        model = self._model
        low, high = torch.zeros_like(model.steepness), torch.full_like(model.steepness, math.inf)
        for term, place in zip(model.terms, model.places, strict=True):
            if term.equality:
                # One free multiplier on h does the work of two on h and -h.
                low[place][: term.rows // 2], high[place][term.rows // 2 :] = -math.inf, 0.0
        return Box(low[1:], high[1:])
