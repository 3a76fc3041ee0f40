"""What several apps share: tables, playing down their rows, and exact or paired solves."""

import dataclasses
import re
import time
from collections.abc import Callable
from contextlib import _GeneratorContextManager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_oco._checks import ArrayLike, number, real_tensor
from torch_oco._modes import plain_modes
from torch_oco.files import SeriesTable, is_frame, read_frame
from torch_oco.monitor import Curves
from torch_oco.players import Player
from torch_oco.robust import RobustProblem, RobustResult

Array = NDArray[np.float64]
REGRET_CHART = {"player: {}": ["player/true_regret", "player/regret", "player/guarantee"]}


def on_cpu(grad: bool = False) -> "_GeneratorContextManager[None]":
    """A decorator for an app. Its data are NumPy arrays, so it ignores torch's default device."""
    return plain_modes(torch.empty(0, device="cpu"), grad=grad)


def as_series(data: "ArrayLike | SeriesTable", name: str, target: str | None = None) -> SeriesTable:
    """`data` with a row for each time. A data frame is laid out as a file would be."""
    if isinstance(data, SeriesTable):
        return data
    if is_frame(data):
        return read_frame(data, name, target)
    values = real_tensor(data, name).cpu().double().numpy().copy()
    if values.ndim != 2 or not values.size:
        raise ValueError(f"{name} has shape {values.shape}; give a row for each time, oldest first")
    lines, places = (list(range(1, size + 1)) for size in values.shape)
    table = SeriesTable(values, list(map(str, places)), list(map(str, lines)), name, lines, places)
    refuse_cells(table, np.isinf(values), "is infinite; leave a missing value as NaN")
    return table


def refuse_cells(table: SeriesTable, wrong: NDArray[np.bool_], problem: str) -> None:
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise table.error(f"{table.values[row, column]:g} {problem}", row, column)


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


def nominal_and_robust(
    nominal: RobustProblem,
    robust: RobustProblem,
    maximize: bool,
    tol: float,
    time_limit: float | None,
    **options: Any,
) -> tuple[RobustResult, RobustResult]:
    """Both solves, within one time limit and one Ctrl-C. The `options` are the robust one's."""
    solve = RobustProblem.maximize if maximize else RobustProblem.minimize
    started = time.monotonic()
    limit = None if time_limit is None else number(time_limit, "time_limit", zero=True)
    first = solve(nominal, tol, time_limit=limit and limit / 2)
    second = solve(
        robust,
        tol,
        max_rounds=0 if first.message == "interrupted" else 100_000,
        time_limit=limit and max(limit - (time.monotonic() - started), 0.0),
        **options,
    )
    if limit:
        # The message names this solve's share of the time, and the user gave the whole.
        message = re.sub(r"(?<=time limit of )\S+", f"{limit:g}", second.message)
        second = dataclasses.replace(second, message=message)
    return first, second


def simplex_minimiser(curvature: Array, pull: Array, start: Array) -> Array:
    """The weights x that minimise x'·curvature·x / 2 - pull·x, for a positive definite curvature.

    A primal active-set method: few steps are needed when `start` has nearly the right zeros. It
    only proposes a point, and proves nothing.
    """
    x, free = start.copy(), start > 0
    slack = 1e-13 * max(np.abs(pull).max(), curvature.diagonal().max())
    for _ in range(10 * len(x) + 10):
        held = np.flatnonzero(free)
        # Moves within the face keep the sum, so they are spanned by differences from one vertex.
        pivot = held[x[held].argmax()]
        rest = held[held != pivot]
        gradient, across = curvature @ x - pull, curvature[rest, pivot]
        reduced = curvature[np.ix_(rest, rest)] - across[:, None] - across + curvature[pivot, pivot]
        move = np.zeros_like(x)
        move[rest] = np.linalg.solve(reduced, gradient[pivot] - gradient[rest])
        move[pivot] = -move.sum()
        blocked = np.flatnonzero(x + move < 0)
        if len(blocked):
            shares = x[blocked] / -move[blocked]
            x = (x + shares.min() * move).clip(min=0)
            x[blocked[shares.argmin()]], free[blocked[shares.argmin()]] = 0, False
            continue
        x += move
        gradient = curvature @ x - pull
        gain = np.where(free, 0, gradient[pivot] - gradient)
        if gain.max() <= slack:
            break
        free[gain.argmax()] = True
    x /= x.sum()
    return x


def vertex(n: int, index: int) -> Array:
    """The weights that put everything on one of `n` choices."""
    return np.eye(1, n, index).ravel()


def ridged(curvature: Array) -> Array:
    """A positive semidefinite matrix, made definite by far less than matters to a start."""
    ridge = 1e-12 * curvature.diagonal().max() or 1.0
    return curvature + ridge * np.eye(len(curvature))
