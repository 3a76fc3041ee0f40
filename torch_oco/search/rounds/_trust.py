"""Checks that a closure's gradients are its own, and are taken inside the sets."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_oco.functions import Reading, gradients, leaves
from torch_oco.proofs import Accuracy
from torch_oco.search.rounds._tangent import Member, Tangent

# Moves along which a doubtful gradient is tried, as shares of the point's size.
_LENGTHS = (1.0, 1e-1, 1e-2, 1e-4)
# A tangent may rise above the function by this many rounding margins.
_FORGIVEN = 30
# A gradient's entry is off by at most this many roundings of its terms.
_ROUNDINGS = 16


def hooked(parameters: Sequence[Tensor]) -> bool:
    return any(z._backward_hooks or z._post_accumulate_grad_hooks for z in parameters)


def distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def accumulate(parameters: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
    """Set the gradients, by way of autograd if hooks or other processes are to see them."""
    watched = hooked(parameters) or distributed()
    own = [
        None if g is None else g.to(z.dtype, copy=True)
        for z, g in zip(parameters, gradients, strict=True)
    ]
    for parameter, gradient in zip(parameters, own, strict=True):
        parameter.grad = None if watched else gradient
    if watched:
        pairs = [(z, g) for z, g in zip(parameters, own, strict=True) if g is not None]
        torch.autograd.backward([z for z, _ in pairs], [g for _, g in pairs])


def unhooked_gradients(value: Tensor, live: Sequence[Tensor]) -> list[Tensor | None]:
    """The gradients before the parameters' hooks see them."""
    tables = [(table, dict(table)) for z in live if (table := z._backward_hooks)]
    try:
        for table, _ in tables:
            table.clear()
        return list(torch.autograd.grad(value, live, retain_graph=True, allow_unused=True))
    finally:
        for table, hooks in tables:
            table.update(hooks)


def hooks_changed(raw: Sequence[Tensor | None], live: Sequence[Tensor]) -> bool:
    return any(
        before is not None and (z.grad is None or (z.grad - before.to(z.dtype)).to_dense().any())
        for before, z in zip(raw, live, strict=True)
    )


class Audit:
    """A tangent, beside the one that the graph of the same closure gives in float64."""

    def __init__(
        self,
        reading: Reading,
        tangent: Tangent,
        members: Sequence[Member],
        others: Sequence[Tensor],
    ) -> None:
        self._reading, self._members, self._number = reading, members, tangent.number
        self._points, self._slopes = tangent.in_float64()
        self._fixed = [z.detach().double() for z in others]
        with torch.enable_grad():
            inputs = leaves(self._points)
            value = reading.evaluate(*inputs, *self._fixed).sum()
            expected = gradients(value, inputs)
        self._value = float(value.detach())
        self._excesses = {
            place: self._slopes[place] - expected[place]
            for place, (z, *_) in enumerate(members)
            if z.requires_grad and z.numel()
        }

    def errors(self, slopes: bool, precision: float) -> tuple[float, float]:
        """How far rounding has moved a bound, and the gradient if `slopes` can be compared."""
        bound, squares = abs(self._number - self._value), 0.0
        for place, excess in self._excesses.items() if slopes else ():
            _, geometry, _, driver = self._members[place]
            if self._reading.kinked:
                # A larger difference is between two true gradients, from either side of a kink.
                most = _ROUNDINGS * precision * self._steepness(place)
                excess = excess.where(excess.abs() <= most, 0.0)
            rise = -excess if driver.ascends else excess
            gain = float(geometry.support(rise).sum() - (rise * self._points[place]).sum())
            bound += gain if math.isfinite(gain) else 0.0
            squares += float(excess.square().sum())
        return (bound, math.sqrt(squares)) if math.isfinite(bound + squares) else (0.0, 0.0)

    def contradicts(self, accuracy: Accuracy) -> bool:
        """Whether the tangent cuts the graph's function, as when a backward pass is not its own."""
        return any(self._cuts(place, accuracy) for place in self._excesses)

    def _steepness(self, place: int) -> float:
        """The size of the terms that cancel in one parameter's gradient, or more."""
        points, z = list(self._points), self._points[place].abs()
        span = max(float(z.max()), 1.0)
        points[place] = z + span
        sizes = self._reading.size(*points, *self._fixed)
        return 0.0 if sizes is None else float(sizes.sum()) / span

    def _cuts(self, place: int, accuracy: Accuracy) -> bool:
        """At a kink two true gradients may differ, so a difference is only a direction to try."""
        reading, points, fixed, here = self._reading, self._points, self._fixed, self._value
        member, z, slope = self._members[place], points[place], self._slopes[place]
        sign, excess = -1 if member.driver.ascends else 1, self._excesses[place]
        if not (largest := float(excess.abs().max())) > accuracy.margin(float(slope.abs().max())):
            return False
        for length in _LENGTHS:
            step = sign * length * max(float(z.abs().max()), 1.0) / largest
            moved = member.geometry.project(z + step * excess)
            there = [*points[:place], moved, *points[place + 1 :], *fixed]
            rise, sizes = float(reading.evaluate(*there).sum()) - here, reading.size(*there)
            size = abs(here) + abs(rise) + float((slope.abs() * (z.abs() + moved.abs())).sum())
            size += 0.0 if sizes is None else float(sizes.sum())
            shortfall = sign * (float((slope * (moved - z)).sum()) - rise)
            if shortfall > _FORGIVEN * accuracy.margin(size):
                return True
        return False


class Confinement:
    """Puts parameters that were edited between rounds back into their sets."""

    def __init__(self) -> None:
        self._left: list[Tensor] = []

    @contextmanager
    def round(self, members: Sequence[Member], on_edit: Callable[[], None]) -> Iterator[None]:
        """`on_edit` is called for an edit to a frozen parameter, which is data."""
        with torch.no_grad():
            for place, (z, geometry, _, driver) in enumerate(members):
                known = place < len(self._left) and torch.equal(z, self._left[place])
                if not (known or z.requires_grad) and place < len(self._left):
                    on_edit()
                doubted = not known or driver.optimizer._optimizer_step_post_hooks
                if doubted and z.numel() and not geometry.map.contains(z).all():
                    z.copy_(geometry.enter(z.detach(), f"a parameter of {driver.name}"))
        yield
        self._left = [member.parameter.detach().clone() for member in members]
