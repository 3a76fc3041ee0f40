"""A smooth loss plus weights on |x - c|, over a box: sparse regression and its kin.

With x = c + p - q for p, q ≥ 0 the kinks become bounds, and L-BFGS-B needs only products with the
data. A conic solver would factorise a matrix of the data's size at each step.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torch_oco.functions import lifting
from torch_oco.functions.lifting import Atom, Group, LiftedProblem, Side, Sparse, Vector, atoms
from torch_oco.maps import factors_of
from torch_oco.search.conic._stopping import Stop

# L-BFGS-B is tried on more coefficients than this. On fewer, a conic solver takes no time either.
_DESCENT_ABOVE = 10_000
# It gets a step for each so many coefficients, between the two limits. A failure then costs a
# fraction of the conic solve that follows.
_COEFFICIENTS_A_STEP, _FEWEST_STEPS, _MOST_STEPS = 200, 400, 3000
# A matrix with this share of nonzeros is multiplied quicker as a dense one.
_FULL = 0.25

_FINITE_EVERYWHERE = (atoms.Softplus, atoms.LogSumExp, atoms.Exp, atoms.Huber)


class _Loss(NamedTuple):
    """weights·atom(matrix @ x + offset)."""

    group: Group
    atom: Atom
    weights: Vector
    matrix: Sparse | Vector
    offset: Vector


class Descent:
    def __init__(self, problem: LiftedProblem) -> None:
        self._side = side = problem.side
        self._low, self._high = problem.region.ranges
        row = lifting.widened(problem.rows, side.columns).toarray()[0]
        self._linear, self._losses = row[side.entries], []
        self._kinks, self._centers = np.zeros((2, side.size))
        self._strengths, self._possible = np.zeros(side.size), True
        for group in side.groups:
            assert isinstance(group.atom, Atom)
            matrix, offset = (
                group.arguments[:, side.entries],
                group.arguments[:, :1].toarray()[:, 0],
            )
            if isinstance(group.atom, atoms.Abs):
                self._add_kinks(row[group.place], matrix, offset)
                continue
            squares = lifting.with_values(matrix, matrix.data**2)
            self._strengths += row[group.place][group.owners] @ squares
            if matrix.nnz > _FULL * math.prod(matrix.shape):
                matrix = matrix.toarray()
            self._losses.append(_Loss(group, group.atom, row[group.place], matrix, offset))

    @classmethod
    def of(cls, problem: LiftedProblem) -> "Descent | None":
        """None for a problem of another kind, or one that a conic solver does quickly."""
        side, region = problem.side, problem.region
        factors = factors_of(region.geometry, region.shape)
        if problem.rows.shape[0] > 1 or not all(f.geometry.is_box for f in factors):
            return None
        if not problem.objective or not all(_suits(group, side.size) for group in side.groups):
            return None
        if _coefficients(side) < _DESCENT_ABOVE:
            return None
        descent = cls(problem)
        return descent if descent._possible and descent._strengths.any() else None

    def solve(self, start: Vector, stop: Stop) -> Vector:
        """The best point found, of which nothing is proved."""
        from scipy import optimize

        kinked, size = np.flatnonzero(self._kinks), len(start)
        # A kink outside the box is a slope within it, which the bounds on p and q then express.
        centers = self._centers.clip(self._low, self._high) * (self._kinks > 0)
        units = np.where(self._strengths > 0, self._strengths, self._strengths.max()) ** -0.5
        owners, signs = np.r_[:size, kinked], np.r_[np.ones(size), -np.ones(len(kinked))]
        steps, prices = signs * units[owners], (self._kinks * units)[owners]
        low = np.r_[np.where(self._kinks > 0, 0.0, self._low), np.zeros(len(kinked))]
        high = np.r_[self._high - centers, (centers - self._low)[kinked]]
        bounds = optimize.Bounds(low / units[owners], high / units[owners])

        def point(parts: Vector) -> Vector:
            found: Vector = centers + np.bincount(owners, steps * parts, size)
            return found

        def evaluate(parts: Vector) -> tuple[float, Vector]:
            value, gradient = self._smooth(point(parts))
            return value + float(prices @ parts), steps * gradient[owners] + prices

        def poll(_: object) -> None:
            if stop.due():
                raise StopIteration

        parts = ((start - centers)[owners] / steps).clip(bounds.lb, bounds.ub)
        count = _coefficients(self._side) // _COEFFICIENTS_A_STEP
        count = min(max(count, _FEWEST_STEPS), _MOST_STEPS)
        # It goes on until rounding stops it, as a proof needs a gradient near 0.
        options = {"ftol": 0.0, "gtol": 0.0, "maxiter": count, "maxfun": 2 * count}
        minimise: Any = partial(optimize.minimize, method="L-BFGS-B", jac=True)
        found = minimise(evaluate, parts, bounds=bounds, callback=poll, options=options)
        return point(found.x).clip(self._low, self._high)

    def slopes(self, point: Vector) -> list[Vector]:
        """For each group, its slopes at `point`. Those at kinks cancel the gradient if they can."""
        columns, found = self._side.values(point), []
        pull = -self._smooth(point)[1] / self._kinks.clip(min=1e-300)
        shares = np.where(point == self._centers, pull.clip(-1, 1), np.sign(point - self._centers))
        for group in self._side.groups:
            assert isinstance(group.atom, Atom)
            slopes = group.atom.slope(group.table(group.at(columns))).ravel()
            if isinstance(group.atom, atoms.Abs):
                matrix = group.arguments[:, self._side.entries]
                varying = np.diff(matrix.indptr) > 0
                slopes[varying] = np.sign(matrix.data) * shares[matrix.indices]
            found.append(slopes)
        return found

    def _add_kinks(self, weights: Vector, matrix: Sparse, offset: Vector) -> None:
        rows, entries = lifting.row_of_entries(matrix), matrix.indices
        centers, fresh = -offset[rows] / matrix.data, self._kinks[entries] == 0
        self._centers[entries[fresh]] = centers[fresh]
        self._possible &= bool((self._centers[entries] == centers).all())
        self._kinks += weights @ lifting.magnitudes(matrix)

    def _smooth(self, point: Vector) -> tuple[float, Vector]:
        value, gradient = self._linear @ point, self._linear.copy()
        for group, atom, weights, matrix, offset in self._losses:
            table = group.table(matrix @ point + offset)
            value += weights @ atom.value(table)
            gradient += (weights[:, None] * atom.slope(table)).ravel() @ matrix
        return float(value), gradient


def _coefficients(side: Side) -> int:
    return sum(group.arguments.nnz for group in side.groups)


def _suits(group: Group, size: int) -> bool:
    """Whether its arguments are affine, and it is smooth or else the abs of single entries."""
    atom, arguments = group.atom, group.arguments
    if arguments.indices.max(initial=0) > size:
        return False
    if isinstance(atom, atoms.Abs):
        return bool(np.diff(arguments[:, 1:].indptr).max() <= 1)
    return isinstance(atom, _FINITE_EVERYWHERE) or (isinstance(atom, atoms.Power) and atom.p == 2)
