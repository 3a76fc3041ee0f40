"""A robust linear program on some of its rows and variables, in the conic solver's terms."""

import itertools
import math

import torch
from torch import Tensor

from torch_oco.maps import Box
from torch_oco.proofs import Point
from torch_oco.robust.linear._coefficients import offsets_at, slopes_along
from torch_oco.robust.model import Model
from torch_oco.search import Cone, ConicSolver, Rows, Solution, cone_of


class Core:
    """The problem with all other variables held where they are, and all other rows dropped."""

    def __init__(
        self,
        model: Model,
        point: Point,
        variables: Tensor,
        rows: Tensor,
        ends: tuple[Tensor, Tensor],
    ) -> None:
        self._model, self._point, self._rows = model, point, rows
        self._places = variables.nonzero()[:, 0]
        self._low, self._high = (end[self._places] for end in ends)
        self._halves = (self._high - self._low) / 2
        self._units = torch.ones_like(model.steepness)

    def solver(self, sums: bool, goal: float) -> ConicSolver | None:
        """None if the coefficients cannot be read."""
        model, x, halves = self._model, self._point[0], self._halves
        to_middle = self._low + halves - x.reshape(-1)[self._places]
        groups, planes, heights = [], [x.new_zeros(0, len(halves) + 1)], [x.new_zeros(0)]
        parts = zip(model.terms, model.scenarios(self._point), model.places, strict=True)
        for term, u, place in parts:
            if not (kept := self._kept(place, term.equality)).any():
                continue
            slopes = slopes_along(term, x, u, self._places, halves.copysign(to_middle))
            if slopes is None:
                return None
            slopes = torch.nn.functional.pad(slopes[kept], (0, 1))
            offsets = offsets_at(term, x, u)[kept] + slopes[..., :-1] @ to_middle
            slopes[..., :-1] *= halves
            cone = cone_of(term.block, term.rows, x).of_rows(kept)
            # Each row is measured by how much it changes across the box.
            gram = slopes @ slopes.mT
            units = ((gram @ cone.lift) * cone.lift).sum(1).amax(1).sqrt()
            units = units.maximum(1e-9 * offsets.abs().amax(1))
            self._units[place][kept] = units = units.where(units > 0, 1.0)
            slopes, offsets = slopes.div_(units[:, None, None]), offsets / units[:, None]
            if place.start == 0:
                slopes[0, 0, -1], offsets[0, 0] = -1, 0
            if term.equality:
                planes.append(slopes[:, 0])
                heights.append(offsets[:, 0])
            else:
                groups.append((slopes, offsets, cone))
        if sums:
            planes.append(torch.nn.functional.pad(halves, (0, 1))[None])
            heights.append((x.sum() + to_middle.sum() - 1)[None])
        # The rows are tightened by what the goal can spare, so that x ends strictly feasible.
        goal /= float(self._units[0])
        margin = goal / math.sqrt(int(self._rows.sum()))
        for _, offsets, _ in groups[1:]:
            offsets[:, 0] += margin
        rows = [_joined(list(alike)) for _, alike in itertools.groupby(groups, _kind)]
        return ConicSolver(rows, torch.cat(planes), torch.cat(heights), goal, margin / 2)

    def proposal(self, found: Solution, sharp: bool) -> tuple[Point, Tensor]:
        """The point and the multipliers. If `sharp`, what is nearly on a bound is put on it."""
        model, x = self._model, self._point[0].flatten().clone()
        free = self._low + self._halves * (1 + found.z[:-1])
        if sharp:
            free = torch.where(found.sides < 0, self._low, self._high.where(found.sides > 0, free))
        x[self._places] = free
        point = [self._onto_set(x.view(model.decision.shape), found.sides * sharp)]
        weights, pairs, prices = torch.zeros_like(self._units), list(found.pairs), found.prices
        parts = zip(model.terms, model.scenarios(self._point), model.places, strict=True)
        for term, u, place in parts:
            kept = self._kept(place, term.equality)
            scenarios = None if u is None else u.reshape(term.rows, -1).clone()
            if term.equality:
                weights[place][kept], prices = prices[: term.rows // 2], prices[term.rows // 2 :]
            elif kept.any():
                pair, rest = pairs.pop(0).tensor_split([int(kept.sum())])
                pairs[:0] = [rest] if len(rest) else []
                weights[place][kept] = pair[:, 0].clamp(min=0)
                if scenarios is not None:
                    scenarios[kept] = pair[:, 1:] / pair[:, :1].clamp(min=1e-300)
            if term.block and scenarios is not None:
                point.append(term.block.project(scenarios.view(term.block.shape)))
        weights = weights / self._units
        return point, weights / weights[0]

    def _onto_set(self, x: Tensor, sides: Tensor) -> Tensor:
        """Project, after letting the variables that are off their bounds make up a sum of 1."""
        if type(self._model.decision.map) is not Box and len(loose := self._places[sides == 0]):
            x.view(-1)[loose] += (1 - x.sum()) / len(loose)
        return self._model.decision.project(x)

    def _kept(self, place: slice, equality: bool) -> Tensor:
        """The term's rows in the core. Of h and -h, only the first is."""
        kept = self._rows[place].clone()
        if equality:
            kept[len(kept) // 2 :] = False
        return kept


def _kind(group: tuple[Tensor, Tensor, Cone]) -> list[torch.Size | None]:
    return [None if part is None else part.shape[1:] for part in group[2]]


def _joined(groups: list[tuple[Tensor, Tensor, Cone]]) -> Rows:
    """Terms whose cones have one shape, as one group, since a step's cost is mostly per group."""
    slopes, offsets, cones = zip(*groups, strict=True)
    lifts, facets, insides = zip(*cones, strict=True)
    cone = Cone(
        torch.cat(lifts), None if facets[0] is None else torch.cat(facets), torch.cat(insides)
    )
    return Rows(torch.cat(slopes), torch.cat(offsets), cone)
