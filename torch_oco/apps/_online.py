"""Online decisions on a table: one weight vector a row, chosen before the row is seen."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco.apps._tables import Array
from torch_oco.monitor import Curves
from torch_oco.players import Player

REGRET_CHART = {
    "player: {}": [
        "player/true_regret",
        "player/regret",
        "player/guarantee",
    ]
}


def filled(values: Array, present: NDArray[np.bool_], empty: float) -> Array:
    """`values`, with each absent entry replaced by the mean of those present in its row.

    That is what a weight earns when it is shared out equally, and it keeps every loss convex.
    """
    counts = present.sum(1, keepdims=True)
    means = np.where(present, values, 0).sum(1, keepdims=True) / counts.clip(min=1)
    return np.where(present, values, np.where(counts > 0, means, empty))


def shared_out(weights: Array, present: NDArray[np.bool_]) -> Array:
    """`weights`, with those of absent entries shared equally among the rest."""
    idle = np.where(present, 0, weights).sum(1, keepdims=True)
    shared: Array = np.where(present, weights + idle / present.sum(1, keepdims=True).clip(min=1), 0)
    return shared


def walk(
    rows: Array,
    slope: Callable[[int, float], float | None],
    build: Callable[[Tensor], Player],
    curves: Curves,
    played: int | None = None,
) -> Array:
    """Play down the rows. Row t of the result is chosen before row t is seen; the last is the next.

    Args:
        rows: A row for each round and a column for each choice.
        slope: Given a row's index and the weighted sum of that row, the derivative of the loss in
            that sum; None if the row teaches nothing.
        build: Makes the player of some weights.
        curves: Where the progress and the player's curves go.
        played: For one walk among several, the rounds before it. Its player is then not logged.
    """
    x = torch.full((rows.shape[1],), 1 / rows.shape[1], dtype=torch.float64)
    player = build(x)
    weights = np.empty((len(rows) + 1, rows.shape[1]))
    weights[0] = x.numpy()
    for t, row in enumerate(rows):
        if (derivative := slope(t, float(row @ weights[t]))) is not None:
            x.grad = torch.from_numpy(derivative * row)
            player.step()
        weights[t + 1] = x.numpy()
        curves.step((played or 0) + t + 1, player if played is None else None)
    return weights
