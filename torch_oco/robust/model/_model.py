"""A robust problem's rows, evaluated together, and the scales that random points show in them."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.functions import (
    Perturbation,
    below_tangent,
    interior,
    is_long,
    random_like,
    toward_extreme,
)
from torch_oco.functions.lifting import Data
from torch_oco.maps import Block
from torch_oco.proofs import OUTGROWN, Convexity, Evidence, Point, Sample, record_of
from torch_oco.proofs.robust import Rows
from torch_oco.robust.model._term import Term, linearise


class Tangent(NamedTuple):
    """All rows at one point, and the gradients under some weights on them."""

    #: The point that was asked for, or one a perturbation away from any kink there.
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
        shares = [term.perturbation for term in terms if term.kinked]
        self._perturbed = Perturbation(decision.geometry, least=max(shares)) if shares else None
        blocks = [decision, *(term.block for term in terms if term.block)]
        equal = torch.cat([decision.start.new_full((t.rows,), t.equality).bool() for t in terms])
        super().__init__(blocks, [place for _, place in self.uncertain], equal, has_objective)

    @property
    def convexity(self) -> Convexity:
        return "proved" if all(term.proved for term in self.terms) else "probed"

    @cached_property
    def data(self) -> Data:
        return Data.total(term.data() for term in self.terms)

    def examine_at(self, x: Tensor) -> Tensor:
        """For each row, whether no bound on its worst case can be proved at the decision `x`.

        What was shown on x's set says nothing outside it, so there the terms are examined afresh.
        """
        unbounded = torch.zeros_like(self.equal)
        if not self.decision.geometry.contains(x).all():
            vars(self).pop("data", None)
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

    def terms_at(self, point: Point) -> Tensor:
        pairs = zip(self.terms, self.scenarios(point), strict=True)
        return torch.cat([term.term_sizes(point[0], u) for term, u in pairs])

    def tangent(self, point: Point, weights: Tensor) -> Tangent | None:
        """At a point beside `point` that is on no kink. None if anything is not finite."""
        pairs = zip(self.uncertain, point[1:], strict=False)
        scenarios = [term.off_kinks(u) for (term, _), u in pairs]
        return self.tangent_at([self.off_kinks(point[0]), *scenarios], weights)

    def off_kinks(self, x: Tensor) -> Tensor:
        return self._perturbed(x) if self._perturbed else x

    def tangent_at(self, point: Point, weights: Tensor) -> Tangent | None:
        """`tangent`, for a point that is off the kinks already."""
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


# Evaluations at random points, which catch misuse and measure each row's scale.

# Scales are measured from so many random points, along so many moves of x from each.
_POINTS, _MOVES = 3, 4
# With this many coefficients a call is dear. One gradient then gives a lone row its scale.
_DEAR = 1_000_000
_STRENGTH_PROBES = 8


class Prober:
    """Checks what reading the functions does not, and keeps the model's scales up to date."""

    def __init__(self, model: Model) -> None:
        self._model, self._generator = model, model.generator
        self._changes, self._visits = model.sizes, 0
        self._drawn: dict[int, Tensor] = {}

    def start(self) -> Point:
        """Check the functions, set the model's scales, and return a point to start from."""
        model = self._model
        start = self._finite_start()
        dear = model.rows == 1 and model.convexity == "proved" and model.data.nonzeros >= _DEAR
        points = [self.anywhere() for _ in range(1 if dear else _POINTS)]
        tangents = [model.tangent(point, torch.ones_like(model.sizes)) for point in points]
        for term, u in zip(model.terms, model.scenarios(points[0]), strict=True):
            if u is not None and term.rows > 1 and not term.sound and not term.shared:
                self._require_separate_rows(term, points[0][0], u)
        if dear and tangents[0]:
            model.steepness = model.decision.steepness(tangents[0].slope).norm().reshape(1)
        else:
            self._set_steepness(points, tangents)
        self._set_paces(list(filter(None, tangents)))
        self.near(start.point, start.values)
        return start.point

    def near(self, point: Point, values: Tensor) -> None:
        """Measure the model's `sizes` around `point`, where the rows have these `values`."""
        model, moved = self._model, self._nearby(point)
        changes = (model.values(moved) - values).abs().nan_to_num(0.0, 0.0)
        changes = changes * math.sqrt(point[0].numel())
        model.sizes, self._changes = changes.maximum(self._changes), changes
        # Terms that cancel show at any point of like size, so they are seldom measured again.
        if math.log(1 + self._visits, 8).is_integer() or self._resized(point):
            model.measure_terms(point)
            model.objective_terms = float(model.hidden[0])
            if not point[0].any():
                model.measure_terms(moved)
        self._visits += 1

    def _resized(self, point: Point) -> bool:
        """Whether x has grown or shrunk by far since its terms were measured."""
        size, then = float(point[0].abs().max()), self._model.measured_at
        return size > OUTGROWN * then or 0 < OUTGROWN**8 * size < then

    def settle_at(self, point: Point) -> None:
        """Forget the scales that were measured far from `point`."""
        values, self._visits = self._model.values(point), 0
        self._changes = torch.zeros_like(self._changes)
        for _ in range(2):
            self.near(point, values)

    def around(self, point: Point) -> None:
        """Probe whatever is not proved near `point`, where the bounds' tangents were taken."""
        for term, u in zip(self._model.terms, self._model.scenarios(point), strict=True):
            term.probe_near(point[0], u)

    def require_strength(self, alpha_x: float, alpha_u: float) -> None:
        """Raise if declared moduli of strong convexity are seen to be too large."""
        model = self._model
        for _ in range(_STRENGTH_PROBES if alpha_x or alpha_u else 0):
            here, there = (list(map(self._inside, model.blocks)) for _ in range(2))
            parts = zip(
                model.terms, *map(model.scenarios, (here, there)), model.places, strict=True
            )
            for term, u, other_u, place in parts:
                weights = random_like(model.sizes[place], self._generator).abs() + 0.1
                values, slope, ascent = term.linearise(here[0], u, weights)
                size = values.abs() + model.sizes[place] + model.hidden[place]
                if alpha_x:
                    distance = model.decision.geometry.divergence(there[0], here[0]).sum()
                    least = (
                        slope * (there[0] - here[0])
                    ).sum() + alpha_x * weights.sum() * distance
                    rise = weights @ (term.values(there[0], u) - values)
                    if below_tangent(rise, (least, rise), weights @ size):
                        raise _too_strong(term, "x", alpha_x)
                if alpha_u and term.block and not (u is None or other_u is None or ascent is None):
                    distances = term.by_row(term.block.geometry.divergence(other_u, u))
                    least = term.by_row(ascent * (u - other_u)) + alpha_u * distances
                    fall = values - term.values(here[0], other_u)
                    if below_tangent(fall, (least, fall), size).any():
                        raise _too_strong(term, "u", alpha_u)

    def anywhere(self) -> Point:
        """A random point, inside each set and away from its edge."""
        decision, *blocks = self._model.blocks
        return [self._inside(decision), *map(self._scenario, range(len(blocks)), blocks)]

    def _scenario(self, index: int, block: Block) -> Tensor:
        """A random one. A long one has many entries for chance to act on, so one draw will do."""
        if not is_long(block):
            return self._inside(block)
        if index not in self._drawn:
            center = block.geometry.center(block.start)
            self._drawn[index] = toward_extreme(block, center, self._generator)
        return self._drawn[index]

    def _nearby(self, point: Point) -> Point:
        return [
            z.lerp(self._scenario(b - 1, block), 0.5)
            if b and is_long(block)
            else block.nearby(z, random_like(z, self._generator))
            for b, (block, z) in enumerate(zip(self._model.blocks, point, strict=False))
        ]

    def _inside(self, block: Block) -> Tensor:
        noise = random_like(block.start, self._generator)
        if not block.bounded:
            return block.nearby(block.start, noise).lerp(block.start, 0.1)
        center = block.geometry.center(block.start)
        spread = block.extents() / math.sqrt(block.geometry.size(center))
        return block.retract(center + spread * noise).lerp(center, 0.1)

    def _finite_start(self) -> Tangent:
        model = self._model
        given, inside = [block.start for block in model.blocks], self.anywhere()
        # In a set without bounds, a random point may lie on an edge, where a logarithm fails.
        own = torch.Generator().manual_seed(0)
        deep = [
            z if b.bounded else interior(b.geometry, b.start, 1.0, own)
            for b, z in zip(model.blocks, inside, strict=True)
        ]
        for share, far in ((0.0, inside), (0.01, inside), (0.5, inside), (0.5, deep)):
            point = [a.lerp(b, share) for a, b in zip(given, far, strict=True)]
            if tangent := model.tangent(point, torch.ones_like(model.sizes)):
                return tangent._replace(point=point)
        for term, u, place in zip(model.terms, model.scenarios(point), model.places, strict=True):
            parts = term.linearise(point[0], u, torch.ones_like(model.sizes[place]))
            if not all(part is None or part.isfinite().all() for part in parts):
                break
        raise _not_finite(term, "at the start and near it")

    def _values_inside(self, point: Point) -> Tensor:
        values = self._model.values(point)
        if self._model.bounded and values.isnan().any():
            pairs = zip(self._model.terms, self._model.places, strict=True)
            term = next(term for term, place in pairs if values[place].isnan().any())
            raise _not_finite(term, "at a point inside its sets")
        return values

    def _require_separate_rows(self, term: Term, x: Tensor, u: Tensor) -> None:
        if term.affine_in_u:
            # A row's gradient in its own scenario cannot depend on the weights of the other rows.
            weights = random_like(x.new_empty(term.rows), self._generator).abs() + 0.5
            ones, others = (term.linearise(x, u, w)[2] for w in (weights * 0 + 1, weights))
            assert ones is not None
            assert others is not None
            if not (term.by_row((ones - others).abs()) > 1e-9 * term.by_row(ones.abs())).any():
                return
        # Any two rows differ in some bit of their index, so these trials cover every pair.
        assert term.block is not None
        before, other = term.values(x, u), self._inside(term.block)
        slack = 1e-9 * (before.abs() + (term.values(x, other) - before).abs())
        index = torch.arange(term.rows, device=u.device)
        for bit, side in itertools.product(range((term.rows - 1).bit_length()), (0, 1)):
            moved = (index >> bit) & 1 == side
            after = term.values(x, torch.where(term.along(moved, u), other, u))
            if (leaks := ((after - before).abs() > slack) & ~moved).any():
                raise ValueError(
                    f"value {int(leaks.nonzero()[0])} of {term.name} changes with other rows of u, "
                    "but value i may depend on u[i] alone; check the dimensions that it sums or "
                    "broadcasts over, or pass shared=True if every value reads the whole u"
                )

    def _set_steepness(self, points: list[Point], tangents: list[Tangent | None]) -> None:
        """Estimate every row's gradient norm at once, from changes along random directions."""
        model, slopes = self._model, []
        for point, tangent in zip(points, tangents, strict=True):
            x, *scenarios = tangent.point if tangent else point
            before = tangent.values if tangent else self._values_inside(point)
            for _ in range(_MOVES):
                other = self._inside(model.decision)
                distance = torch.linalg.vector_norm(model.decision.measured(other - x))
                after = self._values_inside([other, *scenarios])
                change = (after - before).abs()
                slopes.append(torch.where(change > 1e-14 * before.abs(), change / distance, 0.0))
                x, before = other, after
        norms = torch.linalg.vector_norm(torch.stack(slopes).nan_to_num(0.0, 0.0), dim=0)
        model.steepness = norms * math.sqrt(points[0][0].numel() / len(slopes))

    def _set_paces(self, tangents: list[Tangent]) -> None:
        """Make each scenario cross its set in as many steps as x takes to cross its own."""
        model = self._model
        unit = model.scales()[0] * math.sqrt(model.decision.width)
        for b, (term, _) in enumerate(model.uncertain if tangents else ()):
            block = model.blocks[b + 1]
            norms = [term.by_row(block.steepness(t.ascents[b]).square()) for t in tangents]
            swing = (torch.stack(norms).mean(0) * block.width).sqrt()
            model.paces[b] = torch.where(swing > 0, unit / swing, 1.0)


def _not_finite(term: Term, where: str) -> ValueError:
    return ValueError(
        f"{term.name} or its gradient is NaN or infinite {where}; check its data, and choose "
        "sets on which it is finite"
        + (", or leave out rows whose limit is infinite" if term.uncertain or term.ranks else "")
    )


def _too_strong(term: Term, variable: str, alpha: float) -> ValueError:
    return ValueError(
        f"{term.name} is not {alpha:g}-strongly {'convex' if variable == 'x' else 'concave'} in "
        f"{variable}, so no bound would hold; lower alpha, or use a pairing that needs none"
    )
