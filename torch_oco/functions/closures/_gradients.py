"""A closure's linearisation: how it reaches the players, and the checks that it is a true one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco._modes import with_float64
from torch_oco._precision import length, rounding
from torch_oco.functions import Reading, gradients, leaves, random_like
from torch_oco.maps import Euclidean, Geometry
from torch_oco.players import Driver

# A rounding error that was measured in one round is taken so many times for the rounds after it.
_MEASURED = 4
# Moves along which a suspect gradient is tried, as shares of the point's size.
_LENGTHS = (1.0, 1e-1, 1e-2, 1e-4)
# A tangent may rise above the function by this many rounding margins.
_FORGIVEN = 30
# A gradient's entry is off by at most this many roundings of its terms.
_ROUNDINGS = 16
# Steps of the power method in search of negative curvature.
_CURVATURE_PROBES = 6


class Accuracy(NamedTuple):
    """How far a closure that runs in its user's dtype is trusted."""

    #: The coarsest precision of any of its operations.
    precision: float
    #: The number of its variables.
    entries: int
    #: The size of terms that cancel within it, and so show in neither value nor gradient.
    terms: float = 0.0
    #: How far its gradient may be off, in length, by what was measured.
    slope_error: float = 0.0

    @property
    def _unit(self) -> float:
        """A sum's relative error. Roundings add up like a random walk (Higham and Mary 2019)."""
        return (4 + math.sqrt(self.entries)) * self.precision + rounding(0)

    def after(self, errors: Sequence[tuple[float, float]]) -> "Accuracy":
        """This, loosened for the errors of a bound and of a gradient that float64 has shown.

        A long sum of like terms in float32 rounds the same way each time, and no rule for the
        number of variables allows for that.
        """
        if not errors:
            return self
        bound, slope = (_MEASURED * max(column) for column in zip(*errors, strict=True))
        terms = bound / self._unit
        return self._replace(terms=max(self.terms, terms), slope_error=slope)

    def margin(self, size: float) -> float:
        """The error of a value whose visible terms add up to `size`."""
        return self._unit * (size + self.terms)


class Member(NamedTuple):
    """A parameter, with its set and the strong convexity that is declared on it."""

    parameter: Tensor
    geometry: Geometry
    modulus: float
    driver: Driver


def members_of(driver: Driver) -> list[Member]:
    """Another library's optimizer has no sets, so its parameters are free."""
    pairs = zip(driver.sets(), driver.moduli(), strict=True)
    known = {id(parameter): (geometry, modulus) for (parameter, geometry), modulus in pairs}
    free = (Geometry(Euclidean()), 0.0)
    return [Member(p, *known.get(id(p), free), driver) for p in driver.parameters]


class Displacement(NamedTuple):
    """How far from the point played one player's gradient was taken in one round."""

    #: For each of the driver's parameters, the perturbed point less the point played.
    shifts: Sequence[Tensor]
    #: The sum of <gradient, shift>, which the player's own regret leaves out.
    cost: float


class Tangent(NamedTuple):
    """A closure's value, and for each member the point of the call and the gradient there."""

    value: Tensor
    #: The value, to all the digits with which it was computed.
    number: float
    points: Sequence[Tensor] = ()
    gradients: Sequence[Tensor | None] = ()
    perturbed: bool = False
    #: For each driver, if the points were perturbed and the gradients have been handed over.
    displacements: Sequence[Displacement] = ()

    def in_float64(self) -> tuple[list[Tensor], list[Tensor]]:
        points = [point.detach().double() for point in self.points]
        pairs = zip(points, self.gradients, strict=True)
        return points, [
            torch.zeros_like(z) if g is None else g.to_dense().double() for z, g in pairs
        ]


def joined(tensors: Sequence[Tensor]) -> Tensor:
    """The tensors as one float64 vector."""
    flat = (tensor.detach().to_dense().flatten() for tensor in tensors)
    return torch.cat([part.to(with_float64(part.device)).double() for part in flat])


def handed_over(tangent: Tangent, members: Sequence[Member], drivers: Sequence[Driver]) -> Tangent:
    """Give each player a gradient to use at the point z that it played, for one taken at p.

    For the gradient g and a declared strong convexity α, that is h = g + α·(∇ω(z) - ∇ω(p)). By the
    three-point identity, <g, p - w> - α·V_p(w) ≤ <h, z - w> - α·V_z(w) + <g, p - z> for every w.
    """
    shifts: dict[Driver, list[Tensor]] = {driver: [] for driver in drivers}
    costs = dict.fromkeys(drivers, 0.0)
    for (parameter, geometry, modulus, driver), point in zip(members, tangent.points, strict=True):
        played, point = parameter.detach().double(), point.detach().double()
        shifts[driver].append(shift := point - played)
        if (gradient := parameter.grad) is not None:
            sign, seen = -1 if driver.ascends else 1, gradient.to_dense().double()
            costs[driver] += sign * (seen * shift).sum().item()
            if modulus:
                pull = modulus * (geometry.to_dual(played) - geometry.to_dual(point))
                parameter.grad = (seen + sign * pull).to(parameter.dtype)
    return tangent._replace(displacements=[Displacement(shifts[d], costs[d]) for d in drivers])


def hooked(parameters: Sequence[Tensor]) -> bool:
    """Whether any parameter has a hook on its gradient, or torch does not tell."""
    tables = ("_backward_hooks", "_post_accumulate_grad_hooks")
    return any(getattr(z, table, True) for z in parameters for table in tables)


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
    tables = [(table, dict(table)) for z in live if (table := getattr(z, "_backward_hooks", None))]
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


class GraphCheck:
    """Compares a tangent with the one that the closure's recorded graph gives in float64."""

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
        """Whether the tangent passes the graph's value along the difference of their gradients.

        At a kink two true gradients may differ, so the difference itself shows nothing.
        """
        reading, points, fixed, here = self._reading, self._points, self._fixed, self._value
        member, z, slope = self._members[place], points[place], self._slopes[place]
        sign, excess = -1 if member.driver.ascends else 1, self._excesses[place]
        if not (largest := float(excess.abs().max())) > accuracy.margin(float(slope.abs().max())):
            return False
        for share in _LENGTHS:
            step = sign * share * max(float(z.abs().max()), 1.0) / largest
            moved = member.geometry.project(z + step * excess)
            there = [*points[:place], moved, *points[place + 1 :], *fixed]
            rise, sizes = float(reading.evaluate(*there).sum()) - here, reading.size(*there)
            size = abs(here) + abs(rise) + float((slope.abs() * (z.abs() + moved.abs())).sum())
            size += 0.0 if sizes is None else float(sizes.sum())
            shortfall = sign * (float((slope * (moved - z)).sum()) - rise)
            if shortfall > _FORGIVEN * accuracy.margin(size):
                return True
        return False


@torch.enable_grad()
def require_curvature(
    value: Tensor,
    members: Sequence[tuple[Tensor, Geometry]],
    names: tuple[str, str],
    concave: bool,
    seed: int,
) -> None:
    """Raise if `value` curves the wrong way along a direction within the parameters' sets.

    `names` are the function's and the player's.

    It differentiates the graph of `value` twice, so the function is not called again and may change
    from round to round. A function with no second derivative in torch is passed over.
    """
    members = [member for member in members if member[0].requires_grad]
    parameters = [parameter for parameter, _ in members]
    generator = torch.Generator().manual_seed(seed)
    try:
        signed = -value if concave else value
        slopes = torch.autograd.grad(signed, parameters, create_graph=True, materialize_grads=True)
        pushes = [random_like(parameter, generator) for parameter in parameters]
        for _ in range(_CURVATURE_PROBES):
            moves = [
                _within(p, geometry, d) for (p, geometry), d in zip(members, pushes, strict=True)
            ]
            slope = _inner(slopes, moves)
            if not slope.requires_grad:
                return
            bends = torch.autograd.grad(
                slope, parameters, retain_graph=True, materialize_grads=True
            )
            bend, distance = (float(_inner(v, v).sqrt()) for v in (bends, moves))
            if not 0 < bend < math.inf:
                return
            size = distance * (bend + float(_inner(slopes, slopes).detach().sqrt()))
            if _inner(bends, moves) < -math.sqrt(torch.finfo(value.dtype).eps) * size:
                raise ValueError(
                    f"{names[0]} is not {'concave' if concave else 'convex'} in {names[1]}'s "
                    "parameters, so no interval would hold; check the signs, or pass "
                    "certify=False for curves without a proof"
                )
            # A step of the shifted power method, toward the direction of least curvature.
            pushes = [move - distance / bend * b for move, b in zip(moves, bends, strict=True)]
    except (RuntimeError, NotImplementedError):
        return


def _within(parameter: Tensor, geometry: Geometry, push: Tensor) -> Tensor:
    """A displacement along `push` that stays in the set."""
    point = parameter.detach()
    size = torch.maximum(geometry.radius(point).max().clamp(max=1), point.abs().max().double())
    unit = torch.nan_to_num(push / length(push.reshape(-1)).squeeze())
    return geometry.map.project(point + (size * unit).to(point.dtype)) - point


def _inner(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    return torch.stack([(a * b).sum().double() for a, b in zip(left, right, strict=True)]).sum()
