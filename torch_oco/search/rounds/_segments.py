"""A closure's own gradients, after any hooks and custom code, held against its values."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.functions import interior, not_convex
from torch_oco.players import Driver
from torch_oco.proofs import joined
from torch_oco.search.rounds._closure import Closure
from torch_oco.search.rounds._standing import holding

# Tangents are compared at these shares of a segment, and may miss by this many margins.
_SHARES = (0.0, 0.05, 1.0)
_FORGIVEN = 100
# A segment that may hold a jump is halved this often, after which no bend can hide the jump.
_HALVINGS = 12
# Such a segment stops this share short of the set's edge.
_INSIDE = 0.01


class _Seen(NamedTuple):
    """One side's loss at a share of a segment."""

    share: float
    value: float
    point: Tensor
    slope: Tensor


def compare_tangents(closure: Closure, base: Sequence[Tensor], driver: Driver) -> None:
    """Raise if a tangent cuts `driver`'s loss, on segments around the float64 point `base`."""
    generator = torch.Generator().manual_seed(0)
    first, last, ahead, behind = (list(base) for _ in range(4))
    for i, member in enumerate(closure.members()):
        if member.driver is driver and member.parameter.requires_grad and base[i].numel():
            size, geometry = float(base[i].abs().max()) or 1.0, member.geometry
            first[i], last[i] = (interior(geometry, base[i], size, generator) for _ in range(2))
            stride = 4 * max(size, 1.0) * (last[i] - first[i]).sign()
            for end, sign in ((ahead, 1), (behind, -1)):
                end[i] = geometry.project(base[i] + sign * stride).lerp(first[i], _INSIDE)
    seen = [_seen(closure, driver, first, last, share) for share in _SHARES]
    if closure.witness.feedback:
        seen += _toward_jump(partial(_seen, closure, driver, behind, ahead))
    for here, there in itertools.permutations(filter(None, seen), 2):
        excess = there.value - here.value - float(here.slope @ (there.point - here.point))
        size = abs(here.value) + abs(there.value)
        size += float(here.slope.abs() @ (here.point.abs() + there.point.abs()))
        if excess < -_FORGIVEN * closure.accuracy().margin(size):
            raise not_convex(closure.name, f"{driver.name}'s parameters", driver.ascends)


def _toward_jump(look: Callable[[float], _Seen | None]) -> list[_Seen]:
    """Halve a segment, and keep each time the half whose rise its slopes explain the less."""
    ends = list(filter(None, map(look, (0.0, 1.0))))
    for _ in range(_HALVINGS if len(ends) == 2 else 0):
        if (middle := look((ends[0].share + ends[1].share) / 2)) is None:
            break
        ends = max([ends[0], middle], [middle, ends[1]], key=_unexplained)
    return ends


def _unexplained(ends: Sequence[_Seen]) -> float:
    a, b = ends
    return abs(b.value - a.value - float((a.slope + b.slope) @ (b.point - a.point)) / 2)


def _seen(
    closure: Closure, driver: Driver, first: Sequence[Tensor], last: Sequence[Tensor], share: float
) -> _Seen | None:
    own = [member.driver is driver for member in closure.members()]
    with holding(closure.parameters, [a.lerp(b, share) for a, b in zip(first, last, strict=True)]):
        if not math.isfinite(closure.look()):
            return None
        tangent = closure.tangent(0)
        point, slope = (joined(list(itertools.compress(p, own))) for p in tangent.in_float64())
    sign = -1 if driver.ascends else 1
    return _Seen(share, sign * tangent.number, point, sign * slope)
