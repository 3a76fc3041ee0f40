"""The multipliers at which a divergence from a ball's centre meets its radius.

All act on the last dimension, of n entries, and a number for each row has shape (..., 1). The
searches work on the ratios of q to the ball's centre, and on their logarithms. `base` is n times
that centre, or the number 1 for the uniform one. Weighted by it, the ratios have the mean 1.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_oco._arrays import Array, bare, library, wrapped

Base = Tensor | float

_MOST_STEPS = 100
# The accuracy asked of the square root of a divergence, which moves as the ratios do.
_ACCURACY = 4e-15
# Within this radius every ratio rounds to 1, and below this logarithm a ratio counts for nothing.
_LEAST_RADIUS = 1e-36
_LEAST_LOG = -700.0
# A smaller multiplier moves a projection by less than rounding does.
_LEAST_MULTIPLIER = 1e-15


def relative_entropy(weights: Tensor, base: Base) -> Tensor:
    """Σ q·log(q/centre), in terms that are not negative, so that it stays accurate near 0."""
    ratios = weights * (weights.shape[-1] / base)
    return wrapped(_mean(torch.xlogy(ratios, ratios) - (ratios - 1), base))


def log_mean_exp(rows: Tensor, base: Base) -> Tensor:
    """log mean exp(rows), to a few roundings of itself, for rows whose largest entry is 0."""
    with np.errstate(all="ignore"):
        return wrapped(_log_mean_exp(bare(rows), _bare(base)))


def kl_vertex(size: int, base: Base) -> Tensor | float:
    """The largest divergence of a vertex: the radius from which a KL ball is the whole simplex."""
    return (size / base.amin(-1, True)).log() if isinstance(base, Tensor) else math.log(size)


def kl_temperature(gains: Tensor, radius: Tensor, base: Base, least: float) -> Tensor:
    """The lowest T ≥ `least` at which base·exp(gains/T), rescaled, is in the ball.

    The largest gain is 0.
    """
    rows, limit, tilt = bare(gains), bare(radius.clamp(min=_LEAST_RADIUS)), _bare(base)
    xp = library(rows)

    def divergence(temperature: Array) -> tuple[Array, Array]:
        scaled = (rows / temperature).clip(_LEAST_LOG)
        logs = scaled - _log_mean_exp(scaled, tilt)
        ratios = xp.exp(logs)
        value = _mean(ratios * logs - xp.expm1(logs), tilt)
        return value, _mean(ratios * (logs - value) ** 2, tilt)

    with np.errstate(all="ignore"):
        low = xp.full_like(limit, least)
        outside = (divergence(low)[0] > limit) & (limit < _bare(kl_vertex(rows.shape[-1], base)))
        if not outside.any():
            return wrapped(low)
        guess, high = _guesses(rows, limit, tilt)
        return wrapped(_root(divergence, limit, guess, low, xp.where(outside, high, low)))


def kl_projection(points: Tensor, radius: Tensor, base: Base) -> Tensor:
    """The nearest points of the ball, where those of the simplex lie outside it.

    With z = n·points, the ratios solve base·p + λ·log p = z + level. The level gives them the mean
    1, and the multiplier λ puts them on the ball's edge.
    """
    size, tilt = points.shape[-1], _bare(base)
    targets = bare((size * (points - points.amax(-1, keepdim=True))).clamp(min=-1e250))
    limit, xp = bare(radius.clamp(min=_LEAST_RADIUS)), library(targets)
    vertex = _bare(kl_vertex(size, base)) + 0 * limit
    # Some ratio is at least 1, and no weight is above 1, which bounds the level on both sides.
    lowest = size * xp.exp(-vertex)
    # The latest solution, and how its level moves with λ.
    level, latest, drift, ratios = _mean(tilt - targets, tilt), 0.0, 0.0, targets

    def divergence(multiplier: Array) -> tuple[Array, Array]:
        nonlocal level, latest, drift, ratios
        level = level + drift * (multiplier - latest)
        for _ in range(_MOST_STEPS):
            level = xp.minimum(xp.maximum(level, lowest), size + multiplier * vertex)
            logs = _solve_entries((targets + level) / tilt, multiplier / tilt)
            ratios = xp.exp(logs)
            softness = 1 / (tilt * ratios + multiplier)
            rates = ratios * softness
            rate = _mean(rates, tilt)
            # The mean ratio is convex in the level, so Newton's method needs no safeguard.
            step = (1 - _mean(ratios, tilt)) / rate
            level, logs = level + step, (logs + step * softness).clip(_LEAST_LOG, -_LEAST_LOG)
            ratios, excess = xp.exp(logs), xp.expm1(logs)
            value = _mean(ratios * logs - excess, tilt)
            # Go on only until it is certain on which side of the radius this multiplier falls.
            # A step that overshoots makes the value huge, which is no such certainty.
            allowed = _ACCURACY + 0.02 * abs(value - limit).clip(None, 1.0)
            if not (_mean(excess, tilt) > allowed).any():
                break
        latest, drift = multiplier, _mean(rates * logs, tilt) / rate
        return value, multiplier * _mean(rates * (logs - drift) ** 2, tilt)

    with np.errstate(all="ignore"):
        guess, high = _guesses(targets - tilt, limit, tilt)
        low = xp.full_like(limit, _LEAST_MULTIPLIER)
        _root(divergence, limit, xp.maximum(guess - 1, 0.01 * guess), low, high)
    weights = wrapped(ratios) * base
    return weights / weights.sum(-1, keepdim=True)


def chi_square_tilt(gains: Tensor, radius: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The maximiser slope·(gains - threshold)₊ over the χ² ball, with those two numbers.

    The slope is infinite if the ball holds the uniform vector over the largest gains.
    """
    size = gains.shape[-1]
    ordered = gains.sort(-1, descending=True).values
    counts = torch.arange(1, size + 1, dtype=gains.dtype, device=gains.device)
    # For the k largest: their summed height above the next, and their squares about their mean.
    heights = (counts[:-1] * -ordered.diff()).cumsum(-1)
    added = heights.square() / (counts[:-1] * counts[1:])
    squares = torch.nn.functional.pad(added.cumsum(-1), (1, 0))
    # On k entries ‖q‖² = 1/k + slope²·squares, and the next one joins at the slope 1/height.
    slack = (radius - (size - counts) / counts) / size
    too_few = (squares[..., :-1] > heights.square() * slack[..., :-1]) | (slack[..., :-1] < 0)
    last = (too_few | (heights == 0)).sum(-1, keepdim=True)
    count, squares, slack = counts[last], squares.gather(-1, last), slack.gather(-1, last)
    mean = ordered.cumsum(-1).gather(-1, last) / count
    slope = torch.where(squares > 0, (slack.clamp(min=0) / squares).sqrt(), math.inf)
    weights = (1 / count + slope.where(squares > 0, 0.0) * (gains - mean)).clamp(min=0)
    weights = weights * (gains >= ordered.gather(-1, last))
    return weights / weights.sum(-1, keepdim=True), slope, mean - 1 / (count * slope)


def _root(
    divergence: Callable[[Array], tuple[Array, Array]],
    radius: Array,
    guess: Array,
    low: Array,
    high: Array,
) -> Array:
    """The λ in [low, high] at which a falling divergence meets `radius`; the last one tried.

    `divergence` gives the value and -λ times its derivative. As in a trust region's secular
    equation, 1/√value is nearly linear in λ, so Newton's method is applied to that.
    """
    xp, target = library(radius), radius**0.5
    high = xp.maximum(high, low)
    point, accuracy = xp.minimum(xp.maximum(guess, low), high), _ACCURACY * (1 + target)
    earlier = latest = math.inf
    for _ in range(_MOST_STEPS):
        value, fall = divergence(point)
        miss = abs(value) ** 0.5 - target
        low, high = xp.where(miss > 0, point, low), xp.where(miss > 0, high, point)
        going = (abs(miss) > accuracy) & (high > low * (1 + _ACCURACY))
        if not going.any():
            break
        newton = point * (1 + 2 * value * miss / (target * fall))
        # Bisect where Newton's method leaves the bracket, or has not halved the miss in two steps.
        sound = (newton >= low) & (newton <= high) & (abs(miss) < 0.5 * earlier)
        point = xp.where(going, xp.where(sound, newton, low**0.5 * high**0.5), point)
        earlier, latest = latest, abs(miss)
    return point


def _guesses(rows: Array, radius: Array, base: Array) -> tuple[Array, Array]:
    """The temperature that suits a small radius, and one that is high enough (Hoeffding)."""
    xp = library(rows)
    span = 1e-300 + (xp.amax(rows, -1) - xp.amin(rows, -1))[..., None]
    deviation = span * _mean(((rows - _mean(rows, base)) / span) ** 2, base) ** 0.5
    return deviation / (2 * radius) ** 0.5, span / (4 * radius) ** 0.5


def _solve_entries(targets: Array, multiplier: Array) -> Array:
    """The s with exp(s) + multiplier·s = targets, which is Lambert's function in disguise."""
    xp = library(targets)
    shift = xp.log(multiplier)
    # Winitzki's approximation is within 2%, and each Newton step squares the error.
    argument = (targets / multiplier - shift).clip(-40.0)
    soft = xp.maximum(argument, xp.log1p(xp.exp(argument.clip(None, 40.0))))
    logs = shift + xp.log(soft * (1 - xp.log1p(soft) / (2 + soft)))
    for _ in range(3):
        ratios = xp.exp(logs)
        logs = (targets + ratios * (logs - 1)) / (ratios + multiplier)
    return logs.clip(-1e300)


def _log_mean_exp(rows: Array, base: Array) -> Array:
    xp = library(rows)
    shortfall = _mean(xp.expm1(rows), base)
    return xp.where(shortfall > -0.5, xp.log1p(shortfall), xp.log(_mean(xp.exp(rows), base)))


def _mean(rows: Array, base: Array) -> Array:
    weighted = rows if isinstance(base, float) else rows * base
    return weighted.sum(-1, keepdims=True) / rows.shape[-1]


def _bare(value: Tensor | float) -> Array:
    return bare(value) if isinstance(value, Tensor) else value
