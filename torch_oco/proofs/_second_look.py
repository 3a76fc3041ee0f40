"""The second look: a few calls of the user's own functions, in search of a counterexample.

A proof rests on how the functions were recorded, rewritten and lifted. Nothing here uses any of
that. A claim fails only on a witness: a point of the set whose value contradicts it by more than
rounding can explain, or a named scenario that is not in its set. Finding none proves nothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.functions import interior, random_like
from torch_oco.maps import VAST, Geometry

#: The calls of each function in a look, and in a brief one.
EVALUATIONS, BRIEF_EVALUATIONS = 10, 4
#: With so many variables, evaluations are the whole cost of a solve, and the look is brief.
LARGE = 100_000

# Shares by which a value, a named scenario and a gradient may be off. The last allows for float32.
_ROUNDING, _OFF_SET, _OFF_TANGENT = 1e-8, 1e-6, 1e-3
# A proof may correct the multipliers and scenarios that it shows by these shares.
_MULTIPLIER_DRIFT, _SCENARIO_DRIFT = 0.25, 1e-2
# A step is within this factor of the point's size.
_REACH = 1e4
# What a function may raise on the edge of its domain. Such a point is no witness.
_FAILURES = (ArithmeticError, RuntimeError, ValueError)

#: Takes x, u and a weight for each value. Returns the values and the weighted sum's two gradients.
Linearise = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


class Domain(NamedTuple):
    """A set, cut by the user's `conditions` if there are any.

    `conditions` returns a row of numbers, all at most 0 within the set, for each of its independent
    parts. `inside` is a guess at a point that meets them.
    """

    geometry: Geometry
    conditions: Callable[[Tensor], Tensor] | None = None
    inside: Tensor | None = None

    def size(self, point: Tensor) -> float:
        return max(float(point.abs().max()), min(float(self.geometry.radius(point).max()), 1.0))

    def placed(self, point: Tensor) -> Tensor | None:
        """`point`, projected; or None if it is farther from the set than a solver may leave one."""
        nearest = self.geometry.project(point)
        if not float((nearest - point).abs().max()) <= _OFF_SET * self.size(point):
            return None
        if self.conditions is None or self.inside is None:
            return nearest
        # On the very edge a condition such as u·log u is NaN.
        excess = self.conditions(nearest.lerp(self.inside, _OFF_SET))
        if not (excess <= 0).all():
            other = Domain(self.geometry).near(nearest)
            excess = excess - 10 * _OFF_SET * self.conditions(other).abs().nan_to_num().amax()
        return nearest if (excess <= 0).all() else None

    def pulled_in(self, point: Tensor) -> Tensor:
        """The first point on the way to `inside` that convexity shows to meet the conditions."""
        if self.conditions is None or self.inside is None:
            return point
        excess, slack = self.conditions(point), -self.conditions(self.inside)
        shares = torch.where(excess <= 0, 1.0, (1 - 1e-9) * slack / (slack + excess))
        return self.inside.lerp(point, _spread(shares.nan_to_num(0.0).amin(1), point))

    def near(self, point: Tensor) -> Tensor:
        """A random point of the set, on no edge or kink, about as far from `point` as 0 is."""
        geometry, size = self.geometry, self.size(point)
        generator = torch.Generator("cpu").manual_seed(0)
        if point.numel() < LARGE or not (geometry.radius(point) < VAST).all():
            return self.pulled_in(interior(geometry, point, size, generator))
        # Several projections would cost more than all the evaluations.
        move = geometry.maximizer(random_like(point, generator)) - point
        return self.pulled_in(point + move * (size / move.abs().max()).clamp(max=1 / math.pi))


class Stated(NamedTuple):
    """A function as the user wrote it, signed so that its worst value is its largest.

    Value i reads the i-th equal part of u. A plain function has no `domain`, and an empty u.
    """

    name: str
    linearise: Linearise
    domain: Domain | None = None


class _Tangent(NamedTuple):
    """Values at a point, each with its gradient in its own part of it and its possible error."""

    point: Tensor
    values: Tensor
    slope: Tensor
    errors: Tensor


_Tangents = Callable[[Tensor], _Tangent]


def by_autograd(function: Callable[[Tensor, Tensor], Tensor]) -> Linearise:
    """`function` with its gradients. Where it fails, they are NaN."""

    def linearise(x: Tensor, u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        point = [part.detach().clone().requires_grad_() for part in (x, u)]
        values, slopes = math.nan * weights, [math.nan * x, math.nan * u]
        try:
            with torch.enable_grad():
                values = function(*point).reshape(-1)
                total = values.where(weights != 0, 0.0) @ weights + 0 * point[0].sum()
            slopes = list(torch.autograd.grad(total, point, materialize_grads=True))
        except _FAILURES:
            pass
        return values.detach(), slopes[0].to_dense(), slopes[1].to_dense()

    return linearise


def unreadable(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`function`, behind a branch on its argument: so it is only probed, and never lifted."""

    def branching(x: Tensor | dict[str, Tensor], *rest: Tensor) -> Tensor:
        bool((next(iter(x.values())) if isinstance(x, dict) else x).sum() > 0)
        return function(x, *rest)

    branching.__name__ = getattr(function, "__name__", type(function).__name__)
    return branching


def refute_upper(
    stated: Stated,
    geometry: Geometry,
    point: tuple[Tensor, Tensor],
    bounds: Tensor,
    values: Tensor | None,
    evaluations: int,
) -> str | None:
    """What contradicts that no scenario takes the function's values at x above `bounds`.

    `point` is x, of the set `geometry`, and the worst u found. The function is said to have the
    `values` there.
    """
    (name, linearise, domain), (x, u), ones = stated, point, torch.ones_like(bounds)
    if (worst := domain.placed(u) if domain else u) is None:
        return f"the worst scenario of {name} is not in its set"

    def tangent(u: Tensor, x: Tensor = x) -> _Tangent:
        found, _, ascent = linearise(x, u, ones)
        sizes = found.abs() + _by_row((ascent * u).abs().nan_to_num(0.0, 0.0), found)
        return _Tangent(u, -found, -ascent, _ROUNDING * sizes.nan_to_num(0.0, 0.0))

    first = tangent(worst)
    misses = -first.values - bounds
    if values is not None:
        misses = misses.fmax((first.values + values).abs() - (bounds - values).abs())
    misses = misses - first.errors - _OFF_SET * _by_row((first.slope * u).abs(), bounds)
    if (misses > 0).any():
        noise = _noise(lambda x: tangent(first.point, x), Domain(geometry), x, first.values)
        if miss := _largest(misses, noise):
            return f"{name} differs by {miss:.2g} from what was worked out for it at x"
        bounds = bounds + noise
    if domain is None or not bounds.isfinite().any():
        return None
    found = _search_below(tangent, domain, first, -bounds, evaluations - 1, _REACH)
    return found and f"{name} {found}"


def refute_lower(
    functions: Sequence[tuple[Stated, Tensor, Tensor]],
    geometry: Geometry,
    x: Tensor,
    bound: float,
    evaluations: int,
    optimising: bool = True,
    far: bool = True,
) -> str | None:
    """What contradicts that Σ multiplier·function(x, scenario) is at least `bound` on x's set.

    Each function comes with its scenario and its multipliers. If `optimising`, the first is the
    objective. Unless `far`, steps stay within x's own size: far out, the least error in a
    multiplier decides the sum.
    """
    used = []
    for stated, u, weights in functions:
        if not weights.any():
            continue
        if (scenario := stated.domain.placed(u) if stated.domain else u) is None:
            return f"the scenario of {stated.name} that the proof uses is not in its set"
        used.append((stated, scenario, weights))
    domain, ascents = Domain(geometry), dict[int, Tensor]()
    wide = float(geometry.radius(x).max()) > 1e3 * domain.size(x)
    drift = 1.0 if wide and optimising else _MULTIPLIER_DRIFT

    def tangent(z: Tensor) -> _Tangent:
        total, error, slope = z.new_zeros(1), z.new_zeros(1), torch.zeros_like(z)
        for index, (stated, u, weights) in enumerate(used):
            values, descent, ascent = stated.linearise(z, u, weights)
            terms = (weights * values).where(weights != 0, 0.0)
            total, slope = total + terms.sum(), slope + descent
            error += (drift if index >= optimising else _ROUNDING) * terms.abs().sum()
            error += _ROUNDING * (descent * z).abs().nan_to_num(0.0, 0.0).sum()
            if stated.domain:
                change = (ascent - ascents.setdefault(index, ascent)).abs().nan_to_num(0.0).sum()
                error += _SCENARIO_DRIFT * stated.domain.size(u) * change
        return _Tangent(z, total, slope, error)

    first, levels = tangent(x), x.new_full((1,), bound)
    name = functions[0][0].name if len(functions) == 1 else "the Lagrangian"
    if miss := _miss(tangent, domain, first, levels):
        return f"{name} passes its bound by {miss:.2g} at the point itself"
    found = _search_below(tangent, domain, first, levels, evaluations - 1, _REACH if far else 1.0)
    return found and f"{name} {found}"


def refute_saddle(
    name: str,
    phi: Callable[[Tensor, Tensor], Tensor],
    sets: Sequence[Geometry],
    point: Sequence[Tensor],
    ends: tuple[float, float],
    evaluations: int = EVALUATIONS,
) -> dict[str, str]:
    """What contradicts "lower", that no x pays less against y, and "upper", its mirror image.

    `phi` takes and returns float64. An infinite end is not looked at. For a plain minimum, give an
    empty y, x's set alone, and an infinite upper end.
    """
    views = (by_autograd(phi), by_autograd(lambda y, x: -phi(x, y)))
    one, found = point[0].new_ones(1), {}
    for side, (end, bound) in enumerate(zip(("lower", "upper"), ends, strict=True)):
        if not math.isfinite(bound):
            continue
        opponent = Stated(name, views[side], Domain(sets[1 - side]) if len(sets) > 1 else None)
        functions = [(opponent, point[1 - side], one)]
        level = -bound if side else bound
        if reason := refute_lower(functions, sets[side], point[side], level, evaluations // 2):
            found[end] = reason
    return found


def _search_below(
    tangent: _Tangents,
    domain: Domain,
    first: _Tangent,
    levels: Tensor,
    evaluations: int,
    reach: float,
) -> str | None:
    """Look for a point at which some convex value is below its level, and say what was found.

    Half of the steps go by the gradient at the `first` point. That may lie on a kink, so the rest
    go by the gradient at a random second point.
    """
    conditions, inside = domain.conditions, domain.inside
    if conditions and inside is not None and not (conditions(inside) <= 0).all():
        return None
    best, slope, restarted = first, first.slope.nan_to_num(0.0, 0.0, 0.0), False
    for left in range(evaluations, 0, -1):
        # If a quadratic can fall so far along a line, it does at twice the linear estimate.
        fall = 2 * ((best.values - levels).abs() + 4 * best.errors)
        stepping = restarted or 2 * left > evaluations
        point = _step(domain, best.point, slope, fall, reach) if stepping else None
        if (restarting := point is None) and restarted:
            break
        trial = tangent(domain.near(best.point) if point is None else domain.pulled_in(point))
        if miss := _miss(tangent, domain, trial, levels):
            return f"passes its bound by {miss:.2g} at another point of its set"
        if restarting and not conditions and _bends(tangent, domain, trial, first, levels):
            return "crosses one of its own tangents, so its curvature or its gradient is wrong"
        slope = _next_slope(best, trial, None if restarting else slope)
        better, restarted = trial.values < best.values, restarted or restarting
        pairs = zip(trial, best, strict=True)
        best = _Tangent(*(torch.where(_spread(better, new), new, old) for new, old in pairs))
    return None


def _step(
    domain: Domain, point: Tensor, slope: Tensor, fall: Tensor, reach: float
) -> Tensor | None:
    """A point of the set where `slope` predicts this `fall`, or None if it predicts not half."""
    geometry, size = domain.geometry, domain.size(point)
    if bounded := bool((geometry.radius(point) < VAST).all()):
        move = geometry.maximizer(-slope) - point
    else:
        steepest = _spread(slope.reshape(len(fall), -1).abs().amax(1), point)
        move = geometry.project(point - size * (slope / steepest).nan_to_num(0.0)) - point
    unit = size / move.reshape(len(fall), -1).abs().amax(1)
    longest = (reach * unit).clamp(max=1.0 if bounded else math.inf)
    gains = -_by_row(slope * move, fall)
    if not (hopeful := 2 * longest * gains > fall).any():
        return None
    shares = (fall / gains).maximum(unit / _REACH).minimum(longest).where(hopeful, 0.0)
    moved = point + _spread(shares, point) * move
    return moved if bounded else geometry.project(moved)


def _next_slope(best: _Tangent, trial: _Tangent, slope: Tensor | None) -> Tensor:
    """The trial's gradient, or after a failed step its shortest mixture with `slope` (Wolfe)."""
    latest = trial.slope.nan_to_num(0.0, 0.0, 0.0)
    if slope is None:
        return latest
    change = (latest - slope) * (trial.point != best.point)
    share = -_by_row(slope * change, best.values) / _by_row(change * change, best.values)
    share = share.nan_to_num(0.0).clamp(0, 1).where(trial.values >= best.values, 1.0)
    return slope.lerp(latest, _spread(share, slope))


def _miss(tangent: _Tangents, domain: Domain, trial: _Tangent, levels: Tensor) -> float:
    """How far `trial` is below the levels, if neither its errors nor noise explain that; else 0."""
    misses = (levels - trial.values).nan_to_num(0.0, 0.0, 0.0)
    if not (misses > trial.errors).any():
        return 0.0
    return _largest(misses, trial.errors + _noise(tangent, domain, trial.point, trial.values))


def _bends(
    tangent: _Tangents, domain: Domain, generic: _Tangent, other: _Tangent, levels: Tensor
) -> bool:
    """Whether `other` lies below the tangent at a `generic` point, by more than it clears them."""
    terms, rise = generic.slope * (other.point - generic.point), other.values - generic.values
    allowed = _OFF_TANGENT * _by_row(terms.abs(), levels) + 2 * (other.values - levels).abs()
    misses = (_by_row(terms, levels) - rise - allowed - generic.errors).nan_to_num(0.0, 0.0, 0.0)
    return bool(_miss(tangent, domain, other, other.values + misses))


def _noise(tangent: _Tangents, domain: Domain, point: Tensor, values: Tensor) -> Tensor:
    """Ten times the change over two tiny moves. It takes two more calls, so it is only for doubts.

    That shows terms that cancel, and a root of such terms, which loses half of its digits.
    """
    other = domain.near(point)
    # The moves go opposite ways, since a function may be level on one side of a kink.
    moved = (
        point.lerp(other, 3e-8),
        domain.pulled_in(domain.geometry.project(point.lerp(other, -1e-7))),
    )
    near, far = (tangent(z).values - values for z in moved)
    return 10 * torch.maximum(near.abs(), far.abs())


def _largest(misses: Tensor, allowed: Tensor) -> float:
    return float(misses.where(misses > allowed, 0.0).max())


def _by_row(entries: Tensor, rows: Tensor) -> Tensor:
    return entries.reshape(len(rows), entries.numel() // len(rows)).sum(1)


def _spread(per_row: Tensor, like: Tensor) -> Tensor:
    """One number for each row, repeated over that row's part of `like`."""
    return per_row.repeat_interleave(like.numel() // len(per_row)).view(like.shape)
