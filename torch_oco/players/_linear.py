"""A linear model on a stream: follow the regularised leader on each loss's quadratic model.

A row is held as its difference from the first row, with a 1 appended. The ridge on a column is
that column's variance, and the intercept's acts on the margin of the mean row. So neither the units
nor the origin of a feature change any prediction. The ridge counts as about one row. Under the
squared loss it is forgotten once the memory is full, twice as fast as a row, or it would shrink
every fit for good. Under the logistic loss it stays, since the rows remembered may be separable.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._checks import ArrayLike, count, number, real_tensor
from torch_oco._precision import rounding
from torch_oco.maps import Euclidean, Geometry
from torch_oco.players._batch import VERSION
from torch_oco.players._groups import per_parameter
from torch_oco.players._player import Player
from torch_oco.players._regret import State, regret_against

Vector = NDArray[np.float64]

# The ridge on the mean row's margin. It is slight, as a class may be rare and a target is unscaled.
_INTERCEPT_RIDGE = {"logistic": 0.003, "squared": 1e-6}
# So much of a ridge is never forgotten, which keeps columns that move together apart.
_LASTING = 1e-6
# Between inversions, a ridge follows a variance that has grown by this factor, at a cost of d².
_STALE = 1.37
# A ridge that grows by more than this would lose the inverse's digits to cancellation.
_STEEP = 1e4
# Products of four such numbers stay within float64.
_LARGEST = 1e70


@dataclasses.dataclass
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

    def predict(self, rows: Vector, loss: str, forgetting: float) -> tuple[Vector, Vector, Vector]:
        """The predictions, each the leader's margin times a factor plus a shift; and those two.

        Doubt about the weights draws a margin toward 0, or a squared loss's toward the mean row's.
        """
        held = self._held(rows)
        margins = held @ self.weights
        if loss == "logistic":
            # MacKay's approximation to the mean of a logistic function under a normal law.
            base, doubt = 0.0, math.pi / 8
        else:
            base = self.weights[:-1] @ self.mean + self.weights[-1]
            doubt = self._prior(loss, forgetting)
            held[..., :-1] -= self.mean
            held[..., -1] = 0
        variances = np.maximum(((held @ self.inverse) * held).sum(-1), 0)
        factors = (1 + doubt * variances) ** -0.5
        shifts = (1 - factors) * base
        return factors * margins + shifts, factors, shifts

    def learn(self, row: Vector, target: float, loss: str, forgetting: float) -> None:
        """Add the row's quadratic model, and move the minimiser by a rank-one update."""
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
            side = 1.0 if target >= 0.5 else -1.0
            after = side * _implicit_margin(side * margin, variance, min(target, 1 - target))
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

    def _prior(self, loss: str, forgetting: float) -> float:
        """The share of the ridge, and of the caution in predictions, that is not yet forgotten."""
        left = (math.e * forgetting ** float(self.counts[0])) ** 2
        return min(max(left, _LASTING), 1.0) if loss == "squared" else 1.0

    def _follow_variances(self, row: Vector, loss: str, forgetting: float) -> None:
        """Count `row` into each column's variance, and keep the ridge near those."""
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
        prior = self._prior(loss, forgetting)
        variances *= prior
        # A faded ridge is not worth following: the next inversion restores it.
        slack = _STALE if forgetting == 1 else 2 * _STALE
        (grown,) = (variances > slack * self.ridge).nonzero()
        ridges, size = self.ridge[grown], len(self.weights)
        steep = ((ridges > 0) & (variances[grown] > _STEEP * ridges)).any()
        if seen >= self.counts[1] or 4 * len(grown) > size or steep:
            self._invert(variances, prior * _INTERCEPT_RIDGE[loss])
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
    return float(target * np.logaddexp(0, -margin) + (1 - target) * np.logaddexp(0, margin))


def derivative(margin: float, target: float, loss: str) -> float:
    if loss == "squared":
        return margin - target
    return (1 - target) * _sigmoid(margin) - target * _sigmoid(-margin)


def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x)) if x > 0 else math.exp(x) / (1 + math.exp(x))


def _implicit_margin(before: float, variance: float, other: float) -> float:
    """The root of m - before - variance·(sigmoid(-m) - other), where `other` is at most 1/2.

    That rises, and is convex below 0 and concave above. So from 0, or from `before` where that is
    nearer on the same side, Newton's method never overshoots.
    """
    margin = before if before > 0 and _sigmoid(-before) >= other else 0.0
    for _ in range(200):
        wrong = _sigmoid(-margin)
        move = (before + variance * (wrong - other) - margin) / (1 + variance * wrong * (1 - wrong))
        margin += move
        if abs(move) <= 1e-12 * (1 + abs(margin)):
            break
    return margin


_LEADER = [field.name for field in dataclasses.fields(Leader)]


class OnlineLinear(Player):
    """Logistic or least-squares regression on a stream, with no step size and no scaling to do.

    After each row it holds the weights that minimise the quadratic models of all losses so far,
    plus a ridge of each feature's variance. It adds its own intercept. A row costs O(d²) on
    average, and the state is two d x d matrices in float64 on the CPU.

    Args:
        features: The number of features, d.
        loss: "logistic", for labels 0 and 1, -1 and +1, or the chance of a 1; or "squared",
            (margin - y)²/2.
        forgetting: Each row multiplies the weight of all earlier ones by this. 0.99 remembers about
            100 rows; keep that number well above d.

    >>> model = OnlineLinear(1, loss="squared")
    >>> for x in range(200):
    ...     model.learn([x], 3 * x + 10)
    >>> round(model.predict([100]))
    310
    """

    def __init__(self, features: int, loss: str = "logistic", *, forgetting: float = 1.0) -> None:
        self.features = count(features, "features, the number of columns,")
        if loss not in ("logistic", "squared"):
            raise ValueError(f'loss must be "logistic" or "squared", not {loss!r}')
        if number(forgetting, "forgetting") > 1:
            raise ValueError(
                f"forgetting must be at most 1, which forgets nothing, not {forgetting}"
            )
        self._options = {"variant": loss, "forgetting": float(forgetting)}
        size = self.features + 1
        with torch.inference_mode(False):
            point = torch.zeros(size, dtype=torch.float64, device="cpu")
            super().__init__([point], lr=1.0)
            arrays = vars(Leader.blank(self.features))
            arrays |= {name: np.zeros(size) for name in ("played", "sum_point", "sum_gradient")}
            own: State = {name: torch.from_numpy(array) for name, array in arrays.items()}
        own |= dict.fromkeys(("sum_loss", "sum_inner", "sum_size", "reach"), 0.0)
        self.state = {point: own | {"version": VERSION}}

    def predict(self, x: ArrayLike) -> Any:
        """The margin of a row, as a float; of a table of rows, as a float64 tensor.

        Under the logistic loss, the chance of a 1 is the margin's sigmoid. Where the model has
        seen little, the margin is more cautious than `weights` and `intercept` would make it.
        """
        loss, forgetting = (self.param_groups[0][key] for key in ("variant", "forgetting"))
        margins, *_ = self._leader().predict(self._rows(x), loss, forgetting)
        return torch.from_numpy(margins) if margins.ndim else float(margins)

    def learn(self, x: ArrayLike, y: ArrayLike) -> None:
        """Charge the prediction for the row `x` with its loss, and learn; or each row of a table.

        Bad input raises before any row is learnt.
        """
        rows = np.atleast_2d(self._rows(x))
        targets = _numbers(y, "y").reshape(-1)
        if len(targets) != len(rows):
            raise ValueError(f"x has {len(rows)} rows and y {len(targets)} values; give one a row")
        if self.defaults["variant"] == "logistic":
            if (wrong := (targets > 1) | (targets < 0) & (targets != -1)).any():
                raise ValueError(
                    f"y holds {targets[wrong][0]:g}; the logistic loss takes labels from 0 to 1, "
                    'or -1 and +1, and loss="squared" takes any number'
                )
            targets = targets.clip(min=0)
        for row, target in zip(rows, targets.tolist(), strict=True):
            # Through `step`, so that its hooks fire and curves are drawn.
            self._example = (row, target)
            self.step()

    @property
    def weights(self) -> Tensor:
        """The features' weights."""
        return torch.from_numpy(self._leader().coefficients()[:-1])

    @property
    def intercept(self) -> float:
        return float(self._leader().coefficients()[-1])

    def regret(self, comparator: ArrayLike | Sequence[ArrayLike] | None = None) -> float:
        """A proven bound on by how much the predictions' mean loss passes a fixed linear model's.

        `comparator` holds that model's weights, then its intercept. With none, the bound is the
        mean loss itself, since no model's is below 0.
        """
        own, rounds = self._own(), self.rounds or 1
        bound = own["sum_loss"] * (1 + rounding(rounds))
        if rivals := per_parameter(self.param_groups, comparator, "comparator"):
            (rival,) = rivals.values()
            linear = regret_against(own | {"step": rounds}, Geometry(Euclidean()), 0.0, rival)
            bound = min(bound, float(linear))
        return float(bound / rounds)

    def average(self) -> list[Tensor]:
        """The mean of the weights and intercepts with which the rows were predicted."""
        return [self._own()["sum_point"] / (self.rounds or 1)]

    def played(self) -> list[Tensor]:
        """The weights and intercept with which the latest row was predicted."""
        return [self._own()["played"].clone()]

    def _stored(self) -> dict[str, Any]:
        return super()._stored() | {"features": self.features}

    _example: tuple[Any, float] | None = None

    def _is_stateless(self) -> bool:
        return True  # It has no batches: the arrays are its parameter's dictionary.

    def _begin(self, weight: float | None) -> Any:
        raise TypeError("OnlineLinear learns from rows, not from gradients; call learn(x, y)")

    def _play(self, weight: float | None) -> None:
        example, self._example = self._example, None
        row, target = example or self._begin(weight)
        clock, own, leader = self._tick(None), self._own(), self._leader()
        group = self.param_groups[0]
        loss = group["variant"]
        margin, factor, shift = map(float, leader.predict(row, loss, group["forgetting"]))
        slope, played = derivative(margin, target, loss), factor * leader.coefficients()
        played[-1] += shift
        leader.learn(row, target, loss, group["forgetting"])

        gradient = slope * np.append(row, 1.0)
        own["played"].numpy()[:] = played
        own["sum_point"].numpy()[:] += played
        own["sum_gradient"].numpy()[:] += gradient
        own["sum_loss"] += value(margin, target, loss)
        own["sum_inner"] += slope * margin
        own["sum_size"] += math.sqrt(gradient @ gradient)
        own["reach"] = max(own["reach"], math.sqrt(played @ played))
        group["params"][0].numpy()[:] = leader.coefficients()
        self._clock = clock

    def _own(self) -> State:
        return self._batches.stored[self.param_groups[0]["params"][0]]

    def _leader(self) -> Leader:
        own = self._own()
        return Leader(*[own[name].numpy() for name in _LEADER])

    def _rows(self, x: ArrayLike) -> Any:
        rows = np.atleast_1d(_numbers(x, "x"))
        if rows.ndim > 2 or rows.shape[-1] != self.features:
            raise ValueError(
                f"x has shape {rows.shape}; give a row of {self.features} features, or a table of "
                "such rows"
            )
        return rows


def _numbers(values: ArrayLike, name: str) -> Any:
    array = real_tensor(values, name).cpu().double().to_dense().numpy()
    if not (fine := abs(array) < _LARGEST).all():
        raise ValueError(
            f"{name} holds {array[~fine][0]:g}, so nothing was changed; give finite numbers below "
            f"{_LARGEST:g}, and fill in or skip what is missing"
        )
    return array
