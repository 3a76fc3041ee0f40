"""A linear model that learns a row at a time, with second-order steps."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, count, number, real_tensor
from torch_oco._precision import rounding
from torch_oco.maps import Euclidean, Geometry
from torch_oco.players.optimizers._groups import per_parameter
from torch_oco.players.optimizers._player import Player
from torch_oco.players.rounds import VERSION, State, regret_against
from torch_oco.players.updates import Leader, derivative, value

# Products of four such numbers stay within float64.
_LARGEST = 1e70
_LEADER = [field.name for field in dataclasses.fields(Leader)]


class OnlineLinear(Player):
    """Logistic or least-squares regression on a stream, with no step size and no scaling to do.

    After each row it holds the weights that minimise the quadratic models of all losses so far,
    plus a ridge of each feature's variance. It adds its own intercept. A row costs O(d²) on
    average, and the state is two d x d matrices in float64 on the CPU.

    Args:
        features: The number of features, d.
        loss: "logistic", for labels 0 and 1 or -1 and +1; or "squared", (margin - y)²/2.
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
        margins, *_ = self._leader().predict(self._rows(x), self.defaults["variant"])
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
            if (wrong := (targets != 0) & (abs(targets) != 1)).any():
                raise ValueError(
                    f"y holds {targets[wrong][0]:g}; the logistic loss takes labels 0 and 1, or -1 "
                    'and +1, and loss="squared" takes any number'
                )
            targets = np.where(targets > 0, 1.0, -1.0)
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

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"features": self.features}

    _example: tuple[Any, float] | None = None

    def _is_stateless(self) -> bool:
        return True  # It has no batches: the arrays are its parameter's dictionary.

    def _begin(self, weight: float | None) -> Any:
        raise TypeError("OnlineLinear learns from rows, not from gradients; call learn(x, y)")

    def _play(self, weight: float | None) -> None:
        example, self._example = self._example, None
        row, target = example or self._begin(weight)
        clock, own, leader, group = (
            self._tick(None),
            self._own(),
            self._leader(),
            self.param_groups[0],
        )
        loss = group["variant"]
        margin, factor, shift = map(float, leader.predict(row, loss))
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
    array = real_tensor(values, name).to("cpu", torch.float64).to_dense().numpy()
    if not (fine := abs(array) < _LARGEST).all():
        raise ValueError(
            f"{name} holds {array[~fine][0]:g}, so nothing was changed; give finite numbers below "
            f"{_LARGEST:g}, and fill in or skip what is missing"
        )
    return array
