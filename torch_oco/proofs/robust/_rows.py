"""How the rows of a robust problem stand in a record, and what a mean of records says of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_oco._precision import rounding
from torch_oco.maps import Block
from torch_oco.proofs._evidence import Evidence, Point, Sample


def along(per_row: Tensor, like: Tensor) -> Tensor:
    """One number for each row, shaped to broadcast against the rows' scenarios or their copies."""
    return per_row.reshape(-1, *[1] * (like.ndim - 1)) if like.ndim else per_row.reshape(())


def by_row(entries: Tensor, rows: int) -> Tensor:
    """Entries of the scenarios, or numbers for their copies, summed within each row."""
    return entries.reshape(rows, -1).sum(1)


def worst_rows(evidence: Evidence, paces: Tensor | float, sizes: Tensor) -> Tensor:
    """Bound each row's worst case, from evidence on its scenario alone at a fixed decision.

    The fields are the rows' ascents times -`paces`, and `sizes` are those of the rows' terms.
    """
    regrets = by_row(evidence.regret(0), len(sizes)) / paces
    return evidence.values + regrets + evidence.noise * (evidence.value_sizes + sizes)


def plain_rows(values: Tensor, sizes: Tensor, entries: int) -> Tensor:
    """Bound rows that have no scenario, given the `sizes` of their terms in so many variables."""
    return values + rounding(entries) * (values.abs() + sizes)


class Rows(ABC):
    """Row 0 is the objective, if there is one. A point is [x, each uncertain term's scenarios].

    Attributes:
        first: The first constraint.
        equal: Which rows are one sign of an equality.
        steepness: For each row, how fast it changes with x; 0 if it never seemed to.
        sizes: For each row, the size of its terms near the point that was probed last.
        hidden: For each row, the size of terms that cancel, and so do not show in `sizes`.
        paces: For each uncertain term and row, the factor that turns its ascent into a field.
    """

    def __init__(
        self, blocks: list[Block], places: Sequence[slice], equal: Tensor, has_objective: bool
    ) -> None:
        self.blocks, self.equal, self.first = blocks, equal, int(has_objective)
        self.rows, self._uncertain = len(equal), places
        self.bounded = all(block.bounded for block in blocks)
        self.steepness = blocks[0].start.new_ones(self.rows)
        self.sizes = self.hidden = torch.zeros_like(self.steepness)
        self.paces = [self.steepness[place].clone() for place in places]

    @property
    def term_sizes(self) -> Tensor:
        """What each row's rounding is in proportion to."""
        return self.sizes + self.hidden

    @abstractmethod
    def known_worst(self, x: Tensor) -> Tensor | None:
        """Each row's worst value at `x` where its term has a formula for that, and else inf."""

    def sample(
        self, point: Point, weights: Tensor, values: Tensor, slope: Tensor, ascents: Point
    ) -> Sample:
        """What the weighted rows tell about x and the scenarios, in a form that can be averaged."""
        fields, numbers = [slope], [values, weights, weights * values]
        for b, place in enumerate(self._uncertain):
            u = point[b + 1]
            fields.append(ascents[b] * along(-self.paces[b], u))
            numbers.append((u * along(weights[place], u)).reshape(-1))
        return Sample(fields, torch.cat(numbers), point)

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
        for place, u, total in zip(self._uncertain, plain, sums, strict=True):
            weight = along(weights[place], u)
            means.append(torch.where(weight > 1e-200, total.view_as(u) / weight, u))
        return means

    def scenario_regrets(self, evidence: Evidence) -> Tensor:
        """For each row, how much its worst scenario can add to its mean value."""
        regrets = torch.zeros_like(self.steepness)
        for b, place in enumerate(self._uncertain):
            regrets[place] = by_row(evidence.regret(b + 1), len(self.paces[b])) / self.paces[b]
        return regrets

    def scales(self) -> Tensor:
        """`steepness`, with the typical one standing in for rows that have none."""
        moving = self.steepness > 0
        return torch.where(
            moving, self.steepness, self.steepness[moving].median() if moving.any() else 1.0
        )
