"""Proof that a linear system has an exact solution near an approximate one.

A bound over free variables needs a slope of exactly 0, and a feasible point must meet its
equalities exactly. Floating point gives neither, but an approximate right inverse proves that a
small correction exists (Jansson 2004; Neumaier and Shcherbina 2004).
"""

from typing import NamedTuple

import numpy as np

from torch_oco._precision import rounding
from torch_oco.functions import lifting
from torch_oco.functions.lifting import Sparse, Vector

# The inverse is dense, so these limit its cost to about a second.
_MOST_EQUATIONS = 2500
_MOST_ENTRIES = 2e7
# Up to this size it costs next to nothing, and its enclosure is the tighter one.
_FEW_EQUATIONS = 500
# An equation's own move is relied on if it can make up for this many times the residual.
_AMPLE = 100
# The inverse favours moves with much room, by at most this ratio. Its square costs digits.
_FAVOUR = 1e5


class Enclosure(NamedTuple):
    """Each number lies within `radius` of `middle`."""

    middle: Vector
    radius: Vector

    @property
    def size(self) -> Vector:
        return np.abs(self.middle) + self.radius


def correction(
    effects: Sparse, errors: Sparse, residual: Enclosure, room: Vector
) -> Enclosure | None:
    """Enclose moves θ with |θ| ≤ `room` and θ @ effects + residual = 0, or None if none is proved.

    It holds for any effects within `errors` of those given, and any residual in its enclosure.
    """
    if effects.shape[1] > _FEW_EQUATIONS and (found := _in_turn(effects, errors, residual, room)):
        return found
    return _together(effects, errors, residual, room)


def _together(
    effects: Sparse, errors: Sparse, residual: Enclosure, room: Vector
) -> Enclosure | None:
    if (equations := effects.shape[1]) > _MOST_EQUATIONS:
        return None
    units = lifting.magnitudes(effects).T @ room
    if not (units > 0).all():
        return None
    effects, errors = (lifting.with_values(m, m.data / units[m.indices]) for m in (effects, errors))
    residual = Enclosure(residual.middle / units, residual.radius / units)
    lengths = np.sqrt(lifting.with_values(effects, effects.data**2).sum(1))
    strengths = room * lengths
    order = np.argsort(-strengths)[: min(int(_MOST_ENTRIES / equations), (strengths > 0).sum())]
    # Near a vertex the moves with real room are just enough, and the others would be overdrawn.
    strong = max(equations, int((strengths * _FAVOUR >= strengths.max()).sum()))
    for kept in [order[:strong], order][: 1 + (strong < len(order))]:
        weights = strengths[kept].clip(min=strengths.max() / _FAVOUR) / lengths[kept]
        if len(kept) == equations:
            weights = 1 / lengths[kept]
        if (found := _enclosed(effects[kept], errors[kept], residual, weights)) is not None:
            moves = Enclosure(np.zeros_like(room), np.zeros_like(room))
            moves.middle[kept], moves.radius[kept] = found
            if (moves.size <= room).all():
                return moves
    return None


def _in_turn(
    effects: Sparse, errors: Sparse, residual: Enclosure, room: Vector
) -> Enclosure | None:
    """First the equations that share their moves, then each that has a move of its own.

    A ridge gives every variable such a move, and an ℓ1 penalty each variable that is 0.
    """
    reached = lifting.magnitudes(effects) + errors
    lone = np.flatnonzero(np.diff(reached.indptr) == 1)
    equation, doubts = reached.indices[reached.indptr[lone]], errors[lone].sum(1)
    strengths = np.abs(effects[lone].sum(1)) - doubts
    order = np.argsort(strengths * room[lone])
    order = order[(strengths * room[lone] > _AMPLE * residual.size[equation])[order]]
    best = np.full(effects.shape[1], -1)
    best[equation[order]] = order
    own, shared = best >= 0, best < 0
    moves: Enclosure | None = Enclosure(np.zeros_like(room), np.zeros_like(room))
    if not own.any():
        return None
    if shared.any():
        part = Enclosure(residual.middle[shared], residual.radius[shared])
        moves = _together(effects[:, shared], errors[:, shared], part, room)
    if moves is None:
        return None
    left = (residual.size + moves.size @ reached)[own]
    moves.radius[lone[best[own]]] += (1 + rounding(len(room))) * left / strengths[best[own]]
    return moves if (moves.size <= room).all() else None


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
