"""A lifted problem as one conic program, and a solver's answer in the problem's own terms."""

import dataclasses
from typing import NamedTuple

import numpy as np

from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, LiftedProblem, Vector, atoms
from torch_oco.search.conic._epigraphs import state_region
from torch_oco.search.conic._program import Answer, Program

# An atom with less than this share of the largest weight says nothing about its slopes.
_WEIGHTLESS = 1e-30


class Multipliers(NamedTuple):
    """A weight for each row, and for each group its atoms' weights and its slopes."""

    weights: Vector
    atom_weights: list[Vector]
    slopes: list[Vector]

    def plus(self, other: "Multipliers", share: float, groups: list[Group]) -> "Multipliers":
        atom_weights, slopes = [], []
        for index, group in enumerate(groups):
            ours, theirs = self.atom_weights[index], share * other.atom_weights[index]
            atom_weights.append(ours + theirs)
            mix = (theirs / atom_weights[-1].clip(min=1e-300))[group.owners]
            slopes.append((1 - mix) * self.slopes[index] + mix * other.slopes[index])
        return Multipliers(self.weights + share * other.weights, atom_weights, slopes)


class Counterpart:
    """The robust counterpart: each atom is replaced by its epigraph, each worst case by its dual.

    With `units`, the program seeks the least t for which every constraint is at most t·units
    instead, down to a `depth` below 0.
    """

    def __init__(
        self, problem: LiftedProblem, hint: Vector, units: Vector | None = None, depth: float = 1.0
    ) -> None:
        self._problem, self._hint = problem, hint
        self._squares = _squares_in_cost(problem) if units is None else {}
        self._builder, self._arguments, _ = state_region(problem.region, hint, None, self._squares)
        builder, equal = self._builder, problem.equal
        self._rows = rows = builder.define(problem.rows)
        self._limits = limits = ~equal & (np.arange(len(rows)) >= problem.objective)
        self._optimising = units is None
        if units is None:
            self._place = builder.add("orthant", int(limits.sum()), (rows[limits], -1.0))
            builder.add("zero", int(equal.sum()), (rows[equal], -1.0))
            self.program = self._with_squares(builder.program(rows[0], 1.0))
            return
        level = builder.variables(1, -depth)
        for chosen, sign in ((limits | equal, -1.0), (equal, 1.0)):
            builder.add("orthant", int(chosen.sum()), (rows[chosen], sign), (level, units[chosen]))
        self.program = builder.program(level, 1.0)

    def perturbed(self, margins: Vector, tilt: Vector) -> Program:
        """The program with its inequalities tightened by `margins`, and its cost tilted."""
        program = self.program
        offset, cost = program.offset.copy(), program.cost.copy()
        if self._optimising:
            offset[program.equalities :][self._place] -= margins[self._limits]
        cost[: len(tilt)] += tilt
        return dataclasses.replace(program, offset=offset, cost=cost)

    def point(self, answer: Answer) -> Vector:
        return answer.point[: self._problem.side.size]

    def multipliers(self, answer: Answer) -> Multipliers:
        prices, side = self._builder.prices(answer.duals), self._problem.side
        weights, atom_weights, slopes = -prices[self._rows], [], []
        weights[: self._problem.objective] = self._optimising
        columns = np.r_[1.0, answer.point[: side.columns - 1]]
        received = weights @ lifting.widened(self._problem.rows, side.columns)
        for group, arguments in zip(side.groups, self._arguments, strict=True):
            received[: group.first] -= prices[arguments] @ group.arguments
        for group, arguments in zip(side.groups, self._arguments, strict=True):
            atom, weight = group.atom, prices[group.place].clip(min=0)
            if isinstance(atom, Atom) and atom.steep_at_zero:
                # At 0 a tiny weight meets a huge slope. Their product is right only if the weight
                # is the one that the proof will give the atom, and not the solver's own.
                weight = received[group.place].clip(min=0)
            if isinstance(atom, Atom):
                usual = atom.slope(group.table(group.at(columns))).ravel()
            else:
                usual = atom.slopes(atom.inside)
            spread = weight[group.owners]
            known = spread > _WEIGHTLESS * weight.max()
            slopes.append(np.where(known, -prices[arguments] / spread.clip(min=1e-300), usual))
            atom_weights.append(self._squares.get(group, weight))
        return Multipliers(weights, atom_weights, slopes)

    def on_bounds(self, answer: Answer) -> Vector:
        """The point, with each entry that an interior point left beside a bound put on it."""
        program, size = self.program, self._problem.side.size
        reduced = (program.cost - answer.duals @ program.matrix)[:size]
        point, low, high = self.point(answer), program.low[:size], program.high[:size]
        if np.isinf(low).all() and np.isinf(high).all():
            return point
        sizes = lifting.magnitudes(program.matrix)
        terms = (np.abs(program.cost) + np.abs(answer.duals) @ sizes)[:size]
        nearest = np.where(reduced > 0, low, high)
        close = np.abs(point - nearest) <= 1e-7 * np.abs(point).max()
        return np.where(close & (np.abs(reduced) > 1e-6 * terms), nearest, point)

    def _with_squares(self, program: Program) -> Program:
        if not self._squares:
            return program
        curvature = np.zeros(1 + len(program.cost))
        for group, weights in self._squares.items():
            terms = group.arguments
            np.add.at(curvature, terms.indices, 2 * weights * terms.data**2)
        return dataclasses.replace(program, curvature=curvature[1:])


def _squares_in_cost(problem: LiftedProblem) -> dict[Group, Vector]:
    """The weights of the squares of single columns that only the objective reads.

    As the program's curvature they are solved more exactly than as cones, and in any units.
    """
    side, read = problem.side, np.zeros(problem.side.columns, bool)
    for matrix in (problem.rows[1:], *(group.arguments for group in side.groups)):
        read[matrix.indices] = True
    weights = lifting.widened(problem.rows[:1], side.columns).toarray()[0]
    return {
        group: weights[group.place]
        for group in side.groups
        if isinstance(group.atom, atoms.Power)
        and group.atom.p == 2
        and not read[group.place].any()
        and (np.diff(group.arguments.indptr) == 1).all()
        and group.arguments.indices.all()
    }
