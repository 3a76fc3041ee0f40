"""A robust problem's lifted form, and the translation between it and the model's rows."""

import contextlib
import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions import lifting
from torch_oco.functions.lifting import Data, Group, LiftedProblem, Region, Unliftable, Vector
from torch_oco.loop import Limits
from torch_oco.proofs import Point
from torch_oco.proofs.lifted import LowerBound, UpperBound, Worst
from torch_oco.proofs.robust import Bounds, Decision, Proof
from torch_oco.robust.model import Model, Prober
from torch_oco.search import Findings, LiftedSolver


def data_of(model: Model) -> Data | None:
    """The size and kind of the problem, or None if it has no lifted form."""
    data = model.data
    return None if data.unliftable or not model.decision.geometry.has_conic_form else data


class Lifting:
    """Lifts the model when that is first needed, and shows `bounds` what is proved from it.

    Attributes:
        data: The model's size and kind, whether or not it can be lifted.
        possible: False once the model is known to have no lifted form. Every call then gives None.
    """

    def __init__(self, model: Model, prober: Prober, bounds: Bounds, limits: Limits) -> None:
        self._model, self._prober, self._bounds, self._limits = model, prober, bounds, limits
        self._lifted: LiftedModel | None = None
        self.data, self.possible = model.data, data_of(model) is not None

    def minimise(self, x: Tensor, goal: Callable[[float], float]) -> Findings | None:
        return self._run(lambda lifted: lifted.solver.minimise(lifted.entries(x), goal))

    def least_violation(self, x: Tensor, depth: float) -> Findings | None:
        """In the user's units, down to -`depth`."""
        ones = torch.ones_like(self._model.sizes)
        return self._run(
            lambda lifted: lifted.solver.least_violation(
                lifted.entries(x), lifted.per_row(ones), depth
            )
        )

    def prove(self, point: Point, weights: Tensor, goal: float) -> Findings | None:
        """Bounds from the lifted form at the players' own point, with no solver."""
        return self._run(
            lambda lifted: lifted.solver.prove(
                lifted.entries(point[0]), lifted.per_row(weights), lifted.scenarios(point), goal
            )
        )

    def prove_slopes(self, x: Vector, slopes: Mapping[Group, Vector], goal: float) -> None:
        """Bounds on an objective with no constraints, from slopes for the atoms of `problem`."""
        self._run(lambda lifted: lifted.solver.prove(x, np.ones(1), slopes, goal))

    def problem(self) -> LiftedProblem | None:
        self._run(lambda _: Findings("", [], [], []))
        return self._lifted.problem if self._lifted else None

    def _run(self, work: Callable[["LiftedModel"], Findings]) -> Findings | None:
        if self.possible:
            with contextlib.suppress(Unliftable):
                lifted = self._lifted = self._lifted or LiftedModel(self._model, self._limits)
                found = work(lifted)
                if found.uppers:
                    self._prober.settle_at(lifted.decision(found.uppers[-1]).point)
                lifted.report(found, self._bounds)
                return found
        self.possible = False
        return None


class LiftedModel:
    """Translates between the model's rows and points and the solver's. May raise `Unliftable`."""

    def __init__(self, model: Model, limits: Limits) -> None:
        self._model, decision = model, model.decision
        region = Region.plain(decision.geometry, decision.shape)
        parts, self._groups, kept = [], [], []
        for term, place in zip(model.terms, model.places, strict=True):
            rows = term.lifted(region.side)
            parts.append(region.side.spelled_out(rows) if term.equality else rows)
            self._groups += region.side.groups[-1:] if term.block else []
            kept.append(np.arange(place.start, place.start + term.shape.numel()))
        # For each lifted row, the model's row; and for each of the model's, the lifted one.
        self._kept = np.concatenate(kept)
        starts = np.cumsum([0, *map(len, kept)])
        self._source = np.concatenate(
            [
                start + np.arange(t.rows) % t.shape.numel()
                for start, t in zip(starts, model.terms, strict=False)
            ]
        )
        rows = lifting.stacked(parts, region.side.columns)
        equal = model.equal.cpu().numpy()[self._kept]
        self.problem = LiftedProblem(region, rows, equal, bool(model.first))
        self.solver = LiftedSolver(self.problem, self._evaluate, limits)

    def entries(self, x: Tensor) -> Vector:
        return x.reshape(-1).cpu().numpy()

    def per_row(self, numbers: Tensor) -> Vector:
        kept: Vector = numbers.cpu().numpy()[self._kept]
        return kept

    def scenarios(self, point: Point) -> dict[Group, Vector]:
        return {group: self.entries(u) for group, u in zip(self._groups, point[1:], strict=False)}

    def report(self, found: Findings, bounds: Bounds) -> None:
        """Show `bounds` all that a solve proved."""
        for lower in found.lowers:
            proof = self._proof(lower)
            bounds.accept(proof)
            if lower.rate < math.inf:
                center = self._tensor(lower.point).view(self._model.decision.shape)
                bounds.accept(proof._replace(bound=lower.near, rate=lower.rate, center=center))
        for upper in [*found.uppers, *found.ray]:
            sizes = self.sizes(upper) if found.converged else None
            bounds.offer(self.decision(upper, found.method), upper.upper, sizes)

    def decision(self, upper: UpperBound, method: str = "") -> Decision:
        point = self._point(upper.point, upper.worst)
        values = self._tensor(upper.values[self._source])
        mirrored = self._tensor(self._kept[self._source] != np.arange(len(values))).bool()
        upper_bounds = self._tensor(upper.upper_bounds[self._source])
        return Decision(point, upper_bounds, values.where(~mirrored, -values), method)

    def sizes(self, upper: UpperBound) -> Tensor:
        """The size of each row's terms, which is never far below what a move of x would add."""
        return self._tensor(upper.sizes[self._source]).maximum(1e-3 * self._model.sizes)

    def _proof(self, lower: LowerBound) -> Proof:
        weights = np.zeros(self._model.rows)
        weights[self._kept] = lower.weights
        scenarios = []
        for group, block in zip(self._groups, self._model.blocks[1:], strict=True):
            assert isinstance(group.atom, Region)
            scenario = group.atom.scenario(lower.slopes[group])
            scenarios.append(self._tensor(scenario).view(block.shape))
        return Proof(lower.bound, self._tensor(weights), scenarios)

    def _evaluate(self, x: Vector, worst: Mapping[Group, Worst]) -> Vector:
        return self.per_row(self._model.values(self._point(x, worst)))

    def _point(self, x: Vector, worst: Mapping[Group, Worst]) -> Point:
        parts = [x, *(worst[group].scenario for group in self._groups)]
        return [
            self._tensor(p).view(b.shape) for p, b in zip(parts, self._model.blocks, strict=True)
        ]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.float64, device=self._model.sizes.device)
