"""The conic finish: solve a lifted problem with a library, and have the answer proved."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, LiftedProblem, Region, Vector
from torch_oco.loop import Limits
from torch_oco.proofs import falls_for_ever, lifted
from torch_oco.proofs.lifted import Ceiling, Minorant, Worst
from torch_oco.search import _tuning
from torch_oco.search.conic._counterpart import Counterpart, Multipliers
from torch_oco.search.conic._descent import Descent
from torch_oco.search.conic._findings import Findings, Goal, values_along
from torch_oco.search.conic._program import Answer, Program
from torch_oco.search.conic._rays import along_ray, within_boxes
from torch_oco.search.conic._regions import worst_in
from torch_oco.search.conic._solve import solve_program
from torch_oco.search.conic._stop import Stop

#: The user's own rows at a decision, in the given scenario of each group over a region.
Evaluate = Callable[[Vector, Mapping[Group, Worst]], Vector]


class ConicFinish:
    """Raises `Unliftable` from any method if the lifted form turns out not to fit."""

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
            if answer.status == "unbounded" and found.ceilings:
                found.ray = self._ray(counterpart, answer, found.ceilings[0].point)
            return found
        found = self._proved(counterpart, answer, goal)
        if answer.finer and not found.within(goal):
            answer = self._first_solve(counterpart.program, answer.finer)
            if answer.status == "solved":
                rough, found = found, self._proved(counterpart, answer, goal)
                found.floors += rough.floors
                found.ceilings[:0] = [end for end in rough.ceilings if end.upper < math.inf]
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
            floor = found.floors[0]
            if floor.bound <= 0 < floor.near:
                self._retry(found, counterpart, answer, level, margins=False, nudge=True)
        return found

    @np.errstate(all="ignore")
    def prove(
        self, point: Vector, weights: Vector, scenarios: Mapping[Group, Vector], gap: float
    ) -> Findings:
        """Bounds from multipliers found elsewhere, each atom taking its own slope at `point`."""
        ceiling = self.ceiling(self._problem.region.retract(point))
        columns, slopes = self._columns(ceiling.point, ceiling.worst), []
        for group in self._problem.side.groups:
            if isinstance(atom := group.atom, Atom):
                slopes.append(atom.slope(group.table(group.at(columns))).ravel())
            else:
                slopes.append(atom.slopes(scenarios.get(group, ceiling.worst[group].scenario)))
        floor = lifted.floor_under(
            self._problem, ceiling, weights, slopes, _tuning.FINISH_SHARE * gap
        )
        return Findings("players", [floor], [ceiling], [])

    @np.errstate(all="ignore")
    def ceiling(self, point: Vector) -> Ceiling:
        """The worst cases of a decision."""
        worst: dict[Group, Worst] = {}
        columns = self._columns(point, worst, search=True)
        return lifted.ceiling_of(self._problem, columns, worst, self._evaluate(point, worst))

    def _proved(self, counterpart: Counterpart, answer: Answer, goal: Goal) -> Findings:
        found = Findings(answer.method, [], [], [], answer.status == "solved")
        found.linear = counterpart.program.linear
        if self._take(found, counterpart, answer, counterpart.multipliers(answer), goal):
            self._sharpen(found, counterpart, answer, goal)
        return found

    def _by_descent(self, start: Vector, goal: Goal) -> Findings | None:
        """None unless the problem suits it, and its point is within the goal or time is up."""
        problem, limits = self._problem, self._limits
        if (descent := Descent.of(problem)) is None:
            return None
        stop = Stop(limits.seconds_left(), lambda: limits.interrupted)
        point = descent.solve(start, stop)
        if not np.isfinite(self._columns(point, {})).all():
            return None
        ceiling = self.ceiling(point)
        gap, slopes = goal(float(ceiling.values[0])), descent.slopes(point)
        floor = lifted.floor_under(problem, ceiling, np.ones(1), slopes, _tuning.FINISH_SHARE * gap)
        found = Findings("L-BFGS-B", [floor], [ceiling], [])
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
        """Have an answer proved. False if it holds nothing to work on."""
        if answer.status == "stopped" or not np.isfinite(answer.point).all():
            return False
        region = self._problem.region
        for point in (counterpart.on_bounds(answer), counterpart.point(answer)):
            ceiling = self.ceiling(region.retract(point))
            found.ceilings.append(ceiling)
            if ceiling.upper < math.inf or answer.method == "HiGHS":
                break
        spare = _tuning.FINISH_SHARE * goal(float(ceiling.values[0]))
        found.floors.append(lifted.floor_under(self._problem, ceiling, *multipliers[::2], spare))
        return answer.status == "solved"

    def _sharpen(
        self, found: Findings, counterpart: Counterpart, answer: Answer, goal: Goal
    ) -> None:
        """Solve again a little inside the constraints, or the dual's, if an end is not proved."""
        floor, value = found.floors[0], float(found.ceilings[-1].values[0])
        gap = goal(value)
        margins = min(ceiling.upper for ceiling in found.ceilings) > value + gap / 2
        margins &= bool((found.ceilings[-1].ceilings[1:][~self._problem.equal[1:]] > 0).any())
        nudge = floor.bound < floor.near - gap / 2
        # From a basis, each change alone takes a few steps. Without one, each solve costs the same.
        together = margins and nudge and answer.method != "HiGHS"
        broken = found.ceilings[-1]
        if not (together and self._retry(found, counterpart, answer, gap, True, True)):
            for alone in [True] * margins + [False] * nudge:
                self._retry(found, counterpart, answer, gap, alone, not alone)
        inside = min(found.ceilings, key=lambda ceiling: ceiling.upper)
        if margins and inside is not broken and inside.upper < math.inf:
            # The margins were far wider than the slips, so most of their price can be won back.
            rows = (
                ~self._problem.equal & (broken.ceilings > 0) & (np.arange(len(broken.values)) > 0)
            )
            slips, slack = broken.ceilings[rows], -inside.ceilings[rows]
            if (share := max(10 * float((slips / (slips + slack)).max()), 1e-3)) < 0.5:
                found.ceilings.append(
                    self.ceiling(broken.point + share * (inside.point - broken.point))
                )

    def _retry(
        self,
        found: Findings,
        counterpart: Counterpart,
        first: Answer,
        gap: float,
        margins: bool,
        nudge: bool,
    ) -> bool:
        """Solve with tightened rows, nudged costs or both, at a price of a share of `gap` each."""
        ceiling, weights = found.ceilings[0], np.abs(found.floors[0].weights)
        budget, sizes = _tuning.FINISH_SHARE * gap, self._sizes(self._hint(ceiling.point))
        tightening = min(_tuning.MOST_TIGHTENING, budget / (weights[1:] @ sizes[1:] or 1e-300))
        moving = lifting.magnitudes(self._problem.rows)[:, 1:].sum(1) > 0
        inner, tilt, price = self._inner_multipliers(ceiling.point, weights, sizes)
        share = min(_tuning.MOST_NUDGE, _tuning.NUDGE_EXCESS * budget / (price or 1e-300)) * nudge
        program = counterpart.perturbed(margins * moving * tightening * sizes, share * tilt)
        answer = self._solve(program, first.basis, self._patience)
        if answer.status != "solved":
            return False
        groups = self._problem.side.groups
        multipliers = counterpart.multipliers(answer).plus(inner, share, groups)
        known = len(found.ceilings)
        solved = self._take(found, counterpart, answer, multipliers, lambda _: gap)
        # The first point is the better guess, so a later one counts only as a proof.
        found.ceilings[known:] = [new for new in found.ceilings[known:] if new.upper < math.inf]
        if (
            nudge
            and solved
            and (loss := found.floors[0].near - found.floors[-1].bound) > 2 * budget
        ):
            # A share of the nudged multipliers keeps the signs safe, at that share of the price.
            mixed = counterpart.multipliers(first).plus(multipliers, 2 * budget / loss, groups)
            found.floors.append(lifted.floor_under(self._problem, ceiling, *mixed[::2], budget))
        return solved

    def _inner_multipliers(
        self, point: Vector, weights: Vector, sizes: Vector
    ) -> tuple[Multipliers, Vector, float]:
        """Multipliers with room in every direction, the tilt that they add, and what they cost.

        The solution of the tilted program plus these solves the first program's dual, with its
        reduced costs safely signed and with room for a correction.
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

    def _ray(self, counterpart: Counterpart, answer: Answer, start: Vector) -> list[Ceiling]:
        """Ever farther decisions from a feasible `start`, if the program is unbounded."""
        along = along_ray(start, counterpart.point(answer))
        for points in (along, within_boxes(counterpart, start, self._solve)):
            ray = []
            with contextlib.suppress(lifting.Unliftable):
                for point in points:
                    ray.append(self.ceiling(self._problem.region.retract(point)))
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
        answer, (factor, extra) = self._solve(program, basis), _tuning.RETRY_PATIENCE
        self._patience = factor * (time.monotonic() - started) + extra
        return answer

    def _solve(self, program: Program, basis: Any = None, seconds: float = math.inf) -> Answer:
        limits = self._limits
        seconds = min(seconds, limits.seconds_left())
        return solve_program(program, seconds, lambda: limits.interrupted, basis)


def _middle(group: Group, columns: Vector) -> Vector:
    atom = group.atom
    if isinstance(atom, Atom):
        return atom.middle(group.table(group.at(columns))).ravel()
    return atom.slopes(atom.inside)
