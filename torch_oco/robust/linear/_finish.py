"""Choosing the rows and variables in play, solving on them, and widening the choice."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.maps import Box
from torch_oco.proofs import Point
from torch_oco.proofs.robust import Bounds
from torch_oco.robust.game import Lagrangian
from torch_oco.robust.linear import _tuning as tuning
from torch_oco.robust.linear._core import Core
from torch_oco.robust.model import Model
from torch_oco.search import SIMPLICES, describable, in_play


class _Standing(NamedTuple):
    """A point and its multipliers, with the Lagrangian's gradient and the rows' worst cases."""

    point: Point
    weights: Tensor
    slope: Tensor
    ceilings: Tensor


class LinearFinish:
    """Serves problems that are affine in x and in u, with x in a box or a simplex."""

    def __init__(self, model: Model, bounds: Bounds) -> None:
        self._model, self._bounds = model, bounds
        decision = model.decision
        geometry, start = decision.geometry, decision.start
        self._sums = type(geometry.map) in SIMPLICES and decision.radius.numel() == 1
        self.possible = (
            model.bounded
            and not model.ranks
            and all(term.affine for term in model.terms)
            and not any(term.shared or term.cut for term in model.terms)
            and (self._sums or type(geometry.map) is Box)
            and all(describable(term.block, term.rows) for term, _ in model.uncertain if term.block)
        )
        ends = geometry.ranges(start) if self.possible else (start, start)
        self._low, self._high = (end.reshape(-1) for end in ends)
        self._not_before = 0
        sizes = [1 + (t.block.shape.numel() // t.rows if t.block else 0) for t in model.terms]
        pairs = zip(sizes, model.terms, strict=True)
        self._lines = torch.cat([start.new_full((term.rows,), size) for size, term in pairs])

    @property
    def serves(self) -> bool:
        """Whether the problem is known to be of this kind, with scenarios that are short enough."""
        short = 6 * float(self._lines.square().sum()) < tuning.MOST_ENTRIES / 2
        return self.possible and short

    def attempt(self, game: Lagrangian, rounds: int, goal: float) -> Iterator[None]:
        """Narrow the bounds to within `goal`, if that is worth trying. Pauses after each step."""
        if not self.possible or rounds < self._not_before:
            return
        point = game.engine.best.point
        standing = self._offer(point, game.weights(point))
        if standing is None:
            return
        variables, rows = self._in_play(standing, tuning.NEARLY_RESTING)
        cost, spent = self._cost(variables, rows), rounds * self._round_cost()
        if spent < tuning.EARLIEST * cost:
            self._not_before = int(1.2 * rounds)
            return
        self._not_before = 4 * rounds
        for _ in range(tuning.PASSES):
            if math.isinf(self._cost(variables, rows)):
                return
            x, *scenarios = standing.point
            favoured = self._low.where(self._prices(standing) >= 0, self._high)
            point = [x.where(variables.view(x.shape), favoured.view(x.shape)), *scenarios]
            core = Core(self._model, point, variables, rows, (self._low, self._high))
            solver = core.solver(self._sums, goal)
            if solver is None:
                self.possible = False
                return
            while solver.step():
                yield
            for sharp in (True, False):
                if (standing := self._offer(*core.proposal(solver.best, sharp))) is None:
                    return
                game.adopt(standing.point, standing.weights)
                yield
            wrong, broken = self._wanted(standing, tuning.RESTING)
            if not (wrong & ~variables).any() and not (broken & ~rows).any():
                return
            more_variables, more_rows = self._in_play(standing, tuning.RESTING)
            variables, rows = variables | more_variables, rows | more_rows

    def _offer(self, point: Point, weights: Tensor) -> _Standing | None:
        point = point[: len(self._model.blocks)]
        finite = all(part.isfinite().all() for part in (*point, weights))
        if not finite or (evidence := self._model.evidence(point, weights)) is None:
            return None
        ceilings = self._bounds.weigh(evidence).ceilings
        return _Standing(point, weights, evidence.fields[0].reshape(-1), ceilings)

    def _prices(self, standing: _Standing) -> Tensor:
        """What moving each variable across its range would add to the Lagrangian."""
        x, slope = standing.point[0].reshape(-1), standing.slope
        if self._sums:
            freedom = (x - self._low) * (self._high - x) + 1e-12 * x
            slope = slope - slope @ freedom / freedom.sum()
        return slope * (self._high - self._low)

    def _wanted(self, standing: _Standing, margin: float) -> tuple[Tensor, Tensor]:
        """The variables that are off their bounds or would leave them, and the binding rows."""
        x, prices = standing.point[0].reshape(-1), self._prices(standing)
        margin_x = margin * (self._high - self._low).clamp(max=x.mean() if self._sums else math.inf)
        resting = (x <= self._low + margin_x) & (prices >= 0)
        resting |= (x >= self._high - margin_x) & (prices <= 0)
        scaled = standing.weights.abs() * self._model.scales()
        rows = (scaled > tuning.RESTING * scaled.max()) | (standing.ceilings > 0)
        rows[0] = True
        for term, place in zip(self._model.terms, self._model.places, strict=True):
            rows[place] |= term.equality
        return ~resting, rows

    def _in_play(self, standing: _Standing, margin: float) -> tuple[Tensor, Tensor]:
        variables, rows = self._wanted(standing, margin)
        variables = in_play(variables, -self._prices(standing).abs(), tuning.SPARE)
        rows = in_play(rows, standing.ceilings / self._model.scales(), tuning.SPARE)
        return variables & (self._high > self._low), rows

    def _cost(self, variables: Tensor, rows: Tensor) -> float:
        n, lines = int(variables.sum()), self._lines
        if (
            not n
            or float(lines.sum()) * n + 6 * float(lines.square().sum()) + n * n
            > tuning.MOST_ENTRIES
        ):
            return math.inf
        return tuning.STEPS * (
            n * n * (float(lines[rows].sum()) + n)
            + tuning.PER_CUBE * float(lines[rows].pow(3).sum())
        )

    def _round_cost(self) -> float:
        return tuning.ROUND_OVERHEAD + tuning.PER_COEFFICIENT * float(self._lines.sum()) * len(
            self._low
        )
