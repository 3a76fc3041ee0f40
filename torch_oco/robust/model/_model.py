"""A robust problem's rows, evaluated together."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.functions import Nudge
from torch_oco.maps import Block
from torch_oco.proofs import Convexity, Evidence, Point, Sample, record_of
from torch_oco.proofs.robust import Rows
from torch_oco.robust.model._term import Term, linearise


class Tangent(NamedTuple):
    """All rows at one point, and the gradients under some weights on them."""

    #: The point that was asked for, or one a nudge away from any kink there.
    point: Point
    values: Tensor
    slope: Tensor
    #: For each uncertain term, each row's gradient in its own scenario.
    ascents: list[Tensor]


class Model(Rows):
    """The terms behind the rows. Its random numbers are seeded, and apart from the user's."""

    def __init__(self, decision: Block, terms: Sequence[Term], has_objective: bool) -> None:
        ends = [0, *itertools.accumulate(term.rows for term in terms)]
        #: Every term with its place among the rows. `terms` and `places` leave out the empty ones.
        self.stated = [(t, slice(*ends[i : i + 2])) for i, t in enumerate(terms)]
        self.places = [place for term, place in self.stated if term.rows]
        terms = [term for term in terms if term.rows]
        self.decision, self.terms = decision, terms
        pairs = zip(terms, self.places, strict=True)
        self.uncertain = [(term, place) for term, place in pairs if term.block]
        self.ranks = next((term.ranks for term in terms if term.ranks), None)
        self.generator = torch.Generator("cpu").manual_seed(0)
        shares = [term.nudge for term in terms if term.kinked]
        self._nudge = Nudge(decision.geometry, least=max(shares)) if shares else None
        blocks = [decision, *(term.block for term in terms if term.block)]
        equal = torch.cat([decision.start.new_full((t.rows,), t.equality).bool() for t in terms])
        super().__init__(blocks, [place for _, place in self.uncertain], equal, has_objective)

    @property
    def convexity(self) -> Convexity:
        return "proved" if all(term.proved for term in self.terms) else "probed"

    def examine_at(self, x: Tensor) -> Tensor:
        """For each row, whether no bound on its worst case can be proved at the decision `x`.

        What was shown on x's set says nothing outside it, so there the terms are examined afresh.
        """
        unbounded = torch.zeros_like(self.equal)
        if not self.decision.geometry.contains(x).all():
            for term, place in zip(self.terms, self.places, strict=True):
                unbounded[place] = not term.examine_at(x)
        return unbounded

    def outline(self) -> str:
        return f"{self.rows} rows over " + " and ".join(block.outline() for block in self.blocks)

    def scenarios(self, point: Point) -> list[Tensor | None]:
        """Each term's part of `point`."""
        parts = iter(point[1:])
        return [next(parts) if term.block else None for term in self.terms]

    def stated_at(self, point: Point) -> list[tuple[Term, Tensor | None, slice]]:
        """Each of `stated`, with its part of `point`."""
        parts = iter(point[1:])
        return [(term, next(parts) if term.block else None, place) for term, place in self.stated]

    def values(self, point: Point) -> Tensor:
        pairs = zip(self.terms, self.scenarios(point), strict=True)
        return torch.cat([term.values(point[0], u) for term, u in pairs])

    def known_worst(self, x: Tensor) -> Tensor | None:
        known = None
        for term, place in self.uncertain:
            if exact := term.worst(x):
                known = torch.full_like(self.sizes, math.inf) if known is None else known
                known[place] = exact[1]
        return known

    def tangent(self, point: Point, weights: Tensor) -> Tangent | None:
        """None if anything is not finite."""
        x, pairs = point[0], zip(self.uncertain, point[1:], strict=False)
        x = self._nudge(x) if self._nudge else x
        point = [x, *(term.off_kinks(u) for (term, _), u in pairs)]
        parts = [weights[place] for place in self.places]
        rows, slope, found = linearise(self.terms, point[0], self.scenarios(point), parts)
        values, ascents = torch.cat(rows), [ascent for ascent in found if ascent is not None]
        finite = math.isfinite(sum((part.sum() for part in [slope, *ascents]), values.sum()))
        return Tangent(point, values, slope, ascents) if finite else None

    def sample_of(self, weights: Tensor, tangent: Tangent) -> Sample:
        return self.sample(tangent.point, weights, tangent.values, tangent.slope, tangent.ascents)

    def record(self, weights: Tensor, tangent: Tangent) -> Tensor:
        return record_of(tangent.point, self.sample_of(weights, tangent))

    def evidence(self, point: Point, weights: Tensor | None = None) -> Evidence | None:
        """The linearisation at `point`. Without `weights` it tells only of the decision."""
        weights = torch.zeros_like(self.sizes) if weights is None else weights
        tangent = self.tangent(point, weights)
        return tangent and Evidence(self.blocks, self.record(weights, tangent), 1)
