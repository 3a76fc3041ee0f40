"""Solving a lifted problem as a conic program, and handing the answer to the proofs.

The answer is only a proposal. Its point is valued by the user's own functions, and its multipliers
go to `proofs/lifted/`. If an end stays unproved, the program is solved again with its rows
tightened or its costs tilted, which leaves the proof some slack. Mixing the two answers wins back
most of the price.

An infeasible program is solved again for its least violation, whose multipliers are the proof. An
unbounded one is followed outward from a feasible point, so that is observed and not proved.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_oco.functions import Reading, lifting
from torch_oco.functions.lifting import Atom, Group, LiftedProblem, Region, Unliftable, Vector
from torch_oco.loop import Limits
from torch_oco.maps import Block
from torch_oco.proofs import Point, falls_for_ever, lifted
from torch_oco.proofs.lifted import LowerBound, Minorant, UpperBound, Worst
from torch_oco.search.conic._counterpart import Counterpart, Multipliers
from torch_oco.search.conic._descent import Descent
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._regions import worst_in
from torch_oco.search.conic._solve import solve_program
from torch_oco.search.conic._stopping import Stop

# A solver aims at this share of the gap that is asked for, and each of its margins may cost that.
GAP_SHARE = 0.1
# Rows are tightened, and costs tilted, by at most these shares of their terms. Both are far above
# the libraries' tolerances, and below any digit that a user reads.
_MOST_TIGHTENING, _MOST_TILT = 1e-8, 1e-7
# A tilt may cost this many times its share, as mixing with the first answer wins most of it back.
_TILT_EXCESS = 10.0
# A second solve only serves the proof, so it gets so many times the first's time, plus seconds.
_RETRY_PATIENCE = (2.0, 0.25)
# An unbounded program is followed through boxes of these many times the size of a feasible point.
_RAY_BOXES = (1e3, 1e6, 1e9)


#: The gap that is asked for around a value.
Goal = Callable[[float], float]
#: The user's own rows at a decision, in the given scenario of each group over a region.
Evaluate = Callable[[Vector, Mapping[Group, Worst]], Vector]


@dataclass
class Findings:
    """What a solve had proved when it ended. Later entries are not always the better ones.

    Attributes:
        lowers: Bounds on the Lagrangian. One with no weight on the objective bounds the violation.
        ray: Decisions along which the objective seems to fall without limit.
        converged: Whether the solver itself reached its tolerance.
    """

    method: str
    lowers: list[LowerBound]
    uppers: list[UpperBound]
    ray: list[UpperBound]
    converged: bool = False
    linear: bool = False

    def within(self, goal: Goal) -> bool:
        """Whether both ends are proved, and as near as `goal` asks."""
        upper = min((end.upper for end in self.uppers), default=math.inf)
        lower = max((lower.bound for lower in self.lowers), default=-math.inf)
        return upper < math.inf and upper - lower <= goal(upper)

    @property
    def falling(self) -> list[float]:
        """The objective along the ray, as far as its points are nearly feasible."""
        return values_along(self.ray, 1e-7)

    @property
    def unproved_lower(self) -> float:
        """The best bound that lacks only the proof that its scenarios meet their conditions."""
        return max((f.near for f in self.lowers if f.rate == math.inf), default=-math.inf)

    @property
    def obstacle(self) -> str:
        """What stood in the way of a proof, for a point that is solved."""
        if self.unproved_lower > -math.inf:
            return "the point is solved, but no scenario could be proved to meet every condition"
        return "the point is solved"


def values_along(ray: list[UpperBound], slip: float) -> list[float]:
    """The objective at each point, or nothing if a row misses by over this share of its terms."""
    feasible = all((end.upper_bounds[1:] <= slip * end.sizes[1:]).all() for end in ray)
    return [float(end.upper_bounds[0]) for end in ray] if feasible else []


class LiftedSolver:
    """Solves one lifted problem. Any method raises `Unliftable` if the form does not fit."""

    def __init__(self, problem: LiftedProblem, evaluate: Evaluate, limits: Limits) -> None:
        self._problem, self._evaluate, self._limits = problem, evaluate, limits
        self._patience = math.inf

    @np.errstate(all="ignore")
    def minimise(self, start: Vector, goal: Goal) -> Findings:
        if (found := self._by_descent(start, goal)) is not None:
            return found
        hint = self._hint(start)
        counterpart = Counterpart(self._problem, hint)
        answer = self._first_solve(counterpart.program)
        if answer.status in ("infeasible", "unbounded"):
            found = self.least_violation(start, self._sizes(hint))
            if answer.status == "unbounded" and found.uppers:
                found.ray = self._ray(counterpart, answer, found.uppers[0].point)
            return found
        found = self._proved(counterpart, answer, goal)
        if answer.finer and not found.within(goal):
            answer = self._first_solve(counterpart.program, answer.finer)
            if answer.status == "solved":
                rough, found = found, self._proved(counterpart, answer, goal)
                found.lowers += rough.lowers
                found.uppers[:0] = [end for end in rough.uppers if end.upper < math.inf]
        return found

    @np.errstate(all="ignore")
    def least_violation(self, start: Vector, units: Vector, depth: float = 1e-3) -> Findings:
        """Minimise the largest constraint, each measured in its `units`, down to -`depth`."""
        counterpart = Counterpart(self._problem, self._hint(start), units, depth)
        answer = self._first_solve(counterpart.program)
        found = Findings(answer.method, [], [], [], answer.status == "solved")
        level = abs(float(answer.point[-1]))
        multipliers = counterpart.multipliers(answer)
        if self._take(found, counterpart, answer, multipliers, lambda _: level):
            lower = found.lowers[0]
            if lower.bound <= 0 < lower.near:
                self._retry(found, counterpart, answer, level, margins=False, tilting=True)
        return found

    @np.errstate(all="ignore")
    def prove(
        self, point: Vector, weights: Vector, given: Mapping[Group, Vector], gap: float
    ) -> Findings:
        """Bounds from multipliers found elsewhere, and the groups' `given` scenarios or slopes.

        Any other atom takes its own slope at `point`.
        """
        end = self.upper_bound(self._problem.region.retract(point))
        columns, slopes = self._columns(end.point, end.worst), []
        for group in self._problem.side.groups:
            if not isinstance(atom := group.atom, Atom):
                slopes.append(atom.slopes(given.get(group, end.worst[group].scenario)))
            elif group in given:
                slopes.append(given[group])
            else:
                slopes.append(atom.slope(group.table(group.at(columns))).ravel())
        lower = lifted.lower_bound_beside(self._problem, end, weights, slopes, GAP_SHARE * gap)
        return Findings("players", [lower], [end], [])

    @np.errstate(all="ignore")
    def upper_bound(self, point: Vector) -> UpperBound:
        """The worst cases of a decision."""
        worst: dict[Group, Worst] = {}
        columns = self._columns(point, worst, search=True)
        return lifted.upper_bound_of(self._problem, columns, worst, self._evaluate(point, worst))

    def _proved(self, counterpart: Counterpart, answer: Answer, goal: Goal) -> Findings:
        found = Findings(answer.method, [], [], [], answer.status == "solved")
        found.linear = counterpart.program.linear
        if self._take(found, counterpart, answer, counterpart.multipliers(answer), goal):
            self._prove_both_ends(found, counterpart, answer, goal)
        return found

    def _by_descent(self, start: Vector, goal: Goal) -> Findings | None:
        """None unless the problem suits it, and its point is within the goal or time is up."""
        problem, limits = self._problem, self._limits
        if (descent := Descent.of(problem)) is None:
            return None
        stop = Stop(limits.seconds_left(), limits.poll)
        point = descent.solve(start, stop)
        if not np.isfinite(self._columns(point, {})).all():
            return None
        end = self.upper_bound(point)
        gap, slopes = goal(float(end.values[0])), descent.slopes(point)
        lower = lifted.lower_bound_beside(problem, end, np.ones(1), slopes, GAP_SHARE * gap)
        found = Findings("L-BFGS-B", [lower], [end], [])
        found.converged = found.within(goal)
        return found if found.converged or stop.due() else None

    def _take(
        self,
        found: Findings,
        counterpart: Counterpart,
        answer: Answer,
        multipliers: Multipliers,
        goal: Goal,
    ) -> bool:
        """Add the bounds that an answer proves to `found`. Returns whether it was solved."""
        if answer.status == "stopped" or not np.isfinite(answer.point).all():
            return False
        region = self._problem.region
        for point in (counterpart.on_bounds(answer), counterpart.point(answer)):
            end = self.upper_bound(region.retract(point))
            found.uppers.append(end)
            if end.upper < math.inf or answer.method == "HiGHS":
                break
        spare = GAP_SHARE * goal(float(end.values[0]))
        found.lowers.append(lifted.lower_bound_beside(self._problem, end, *multipliers[::2], spare))
        return answer.status == "solved"

    def _prove_both_ends(
        self, found: Findings, counterpart: Counterpart, answer: Answer, goal: Goal
    ) -> None:
        """Solve again a little inside the constraints, or the dual's, if an end is not proved."""
        lower, value = found.lowers[0], float(found.uppers[-1].values[0])
        gap = goal(value)
        margins = min(end.upper for end in found.uppers) > value + gap / 2
        margins &= bool((found.uppers[-1].upper_bounds[1:][~self._problem.equal[1:]] > 0).any())
        tilting = lower.bound < lower.near - gap / 2
        # From a basis, each change alone takes a few steps. Without one, each solve costs the same.
        together = margins and tilting and answer.method != "HiGHS"
        broken = found.uppers[-1]
        if not (together and self._retry(found, counterpart, answer, gap, True, True)):
            for alone in [True] * margins + [False] * tilting:
                self._retry(found, counterpart, answer, gap, alone, not alone)
        if margins and not self._problem.equal.any():
            self._find_slater_point(found, counterpart, answer, broken)
        inside = min(found.uppers, key=lambda end: end.upper)
        if margins and inside is not broken and inside.upper < math.inf:
            # The margins were far wider than the slips, so most of their price can be won back.
            rows = (
                ~self._problem.equal
                & (broken.upper_bounds > 0)
                & (np.arange(len(broken.values)) > 0)
            )
            slips, slack = broken.upper_bounds[rows], -inside.upper_bounds[rows]
            if (share := max(10 * float((slips / (slips + slack)).max()), 1e-3)) < 0.5:
                found.uppers.append(
                    self.upper_bound(broken.point + share * (inside.point - broken.point))
                )

    def _find_slater_point(
        self, found: Findings, counterpart: Counterpart, first: Answer, broken: UpperBound
    ) -> None:
        """Tighten the rows by ever more than `broken` misses them, until a point is feasible."""
        moving = lifting.magnitudes(self._problem.rows)[:, 1:].sum(1) > 0
        sizes = self._sizes(self._hint(broken.point)) * moving
        share = max(float((broken.upper_bounds / sizes)[1:][moving[1:]].max(initial=0)), 1e-9)
        while all(end.upper == math.inf for end in found.uppers) and share < 1e-2:
            share *= 30
            answer = self._solve(counterpart.perturbed(share * sizes, np.zeros(0)), first.basis)
            if answer.status in ("infeasible", "stopped") or not np.isfinite(answer.point).all():
                return
            end = self.upper_bound(self._problem.region.retract(counterpart.point(answer)))
            found.uppers += [end] * (end.upper < math.inf)

    def _retry(
        self,
        found: Findings,
        counterpart: Counterpart,
        first: Answer,
        gap: float,
        margins: bool,
        tilting: bool,
    ) -> bool:
        """Solve with tightened rows, tilted costs or both, at a price of a share of `gap` each."""
        end, weights = found.uppers[0], np.abs(found.lowers[0].weights)
        budget, sizes = GAP_SHARE * gap, self._sizes(self._hint(end.point))
        tightening = min(_MOST_TIGHTENING, budget / (weights[1:] @ sizes[1:] or 1e-300))
        moving = lifting.magnitudes(self._problem.rows)[:, 1:].sum(1) > 0
        inner, tilt, price = self._inner_multipliers(end.point, weights, sizes)
        share = min(_MOST_TILT, _TILT_EXCESS * budget / (price or 1e-300)) * tilting
        program = counterpart.perturbed(margins * moving * tightening * sizes, share * tilt)
        answer = self._solve(program, first.basis, self._patience)
        if answer.status != "solved":
            return False
        groups = self._problem.side.groups
        multipliers = counterpart.multipliers(answer).plus(inner, share, groups)
        known = len(found.uppers)
        solved = self._take(found, counterpart, answer, multipliers, lambda _: gap)
        # The first point is the better guess, so a later one counts only as a proof.
        found.uppers[known:] = [new for new in found.uppers[known:] if new.upper < math.inf]
        if (
            tilting
            and solved
            and (loss := found.lowers[0].near - found.lowers[-1].bound) > 2 * budget
        ):
            # A share of the tilted multipliers keeps the signs safe, at that share of the price.
            mixed = counterpart.multipliers(first).plus(multipliers, 2 * budget / loss, groups)
            found.lowers.append(lifted.lower_bound_beside(self._problem, end, *mixed[::2], budget))
        return solved

    def _inner_multipliers(
        self, point: Vector, weights: Vector, sizes: Vector
    ) -> tuple[Multipliers, Vector, float]:
        """Multipliers with slack in every direction, the tilt that they add, and what they cost.

        The solution of the tilted program plus these solves the first program's dual, with its
        reduced costs safely signed and with slack for a correction.
        """
        problem, side, (low, high) = self._problem, self._problem.side, self._problem.region.ranges
        columns, far = self._hint(point), 1e6 * np.abs(point).max()
        open_below, open_above = low < point - far, high > point + far
        even = (weights @ sizes) / max((weights > 0).sum(), 1) / sizes.clip(min=1e-150)
        inner = np.where(problem.equal, 0.0, np.maximum(weights, even))
        inner[: problem.objective] = weights[: problem.objective]
        slopes = [_middle(group, columns) for group in side.groups]
        minorant = Minorant(side, slopes)
        term_sizes = minorant.combine(problem.rows, weights + 1e-3 * inner).sizes[side.entries]
        # Without free entries, signed reduced costs are enough.
        inner = inner * (open_below & open_above).any()
        totals = minorant.combine(problem.rows, inner).totals
        reduced = term_sizes * (open_above * 1.0 - open_below)
        ends = np.where(reduced > 0, low, np.where(reduced < 0, high, point))
        loss = inner[0] * problem.objective * (problem.rows @ columns)[0]
        loss += reduced @ (point - ends) - totals[: 1 + side.size] @ columns[: 1 + side.size]
        found = Multipliers(inner, [totals[group.place] for group in side.groups], minorant.slopes)
        tilt = totals[side.entries] - reduced
        return found, tilt, abs(float(loss))

    def _ray(self, counterpart: Counterpart, answer: Answer, start: Vector) -> list[UpperBound]:
        """Ever farther decisions from a feasible `start`, if the program is unbounded."""
        along = _along_ray(start, counterpart.point(answer))
        for points in (along, _within_boxes(counterpart, start, self._solve)):
            ray = []
            with contextlib.suppress(lifting.Unliftable):
                for point in points:
                    ray.append(self.upper_bound(self._problem.region.retract(point)))
            # A solver's ray also passes between constraints that are only nearly parallel.
            if falls_for_ever(values_along(ray, 1e-12)):
                break
        return ray

    def _columns(self, point: Vector, worst: dict[Group, Worst], search: bool = False) -> Vector:
        """All columns at `point`, in central scenarios or the `worst`, which `search` finds."""

        def value(group: Group, columns: Vector) -> Vector:
            region, arguments = group.atom, group.at(columns)
            assert isinstance(region, Region)
            if search:
                errors = lifted.argument_errors(group, columns)[region.rows :]
                worst[group] = worst_in(region, arguments[region.rows :], errors, self._solve)
            scenario = worst[group].scenario if group in worst else region.inside
            return group.summed(arguments * region.slopes(scenario))

        return self._problem.side.values(point, value)

    def _hint(self, point: Vector) -> Vector:
        """The columns at `point`, made finite. They give the cones their units."""
        return np.nan_to_num(self._columns(point, {}), posinf=0, neginf=0)

    def _sizes(self, columns: Vector) -> Vector:
        """The size of the terms in each row. Where they all vanish, a small share of the usual."""
        problem = self._problem
        sizes = lifted.row_sizes(problem, columns)
        usual = np.r_[
            1.0, np.full(len(columns) - 1, np.abs(columns[problem.side.entries]).mean() or 1.0)
        ]
        return np.maximum(sizes, 1e-3 * lifted.row_sizes(problem, usual)).clip(min=1e-150)

    def _first_solve(self, program: Program, basis: Any = None) -> Answer:
        started = time.monotonic()
        answer, (factor, extra) = self._solve(program, basis), _RETRY_PATIENCE
        self._patience = factor * (time.monotonic() - started) + extra
        return answer

    def _solve(self, program: Program, basis: Any = None, seconds: float = math.inf) -> Answer:
        limits = self._limits
        seconds = min(seconds, limits.seconds_left())
        return solve_program(program, seconds, limits.poll, basis)


def _middle(group: Group, columns: Vector) -> Vector:
    """Slopes well inside those that the group's atom allows."""
    atom = group.atom
    if isinstance(atom, Atom):
        return atom.middle(group.table(group.at(columns))).ravel()
    return atom.slopes(atom.inside)


def _along_ray(start: Vector, direction: Vector) -> Iterator[Vector]:
    """Ever farther points on the solver's own ray, if it gave one."""
    if 0 < (length := np.abs(direction).max()) < np.inf:
        yield from (start + radius / length * direction for radius in _radii(start))


def _within_boxes(
    counterpart: Counterpart, start: Vector, solve: Callable[[Program], Answer]
) -> Iterator[Vector]:
    """The best points in growing boxes. Each takes a solve, but they can follow a curve."""
    program, size = counterpart.program, len(start)
    for radius in _radii(start):
        low, high = program.low.copy(), program.high.copy()
        low[:size] = low[:size].clip(min=start - radius)
        high[:size] = high[:size].clip(max=start + radius)
        answer = solve(dataclasses.replace(program, low=low, high=high))
        if answer.status != "solved":
            return
        yield counterpart.point(answer)


def _radii(start: Vector) -> list[float]:
    return [growth * (1 + np.abs(start).max()) for growth in _RAY_BOXES]


class SaddleFindings(NamedTuple):
    """The solver's best pair, and what is proved of it.

    Attributes:
        lower: No x does better than this against the pair's y. It may be -inf.
        upper: No y does better than this against the pair's x. It may be inf.
        findings: All that the solver found.
        proof: The source of `lower`, with the bound that holds only near x.
    """

    point: Point
    lower: float
    upper: float
    findings: Findings
    proof: LowerBound | None = None


class SaddleSolver:
    """Solves a saddle point as a robust problem of one row, if `reading` proves its curvature."""

    def __init__(
        self, phi: Callable[..., Tensor], reading: Reading, blocks: Sequence[Block], limits: Limits
    ) -> None:
        self._phi, self._reading, self._blocks, self._limits = phi, reading, blocks, limits

    @cached_property
    def possible(self) -> bool:
        described = all(block.geometry.has_conic_form for block in self._blocks)
        liftable = described and not lifting.Data.of(self._reading.output).unliftable
        return liftable and self._reading.proves(["convex", "concave"])

    def solve(self, x: Tensor, goal: Goal) -> SaddleFindings | None:
        """Solve from scratch, `x` giving only the scale. None if nothing came of it."""
        return self._run(lambda solver, _: solver.minimise(_entries(x), goal))

    def prove(self, point: Point, gap: float) -> SaddleFindings | None:
        """Bounds at the players' own point, which may hold on unbounded sets too."""
        x, y = map(_entries, point)
        return self._run(lambda solver, group: solver.prove(x, np.ones(1), {group: y}, gap))

    def _run(self, work: Callable[[LiftedSolver, Group], Findings]) -> SaddleFindings | None:
        decision, scenario = (Region.plain(block.geometry, block.shape) for block in self._blocks)

        def evaluate(x: Vector, worst: Mapping[Group, Worst]) -> Vector:
            return _entries(self._phi(*self._point(x, worst[group].scenario)))

        try:
            rows = lifting.lift_uncertain(self._reading, decision.side, scenario, False, 1.0)
            group, problem = (
                decision.side.groups[-1],
                LiftedProblem(decision, rows, np.zeros(1, bool)),
            )
            found = work(LiftedSolver(problem, evaluate, self._limits), group)
        except Unliftable:
            return None
        if not (lowers := [lower for lower in found.lowers if lower.weights[0]]):
            return SaddleFindings([], -np.inf, np.inf, found) if found.ray else None
        lower = max(lowers, key=lambda lower: (lower.bound, lower.near))
        end = min(found.uppers, key=lambda end: end.upper)
        point = self._point(end.point, scenario.scenario(lower.slopes[group]))
        return SaddleFindings(point, lower.bound, end.upper, found, lower)

    def _point(self, *parts: Vector) -> Point:
        pairs = zip(parts, self._blocks, strict=True)
        return [torch.tensor(p, device=b.start.device).view(b.shape) for p, b in pairs]


def _entries(tensor: Tensor) -> Vector:
    return tensor.detach().reshape(-1).cpu().numpy()
