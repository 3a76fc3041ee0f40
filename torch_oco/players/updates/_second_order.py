"""Follow the regularised leader on each loss's quadratic model, for a linear predictor.

A row is held as its difference from the first row, with a 1 appended. The ridge on a column is
that column's variance, and the intercept's acts on the margin of the mean row. So neither the units
nor the origin of a feature change any prediction.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

# The ridge on the mean row's margin. It is slight, as a class may be rare and a target is unscaled.
_INTERCEPT_RIDGE = {"logistic": 0.003, "squared": 1e-6}
# Between inversions, a ridge follows a variance that has grown by this factor, at a cost of d².
_STALE = 1.37
# A ridge that grows by more than this would lose the inverse's digits to cancellation.
_STEEP = 1e4


@dataclass
class Leader:
    """The minimiser `weights` of ½·w'(`curvature` + ridge)w - `pull`·w, and that matrix's inverse.

    A column that has not yet varied has no ridge, a weight of 0 and zeros in `inverse`. All arrays
    change in place. `counts` holds the rows seen, and the row at which to invert afresh.
    `second` holds each column's other value while it has had only two, and then `inf`.
    """

    first_row: Vector
    second: Vector
    mean: Vector
    scatter: Vector
    ridge: Vector
    pull: Vector
    weights: Vector
    curvature: Vector
    inverse: Vector
    counts: Vector

    @classmethod
    def blank(cls, features: int) -> "Leader":
        size = features + 1
        shapes = [(features,)] * 5 + [(size,)] * 2 + [(size, size)] * 2 + [(2,)]
        return cls(*map(np.zeros, shapes))

    def coefficients(self) -> Vector:
        """The weights for rows as they are given, then the intercept."""
        return np.append(self.weights[:-1], self.weights[-1] - self.weights[:-1] @ self.first_row)

    def predict(self, rows: Vector, loss: str) -> tuple[Vector, Vector, Vector]:
        """The predictions, each the leader's margin times a factor plus a shift; and those two.

        Doubt about the weights draws a margin toward 0, or a squared loss's toward the mean row's.
        """
        held = self._held(rows)
        margins = held @ self.weights
        if loss == "logistic":
            # MacKay's approximation to the mean of a logistic function under a normal law.
            base, doubt = 0.0, math.pi / 8
        else:
            base, doubt = self.weights[:-1] @ self.mean + self.weights[-1], 1.0
            held[..., :-1] -= self.mean
            held[..., -1] = 0
        variances = np.maximum(((held @ self.inverse) * held).sum(-1), 0)
        factors = (1 + doubt * variances) ** -0.5
        shifts = (1 - factors) * base
        return factors * margins + shifts, factors, shifts

    def learn(self, row: Vector, target: float, loss: str, forgetting: float) -> None:
        if not self.counts[0]:
            self.first_row[:] = row
        held = self._held(row)
        if forgetting < 1:
            self.curvature *= forgetting
            self.pull *= forgetting
            self.inverse /= forgetting
            self.ridge *= forgetting
        self._follow_variances(held[:-1], loss, forgetting)

        direction = self.inverse @ held
        margin, variance = float(held @ self.weights), max(float(held @ direction), 0.0)
        # The loss is expanded at the margin that the row will have once it is learnt.
        if loss == "squared":
            slope, bend, pull = (margin - target) / (1 + variance), 1.0, target
        else:
            after = target * _implicit_margin(target * margin, variance)
            slope, bend = derivative(after, target, loss), _sigmoid(after) * _sigmoid(-after)
            pull = bend * after - slope
        self.curvature += np.outer(bend * held, held)
        self.pull += pull * held
        self.weights -= slope * direction
        self.inverse -= np.outer(bend / (1 + bend * variance) * direction, direction)

    def _held(self, rows: Vector) -> Vector:
        held = np.ones((*rows.shape[:-1], len(self.weights)))
        np.subtract(rows, self.first_row, out=held[..., :-1])
        return held

    def _follow_variances(self, row: Vector, loss: str, forgetting: float) -> None:
        self.counts[0] = seen = self.counts[0] + 1
        change = row - self.mean
        self.mean += change / seen
        self.scatter += change * (row - self.mean)
        variances = self.scatter / seen
        # A column of two values counts as if they were equally common. By its own variance, a rare
        # category would go almost unpenalised, and be fitted to its first few rows.
        np.copyto(self.second, row, where=self.second == 0)
        self.second[(row != 0) & (row != self.second)] = math.inf
        np.copyto(variances, self.second**2 / 4, where=self.second < math.inf)
        # A faded ridge is not worth following: the next inversion restores it.
        slack = _STALE if forgetting == 1 else 2 * _STALE
        (grown,) = (variances > slack * self.ridge).nonzero()
        ridges, size = self.ridge[grown], len(self.weights)
        steep = ((ridges > 0) & (variances[grown] > _STEEP * ridges)).any()
        if seen >= self.counts[1] or 4 * len(grown) > size or steep:
            self._invert(variances, _INTERCEPT_RIDGE[loss])
            # An inversion costs d³, so after the first rows one comes every d/4.
            self.counts[1] = seen + min(size / 4, seen / 4, 0.5 / (1 - forgetting or 1e-300))
            return
        for j in grown:
            if self.ridge[j]:
                column, rise = self.inverse[j].copy(), variances[j] - self.ridge[j]
                gain = rise / (1 + rise * column[j])
                self.weights -= gain * self.weights[j] * column
                self.inverse -= np.outer(gain * column, column)
            else:
                self.inverse[j, j] = 1 / variances[j]
            self.ridge[j] = variances[j]

    def _invert(self, variances: Vector, intercept_ridge: float) -> None:
        self.ridge[:] = variances
        live, mean = np.append(variances > 0, True), np.append(self.mean, 1.0)
        system = self.curvature + np.outer(intercept_ridge * mean, mean)
        system[np.diag_indices(len(variances))] += variances
        block = np.ix_(live, live)
        scale = system.diagonal()[live] ** -0.5
        inverse = np.linalg.inv(system[block] * scale * scale[:, None]) * scale * scale[:, None]
        self.inverse[block] = (inverse + inverse.T) / 2
        self.weights[:] = self.inverse @ self.pull


def value(margin: float, target: float, loss: str) -> float:
    if loss == "squared":
        return (margin - target) ** 2 / 2
    return float(np.logaddexp(0, -target * margin))


def derivative(margin: float, target: float, loss: str) -> float:
    return margin - target if loss == "squared" else -target * _sigmoid(-target * margin)


def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x)) if x > 0 else math.exp(x) / (1 + math.exp(x))


def _implicit_margin(before: float, variance: float) -> float:
    """The root of m - before - variance·sigmoid(-m).

    That rises, and is convex below 0 and concave above. So from 0, or from `before` where that is
    nearer on the same side, Newton's method never overshoots.
    """
    margin = max(before, 0.0)
    for _ in range(200):
        wrong = _sigmoid(-margin)
        move = (before + variance * wrong - margin) / (1 + variance * wrong * (1 - wrong))
        margin += move
        if abs(move) <= 1e-12 * (1 + abs(margin)):
            break
    return margin
