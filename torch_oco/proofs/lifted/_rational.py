"""The correction in rational arithmetic, for equations that depend on one another.

A proof of infeasibility is mostly degenerate: more slopes must be exactly 0 than there are
multipliers to move, as when flows round a ring. No inverse exists then, and only exact elimination
can show that the surplus equations follow from the others.
"""

import heapq
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from torch_oco.functions.lifting import Sparse, Vector
from torch_oco.proofs.lifted._minorant import Minorant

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

    def moves(self, slope: Terms, effects: list[Terms], limits: Vector, entries: list[int]) -> Terms:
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
