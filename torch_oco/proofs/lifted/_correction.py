"""Proof that a linear system has an exact solution near an approximate one.

A bound over free variables needs a slope of exactly 0, and a feasible point must meet its
equalities exactly. Floating point gives neither, but an approximate right inverse proves that a
small correction exists (Jansson 2004; Neumaier and Shcherbina 2004).

A proof of infeasibility is mostly degenerate: more slopes must be 0 than there are multipliers to
move, as when flows go round a ring. No inverse exists then, and `Rational` shows by exact
elimination that the surplus equations follow from the others.
"""

import heapq
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from torch_oco._precision import rounding
from torch_oco.functions import lifting
from torch_oco.functions.lifting import Sparse, Vector
from torch_oco.proofs.lifted._minorant import Minorant

# The inverse is dense, so these limit its cost to about a second.
_MOST_EQUATIONS = 2500
_MOST_ENTRIES = 2e7
# Up to this size it costs next to nothing, and its enclosure is the tighter one.
_FEW_EQUATIONS = 500
# An equation's own move is relied on if it can make up for this many times the residual.
_AMPLE = 100
# The inverse favours moves with much slack, by at most this ratio. Its square costs digits.
_FAVOUR = 1e5


class Enclosure(NamedTuple):
    """Each number lies within `radius` of `middle`."""

    middle: Vector
    radius: Vector

    @property
    def size(self) -> Vector:
        return np.abs(self.middle) + self.radius


def correction(
    effects: Sparse, errors: Sparse, residual: Enclosure, slack: Vector
) -> Enclosure | None:
    """Enclose moves θ with |θ| ≤ `slack` and θ @ effects + residual = 0, or None if none is proved.

    It holds for any effects within `errors` of those given, and any residual in its enclosure.
    """
    if effects.shape[1] > _FEW_EQUATIONS and (found := _in_turn(effects, errors, residual, slack)):
        return found
    return _together(effects, errors, residual, slack)


def _together(
    effects: Sparse, errors: Sparse, residual: Enclosure, slack: Vector
) -> Enclosure | None:
    if (equations := effects.shape[1]) > _MOST_EQUATIONS:
        return None
    units = lifting.magnitudes(effects).T @ slack
    if not (units > 0).all():
        return None
    effects, errors = (lifting.with_values(m, m.data / units[m.indices]) for m in (effects, errors))
    residual = Enclosure(residual.middle / units, residual.radius / units)
    lengths = np.sqrt(lifting.with_values(effects, effects.data**2).sum(1))
    strengths = slack * lengths
    order = np.argsort(-strengths)[: min(int(_MOST_ENTRIES / equations), (strengths > 0).sum())]
    # Near a vertex the moves with real slack are just enough, and the others would be overdrawn.
    strong = max(equations, int((strengths * _FAVOUR >= strengths.max()).sum()))
    for kept in [order[:strong], order][: 1 + (strong < len(order))]:
        weights = strengths[kept].clip(min=strengths.max() / _FAVOUR) / lengths[kept]
        if len(kept) == equations:
            weights = 1 / lengths[kept]
        if (found := _enclosed(effects[kept], errors[kept], residual, weights)) is not None:
            moves = Enclosure(np.zeros_like(slack), np.zeros_like(slack))
            moves.middle[kept], moves.radius[kept] = found
            if (moves.size <= slack).all():
                return moves
    return None


def _in_turn(
    effects: Sparse, errors: Sparse, residual: Enclosure, slack: Vector
) -> Enclosure | None:
    """First the equations that share their moves, then each that has a move of its own.

    A ridge gives every variable such a move, and an ℓ1 penalty each variable that is 0.
    """
    reached = lifting.magnitudes(effects) + errors
    lone = np.flatnonzero(np.diff(reached.indptr) == 1)
    equation, doubts = reached.indices[reached.indptr[lone]], errors[lone].sum(1)
    strengths = np.abs(effects[lone].sum(1)) - doubts
    order = np.argsort(strengths * slack[lone])
    order = order[(strengths * slack[lone] > _AMPLE * residual.size[equation])[order]]
    best = np.full(effects.shape[1], -1)
    best[equation[order]] = order
    own, shared = best >= 0, best < 0
    moves: Enclosure | None = Enclosure(np.zeros_like(slack), np.zeros_like(slack))
    if not own.any():
        return None
    if shared.any():
        part = Enclosure(residual.middle[shared], residual.radius[shared])
        moves = _together(effects[:, shared], errors[:, shared], part, slack)
    if moves is None:
        return None
    left = (residual.size + moves.size @ reached)[own]
    moves.radius[lone[best[own]]] += (1 + rounding(len(slack))) * left / strengths[best[own]]
    return moves if (moves.size <= slack).all() else None


def _enclosed(
    effects: Sparse, errors: Sparse, residual: Enclosure, weights: Vector
) -> Enclosure | None:
    """The same with no limit on the moves. Those with more weight are used more."""
    count, equations = effects.shape
    noise = rounding(int(np.bincount(effects.indices).max()))
    errors = errors + noise * lifting.magnitudes(effects)
    if effects.nnz > 0.05 * count * equations:
        effects = effects.toarray()
    if (inverse := _right_inverse(effects, weights)) is None:
        return None

    # With θ = inverse @ w, the system reads w = -residual + (I - effects'·inverse) @ w.
    sizes = np.abs(inverse)
    misfit = np.abs(np.eye(equations) - effects.T @ inverse).sum(1) + errors.T @ sizes.sum(1)
    if not misfit.max() < 0.5:
        return None
    spread = residual.radius + 2 * misfit * residual.size.max()
    radius = sizes @ (spread + rounding(equations) * residual.size)
    return Enclosure(-inverse @ residual.middle, radius)


def _right_inverse(effects: Sparse, weights: Vector) -> Vector | None:
    """An X with effects'·X near the identity. It is only a guess, which `correction` checks."""
    dense = isinstance(effects, np.ndarray)
    weighted = (
        effects * weights[:, None] ** 2 if dense else lifting.scaled_rows(effects, weights**2)
    )
    gram = effects.T @ weighted
    try:
        inverse: Vector = weighted @ np.linalg.inv(gram if dense else gram.toarray())
    except np.linalg.LinAlgError:
        return None
    return inverse


#: The numbers of a sparse vector that are not 0, by their places.
Terms = dict[int, Fraction]

# About a second's worth of products of short fractions.
_MOST_WORK = 400_000
# A pivot may be this much weaker than the strongest, if it causes less fill.
_WEAKER = 1e-2
# The key of an equation's constant.
_CONSTANT = -1


class TooMuchWork(Exception):
    """The numbers have grown too many or too long."""


class Rational:
    """A minorant's slopes with no rounding, and moves that make some of them exactly 0."""

    def __init__(self, minorant: Minorant) -> None:
        self._minorant, self._work = minorant, 0.0
        self._columns: dict[int, Terms] = {0: {}}

    def slope(self, rows: Sparse, weights: Iterable[tuple[int, float]]) -> Terms:
        """The slope, in each entry, of the minorant of a weighted sum of `rows`."""
        total: Terms = {}
        for row, weight in weights:
            place, exact = slice(*rows.indptr[row : row + 2]), Fraction(weight)
            pairs = zip(rows.indices[place].tolist(), rows.data[place].tolist(), strict=True)
            for column, value in pairs if weight else ():
                self.add(total, exact * Fraction(value), self._column(column))
        return total

    def moves(
        self, slope: Terms, effects: list[Terms], limits: Vector, entries: list[int]
    ) -> Terms:
        """How much of each effect to add to `slope`, so that it is 0 in these `entries`.

        An entry is passed over if that would take much of a move's limit.
        """
        equations: dict[int, Terms] = {entry: {} for entry in entries}
        for move, effect in [(_CONSTANT, slope), *enumerate(effects)]:
            for entry in effect.keys() & equations.keys():
                equations[entry][move] = effect[entry]
        uses = Counter(move for equation in equations.values() for move in equation)
        # Each pivot's place in the order, and its value in terms of later moves and the constant.
        pivots: dict[int, tuple[int, Terms]] = {}
        for equation in sorted(equations.values(), key=len):
            uses.subtract(equation.keys())
            self._reduce(equation, pivots)
            strengths = {k: abs(float(v)) * limits[k] for k, v in equation.items() if k >= 0}
            strongest = max(strengths.values(), default=0.0)
            if _WEAKER**2 * strongest > abs(float(equation.get(_CONSTANT, 0))):
                strong = (move for move in strengths if strengths[move] >= _WEAKER * strongest)
                divisor = -equation.pop(pivot := min(strong, key=uses.__getitem__))
                pivots[pivot] = len(pivots), {k: v / divisor for k, v in equation.items()}
        found = {_CONSTANT: Fraction(1)}
        for pivot, (_, value) in reversed(pivots.items()):
            for move in value.keys() & found.keys():
                self.add(found, found[move], {pivot: value[move]})
        del found[_CONSTANT]
        return found

    def add(self, total: Terms, factor: Fraction, terms: Terms) -> None:
        """Add `factor` times `terms` to `total`."""
        self._work += len(terms) * (1 + (factor.denominator.bit_length() / 500) ** 2)
        if self._work > _MOST_WORK:
            raise TooMuchWork
        for place, term in terms.items():
            if value := total.pop(place, 0) + factor * term:
                total[place] = value

    def _reduce(self, equation: Terms, pivots: dict[int, tuple[int, Terms]]) -> None:
        waiting = sorted((pivots[move][0], move) for move in equation if move in pivots)
        while waiting:
            if (move := heapq.heappop(waiting)[1]) in equation:
                value = pivots[move][1]
                for later in (value.keys() & pivots.keys()) - equation.keys():
                    heapq.heappush(waiting, (pivots[later][0], later))
                self.add(equation, equation.pop(move), value)

    def _column(self, column: int) -> Terms:
        side = self._minorant.side
        if 0 < column <= side.size:
            return {column - 1: Fraction(1)}
        if column not in self._columns:
            for group, slopes in zip(side.groups, self._minorant.slopes, strict=True):
                if group.first <= column < group.first + group.count:
                    own = np.flatnonzero(group.owners == column - group.first)
                    weights = zip(own.tolist(), slopes[own].tolist(), strict=True)
                    self._columns[column] = self.slope(group.arguments, weights)
        return self._columns[column]
