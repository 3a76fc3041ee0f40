"""Quadratic programs over the simplex, small enough to solve exactly and often."""

import numpy as np

from torch_oco.apps._tables import Array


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
