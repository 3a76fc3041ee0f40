"""Solving a dense robust linear program on a working set of its rows and variables.

It applies when every function is affine in x and in u, x lies in a bounded box or a simplex, and
each row has its own scenario in a polytope or an ellipsoid with a conic form. The players' prices
show which variables will end off their bounds. The others are put on their bounds, and the
coefficients of the rest are read off with `torch.vmap`. The interior-point method solves for them
on the rows that may bind, and the working set widens if the choice was wrong.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_oco.functions import gradients
from torch_oco.maps import Block, Box, Description, Geometry
from torch_oco.proofs import Point
from torch_oco.robust.methods._players import OptimumPlayers
from torch_oco.robust.methods._setting import Setting
from torch_oco.robust.model import Model, Term
from torch_oco.search import GAP_SHARE, Method, in_play
from torch_oco.search.interior import RobustSystem, Rows, SetCone, Solution, follow

# A pass takes in this share more variables and rows than are in use. A second pass costs more
# than the spares do.
_SPARE = 0.3
# The players' variable rests on the bound that its price favours if it is within this share of
# its range from there. Their means approach a bound slowly, and few of those ever leave it.
_NEARLY_RESTING = 0.03
# A working set that has not settled in so many passes is left to the players.
_PASSES = 4
# After a solve, what is within this share of a bound, or of 0, counts as there.
_RESTING = 1e-6
# A solve keeps to this many numbers, 160 MB.
_MOST_ENTRIES = 2e7
# A batch of evaluations may make tensors of this many entries, 16 MB.
_BATCH_ENTRIES = 1 << 21

# The work of a solve: to begin with, and for each multiplication of one step, of which there are
# about 30. Small factorisations are slow, so the cube of a scenario's size counts for more.
_OVERHEAD, _PER_MULTIPLICATION, _PER_CUBE = 2e8, 2, 100
# The working set is chosen afresh when the rounds have grown by the first factor, and after a
# solve by the second.
_STALE, _AGAIN = 1.2, 4


class _Standing(NamedTuple):
    """A point and its multipliers, with the Lagrangian's gradient and the rows' worst cases."""

    point: Point
    weights: Tensor
    slope: Tensor
    worst: Tensor


class LinearRows(NamedTuple):
    """What is known beforehand of a model that the method serves.

    Attributes:
        described: For each term, its rows' sets, or None if it is certain.
        lines: For each row, 1 plus the size of its scenario.
    """

    described: list[Description | None]
    lines: Tensor

    @classmethod
    def of(cls, model: Model) -> "LinearRows | None":
        """None unless the model is known to be of this kind, with scenarios that are short."""
        decision, terms = model.decision, model.terms
        one_simplex = decision.geometry.is_simplex and decision.radius.numel() == 1
        if model.ranks or not model.bounded or not (one_simplex or decision.geometry.is_box):
            return None
        if not all(t.affine and not (t.shared or t.cut) and _has_a_set_a_row(t) for t in terms):
            return None
        sizes = [1 + (t.block.shape.numel() // t.rows if t.block else 0) for t in terms]
        pairs = zip(sizes, terms, strict=True)
        lines = torch.cat([decision.start.new_full((term.rows,), size) for size, term in pairs])
        if _cone_entries(lines) > _MOST_ENTRIES / 2:
            return None
        described = [_described(t.block, t.rows) if t.block else None for t in terms]
        return cls(described, lines) if all(map(SetCone.suits, filter(None, described))) else None


class WorkingSet(Method):
    """A turn either chooses a working set at the players' best point, or solves on that set."""

    def __init__(self, setting: Setting, players: OptimumPlayers, linear: LinearRows) -> None:
        self._setting, self._players, self._linear = setting, players, linear
        self._model, decision = setting.model, setting.model.decision
        self._sums = decision.geometry.is_simplex
        self._low, self._high = (end.flatten() for end in decision.geometry.ranges(decision.start))
        self._choice: tuple[_Standing, Tensor, Tensor] | None = None
        # The players' rounds at which the next working set is chosen.
        self._next = 1.0

    def forecast(self) -> float:
        if self._players.rounds >= self._next:
            return _OVERHEAD
        return self._work(*self._choice[1:]) if self._choice else math.inf

    def advance(self) -> Iterator[None]:
        players, choice, self._choice = self._players, self._choice, None
        if choice is None or players.rounds >= self._next:
            self._next, point = _STALE * players.rounds, players.game.best.point
            if standing := self._offer(point, players.lagrangian.weights(point)):
                self._choice = standing, *self._in_play(standing, _NEARLY_RESTING)
            return
        # Until now it has only offered the players' own point.
        self._next, self._setting.bounds.method = _AGAIN * players.rounds, "interior point"
        for _ in self._solve(*choice):
            if self._setting.judge.verdict():
                break
            yield

    def _solve(self, standing: _Standing, variables: Tensor, rows: Tensor) -> Iterator[None]:
        """Solve on these variables and rows, and again with any that turn out to be missing."""
        goal = GAP_SHARE * self._setting.target()
        cones = [
            SetCone.of(each, self._low) if each else SetCone.certain(term.rows, self._low)
            for term, each in zip(self._model.terms, self._linear.described, strict=True)
        ]
        for _ in range(_PASSES):
            if math.isinf(self._work(variables, rows)):
                return
            x, *scenarios = standing.point
            favoured = self._low.where(self._prices(standing) >= 0, self._high)
            point = [x.where(variables.view(x.shape), favoured.view(x.shape)), *scenarios]
            part = _Subproblem(self._model, point, variables, rows, (self._low, self._high))
            if (system := part.system(cones, goal)) is None:
                self._next = math.inf
                return
            for _ in follow(system, correctors=1):
                yield
            for sharp in (True, False):
                if (found := self._offer(*part.proposal(system.best, sharp))) is None:
                    return
                standing = found
                self._players.resume(standing.point, standing.weights)
                yield
            wrong, broken = self._wanted(standing, _RESTING)
            if not (wrong & ~variables).any() and not (broken & ~rows).any():
                return
            more_variables, more_rows = self._in_play(standing, _RESTING)
            variables, rows = variables | more_variables, rows | more_rows

    def _offer(self, point: Point, weights: Tensor) -> _Standing | None:
        point = point[: len(self._model.blocks)]
        finite = all(part.isfinite().all() for part in (*point, weights))
        if not finite or (evidence := self._model.evidence(point, weights)) is None:
            return None
        worst = self._setting.bounds.weigh(evidence).upper_bounds
        return _Standing(point, weights, evidence.fields[0].reshape(-1), worst)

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
        rows = (scaled > _RESTING * scaled.max()) | (standing.worst > 0)
        rows[0] = True
        for term, place in zip(self._model.terms, self._model.places, strict=True):
            rows[place] |= term.equality
        return ~resting, rows

    def _in_play(self, standing: _Standing, margin: float) -> tuple[Tensor, Tensor]:
        variables, rows = self._wanted(standing, margin)
        variables = in_play(variables, -self._prices(standing).abs(), _SPARE)
        rows = in_play(rows, standing.worst / self._model.scales(), _SPARE)
        return variables & (self._high > self._low), rows

    def _work(self, variables: Tensor, rows: Tensor) -> float:
        """That of a solve on these, or inf if it would take too much memory."""
        n, lines = int(variables.sum()), self._linear.lines
        if not n or n * (float(lines.sum()) + n) + _cone_entries(lines) > _MOST_ENTRIES:
            return math.inf
        step = n * n * (float(lines[rows].sum()) + n) + _PER_CUBE * float(lines[rows].pow(3).sum())
        return _OVERHEAD + _PER_MULTIPLICATION * step


def _cone_entries(lines: Tensor) -> float:
    """The numbers in the rows' cones, if their sets are budgets, which need the most."""
    return 6 * float(lines.square().sum())


def _has_a_set_a_row(term: Term) -> bool:
    """Whether the term is certain, or each of its rows has its own copy of a described set."""
    if (block := term.block) is None or block.geometry.is_box:
        return True
    own = block.map.dim == -1 and block.radius.numel() == term.rows
    return own and block.geometry.has_conic_form


def _described(block: Block, rows: int) -> Description:
    shape, geometry = torch.Size((rows, block.shape.numel() // rows)), block.geometry
    if geometry.is_box:
        geometry = Geometry(Box(*(end.reshape(shape) for end in geometry.ranges(block.start))))
    return geometry.described(shape if geometry.is_box else block.shape, implied=False)


class _Subproblem:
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

    def system(self, cones: Sequence[SetCone | None], goal: float) -> RobustSystem | None:
        """`cones` are the terms'. None if one is missing, or the coefficients cannot be read."""
        model, x, halves = self._model, self._point[0], self._halves
        to_middle = self._low + halves - x.reshape(-1)[self._places]
        groups, planes, heights = [], [x.new_zeros(0, len(halves) + 1)], [x.new_zeros(0)]
        parts = zip(model.terms, model.scenarios(self._point), model.places, cones, strict=True)
        for term, u, place, whole in parts:
            if not (kept := self._kept(place, term.equality)).any():
                continue
            slopes = _slopes_along(term, x, u, self._places, halves.copysign(to_middle))
            if slopes is None or whole is None:
                return None
            slopes = torch.nn.functional.pad(slopes[kept], (0, 1))
            offsets = _offsets_at(term, x, u)[kept] + slopes[..., :-1] @ to_middle
            slopes[..., :-1] *= halves
            cone = whole.of_rows(kept)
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
        if model.decision.geometry.is_simplex:
            planes.append(torch.nn.functional.pad(halves, (0, 1))[None])
            heights.append((x.sum() + to_middle.sum() - 1)[None])
        # The rows are tightened by what the goal can spare, so that x ends strictly feasible.
        goal /= float(self._units[0])
        margin = goal / math.sqrt(int(self._rows.sum()))
        for _, offsets, _ in groups[1:]:
            offsets[:, 0] += margin
        rows = [_joined(list(alike)) for _, alike in itertools.groupby(groups, _kind)]
        return RobustSystem(rows, torch.cat(planes), torch.cat(heights), goal, margin / 2)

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
        if self._model.decision.geometry.is_simplex and len(loose := self._places[sides == 0]):
            x.view(-1)[loose] += (1 - x.sum()) / len(loose)
        return self._model.decision.project(x)

    def _kept(self, place: slice, equality: bool) -> Tensor:
        """The term's rows in the working set. Of h and -h, only the first is."""
        kept = self._rows[place].clone()
        if equality:
            kept[len(kept) // 2 :] = False
        return kept


def _kind(group: tuple[Tensor, Tensor, SetCone]) -> list[torch.Size | None]:
    return [None if part is None else part.shape[1:] for part in group[2]]


def _joined(groups: list[tuple[Tensor, Tensor, SetCone]]) -> Rows:
    """Terms whose cones have one shape, as one group, since a step's cost is mostly per group."""
    slopes, offsets, cones = zip(*groups, strict=True)
    lifts, facets = zip(*cones, strict=True)
    cone = SetCone(torch.cat(lifts), None if facets[0] is None else torch.cat(facets))
    return Rows(torch.cat(slopes), torch.cat(offsets), cone)


def _offsets_at(term: Term, x: Tensor, u: Tensor | None) -> Tensor:
    """The c of shape (rows, 1 + k) for which the rows at `x` are (1, u)·c."""
    if u is None:
        return term.values(x, None)[:, None]
    values, _, ascent = term.linearise(x, u, x.new_ones(term.rows))
    assert ascent is not None
    return _split(values, ascent, u)


def _slopes_along(
    term: Term, x: Tensor, u: Tensor | None, places: Tensor, steps: Tensor
) -> Tensor | None:
    """The derivatives of `_offsets_at` in the entries of x at `places`, which may move by `steps`.

    None if the function cannot be evaluated in batches.
    """
    if term.uncertain and (known := term.uncertain._slopes(places)) is not None:
        return term.sign * known
    with _Largest() as seen, torch.enable_grad():
        term.values(x.detach().requires_grad_(), None if u is None else u.detach().requires_grad_())
    # The first point stays at x.
    places, steps = torch.cat([places[:1], places]), torch.cat([0 * steps[:1], steps])
    size, parts = max(_BATCH_ENTRIES // max(seen.entries, x.numel()), 1), []
    for some, lengths in zip(places.split(size), steps.split(size), strict=True):
        xs = x.reshape(1, -1).repeat(len(some), 1).scatter_add_(1, some[:, None], lengths[:, None])
        try:
            parts.append(_batch(term, xs.view(-1, *x.shape), u))
        except Exception:
            # It may branch on its arguments, or refuse a point just off the set.
            return None
    offsets = torch.cat(parts).permute(1, 2, 0)
    return (offsets[..., 1:] - offsets[..., :1]).div_(steps[1:])


def _batch(term: Term, xs: Tensor, u: Tensor | None) -> Tensor:
    if u is None:
        rows: Tensor = torch.vmap(term.values, in_dims=(0, None))(xs, None)
        return rows[..., None]
    with torch.enable_grad():
        us = u.expand(len(xs), *u.shape).clone().requires_grad_()
        rows = torch.vmap(term.values)(xs, us)
        (ascents,) = gradients(rows.sum(), [us])
    return _split(rows.detach(), ascents, u)


def _split(values: Tensor, ascents: Tensor, u: Tensor) -> Tensor:
    ascents = ascents.reshape(*values.shape, -1)
    nominal = values - (ascents * u.reshape(values.shape[-1], -1)).sum(-1)
    return torch.cat([nominal[..., None], ascents], -1)


class _Largest(TorchFunctionMode):
    """Finds the size of the largest tensor that depends on the arguments."""

    entries = 1

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor) and result.requires_grad:
            self.entries = max(self.entries, result.numel())
        return result
