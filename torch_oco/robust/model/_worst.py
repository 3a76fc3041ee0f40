"""The worst case of a function that is affine in u, as a differentiable function of x."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_oco.functions import (
    Function,
    doubt,
    examine,
    interior,
    is_recording,
    read,
    support_atom,
    unobserved,
)
from torch_oco.functions.lifting import Region
from torch_oco.maps import Block, Box
from torch_oco.robust.model._scenarios import Scenarios, Support, set_as_read
from torch_oco.robust.model._shared import on_each

# A function may depart from a straight line by this many times its dtype's root precision.
_BEND = 10.0
# A solver's worst case must be proved to this share of its terms.
_ACCURACY = 1e-7

_NOT_AFFINE = (
    "worst() needs the function to be affine in u, with value i reading u[i] alone unless "
    "shared=True; take abs, relu or maximum of worst(x) instead"
)


@dataclass
class _Expansion:
    """The `center` about which a function is expanded in u, and a `trial` point to check it at."""

    center: Tensor
    trial: Tensor
    proved: bool
    cut: Region | None
    calls: int = 0


_EXPANSIONS: "WeakKeyDictionary[Any, _Expansion]" = WeakKeyDictionary()


def expansion_of(
    term: Any, x: Any, start: Tensor, cut: Region | None, affine: bool
) -> tuple[Tensor, Tensor]:
    """The center and the trial point for an `Uncertain`. Raises unless it is affine in u.

    Unless it is known to be `affine`, it is examined in calls 1, 2, 4, 8, ... and in every solve.
    """
    if affine:
        return _anywhere(start)
    afresh = is_recording()

    def current() -> _Expansion:
        known = _EXPANSIONS.get(term)
        calls = known.calls + 1 if known else 1
        fits = known and known.cut is cut and known.center.device == start.device
        if not known or not fits or afresh or not calls & (calls - 1):
            with torch.inference_mode(False):
                known = _EXPANSIONS[term] = _examined(term, x, start.clone(), cut)
        known.calls = calls
        return known

    found: _Expansion = unobserved(current, start)
    if not found.proved:
        doubt("worst() of a function that is not proved affine in u")
    return found.center, found.trial


def _anywhere(like: Tensor) -> tuple[Tensor, Tensor]:
    count = torch.arange(1, like.numel() + 1, dtype=like.dtype, device=like.device)
    return torch.zeros_like(like), count.sin().view_as(like)


def _examined(term: Any, x: Any, start: Tensor, cut: Region | None) -> _Expansion:
    parts = [part.detach().double() for part in (x.values() if isinstance(x, Mapping) else [x])]

    def of_parts(u: Tensor, *parts: Tensor) -> Tensor:
        value: Tensor = term.function(
            dict(zip(x, parts, strict=True)) if isinstance(x, Mapping) else parts[0], u
        )
        return value

    of_parts.__name__ = "the function"
    function = Function(of_parts, "the function")
    if read(function, [start, *parts]).affine_as_written(0):
        return _Expansion(*_anywhere(start), True, cut)
    # It may be affine on its set alone, with a kink on the edge.
    block, generator = set_as_read(term.over, cut, start), torch.Generator().manual_seed(0)
    size = float(block.extents().max()) if block.bounded else 1.0
    center, trial = (interior(block.geometry, start, size, generator) for _ in range(2))
    ranges = [block.geometry.ranges(start), *(None for _ in parts)]
    wanted = ["affine", *(None for _ in parts)]
    proved = read(function, [center, *parts], ranges, wanted).proves(wanted)
    if not proved:
        require_affine(lambda u: function(u, *parts), block, _NOT_AFFINE)
    return _Expansion(center, trial, proved, cut)


def require_affine(function: Callable[[Tensor], Tensor], block: Block, message: str) -> None:
    """Raise `message` if `function` is seen to bend within the set, be it only in a corner."""
    try:
        verdict = examine(Function(function, "the function"), [block], ["affine"], "u")
    except ValueError as error:
        raise ValueError(message) from error
    # The ranges describe a box exactly, so a bend that they leave open is taken for a real one.
    if verdict.reading.readable and verdict.convexity != "proved" and isinstance(block.map, Box):
        raise ValueError(message)


def worst_values(
    function: Callable[[Tensor], Tensor],
    center: Tensor,
    trial: Tensor,
    arrange: Callable[[int], Scenarios],
) -> Tensor:
    """Each value of `function` at `center`, plus the most that its slope in u gains from there.

    `arrange` gives the set for a number of values.
    """
    with torch.inference_mode(False), torch.enable_grad():
        u = center.clone().requires_grad_()
        values = function(u).reshape(-1)
        scenarios = arrange(len(values))
        if scenarios.shared:
            slopes = _shared_slopes(function, u.detach(), len(values))
        else:
            slopes = _gradient(values.sum(), u)
        slopes = slopes.reshape(len(values), -1)
    nominal, off_origin = function(center), bool(center.any())
    unchecked = [partial(_require_straight, function, center, nominal)]

    def support(slopes: Tensor) -> Tensor:
        fixed, found = slopes.detach(), scenarios.support(slopes)
        _require_attained(found, fixed, scenarios)
        worst = found.point.to(fixed)
        # A reader may replay this on other slopes, of which the function knows nothing.
        while unchecked:
            unchecked.pop()(fixed, [trial, worst[0] if scenarios.shared else worst])
        return found.value.to(fixed) + ((slopes - fixed) * worst).sum(1)

    gains = support_atom(slopes, support, scenarios)
    if off_origin:
        gains = gains - (slopes * center.view(-1, slopes.shape[1])).sum(1)
    return nominal + gains.view(nominal.shape)


def _require_attained(found: Support, slopes: Tensor, scenarios: Scenarios) -> None:
    """Raise unless the value is the worst case: a bound that lies far above it shows nothing."""
    if not found.point.isfinite().all() or found.bound.isinf().any():
        raise ValueError(
            "the function has no finite worst case here that can be proved; bound its set"
        )
    if found.value is found.bound:
        return
    extent = max(float(found.point.abs().max()), float(abs(scenarios.region.inside).max()))
    if (open_ := found.bound - found.value > _ACCURACY * extent * slopes.abs().sum(1)).any():
        raise ValueError(
            f"the function's worst case is known only to lie in [{found.value[open_][0]:.10g}, "
            f"{found.bound[open_][0]:.10g}], less its value at 0; leave the conditions of where= "
            "some slack, and write them in like units"
        )


def _shared_slopes(function: Callable[[Tensor], Tensor], like: Tensor, rows: int) -> Tensor:
    """Each value's gradient at the u that they share, from as few copies of it as will do."""
    size = like.numel()
    copies = like.expand(min(rows, size), *like.shape).clone().requires_grad_()
    values = on_each(function, copies, rows)
    if rows <= size:
        return _gradient(values.diagonal().sum(), copies)
    # The gradient of weights·values is linear in the weights, and its own gradient is a column.
    weights = like.new_zeros(size, rows).requires_grad_()
    pulled = _gradient((weights * values).sum(), copies).reshape(size, size)
    return _gradient(pulled.diagonal().sum(), weights).T


def _gradient(value: Tensor, leaf: Tensor) -> Tensor:
    found = None
    if value.requires_grad:
        (found,) = torch.autograd.grad(value, leaf, create_graph=True, allow_unused=True)
    return torch.zeros_like(leaf) if found is None else found


@torch.no_grad()
def _require_straight(
    function: Callable[[Tensor], Tensor],
    center: Tensor,
    nominal: Tensor,
    slopes: Tensor,
    points: list[Tensor],
) -> None:
    """Compare the function at these `points` with its straight line through `center`."""
    for point in points:
        terms = slopes * (point.view_as(center) - center).view(-1, slopes.shape[1])
        size = nominal.abs().max() + terms.abs().sum(1).max()
        size = size + (slopes * center.view(-1, slopes.shape[1])).abs().sum(1).max()
        rise = (function(point.view_as(center)) - nominal).reshape(-1)
        allowed = _BEND * torch.finfo(rise.dtype).eps ** 0.6 * size
        if size.isfinite() and not ((rise - terms.sum(1)).abs() <= allowed).all():
            raise ValueError(_NOT_AFFINE)
