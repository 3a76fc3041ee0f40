"""A robust problem's rows, evaluated together."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.maps import Block
from torch_oco.proofs import Evidence, Point, Sample, record_of
from torch_oco.robust._term import Term, linearise


class Tangent(NamedTuple):
    """All rows at one point, and the gradients under some weights on them."""

    values: Tensor
    slope: Tensor
    #: For each uncertain term, each row's gradient in its own scenario.
    ascents: list[Tensor]


class Model:
    """Row 0 is the objective, if there is one. A point is [x, u of each uncertain term, ...].

    Attributes:
        steepness: For each row, how fast it changes with x; 0 if it never seemed to.
        paces: For each uncertain term and row, the factor that turns its ascent into a field.
    """

    def __init__(self, decision: Block, terms: Sequence[Term], has_objective: bool) -> None:
        self.decision, self.terms, self.first = decision, terms, int(has_objective)
        ends = [0, *itertools.accumulate(term.rows for term in terms)]
        self.places = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.rows = ends[-1]
        pairs = zip(terms, self.places, strict=True)
        self.uncertain = [(term, place) for term, place in pairs if term.block]
        self.blocks = [decision, *(term.block for term in terms if term.block)]
        self.bounded = all(block.bounded for block in self.blocks)
        self.ranks = next((term.ranks for term in terms if term.ranks), None)
        self.has_equalities = any(term.equality for term in terms)
        self.steepness = decision.start.new_ones(self.rows)
        self.paces = [decision.start.new_ones(term.rows) for term, _ in self.uncertain]

    def outline(self) -> str:
        return f"{self.rows} rows over " + " and ".join(block.outline() for block in self.blocks)

    def scenarios(self, point: Point) -> list[Tensor | None]:
        """Each term's part of `point`."""
        parts = iter(point[1:])
        return [next(parts) if term.block else None for term in self.terms]

    def values(self, point: Point) -> Tensor:
        pairs = zip(self.terms, self.scenarios(point), strict=True)
        return torch.cat([term.values(point[0], u) for term, u in pairs])

    def tangent(self, point: Point, weights: Tensor) -> Tangent | None:
        """None if anything is not finite."""
        parts = [weights[place] for place in self.places]
        rows, slope, found = linearise(self.terms, point[0], self.scenarios(point), parts)
        values, ascents = torch.cat(rows), [ascent for ascent in found if ascent is not None]
        finite = math.isfinite(sum((part.sum() for part in [slope, *ascents]), values.sum()))
        return Tangent(values, slope, ascents) if finite else None

    def sample(self, point: Point, weights: Tensor, tangent: Tangent) -> Sample:
        """What the weighted rows tell about x and the scenarios, in a form that can be averaged."""
        fields = [tangent.slope]
        numbers = [tangent.values, weights, weights * tangent.values]
        for b, (term, place) in enumerate(self.uncertain):
            u = point[b + 1]
            fields.append(tangent.ascents[b] * term.along(-self.paces[b], u))
            numbers.append((u * term.along(weights[place], u)).reshape(-1))
        return Sample(fields, torch.cat(numbers))

    def record(self, point: Point, weights: Tensor, tangent: Tangent) -> Tensor:
        return record_of(point[: len(self.blocks)], self.sample(point, weights, tangent))

    def evidence(self, point: Point, weights: Tensor) -> Evidence | None:
        tangent = self.tangent(point, weights)
        return tangent and Evidence(self.blocks, self.record(point, weights, tangent), 1)

    # Reading a mean of samples.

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
        for (term, place), u, total in zip(self.uncertain, plain, sums, strict=True):
            weight = term.along(weights[place], u)
            means.append(torch.where(weight > 1e-200, total.view_as(u) / weight, u))
        return means

    def scenario_regrets(self, evidence: Evidence) -> Tensor:
        """For each row, how much its worst scenario can add to its mean value."""
        regrets = torch.zeros_like(self.steepness)
        for b, (term, place) in enumerate(self.uncertain):
            regrets[place] = term.by_row(evidence.regret(b + 1)) / self.paces[b]
        return regrets

    def scales(self) -> Tensor:
        """`steepness`, with the typical one standing in for rows that have none."""
        moving = self.steepness > 0
        return torch.where(
            moving, self.steepness, self.steepness[moving].median() if moving.any() else 1.0
        )
