"""A closure's linearisation, and how it is handed to the players."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_oco.maps import Euclidean, Geometry
from torch_oco.players import Driver
from torch_oco.proofs import Detour, carry_back, detour_cost


class Member(NamedTuple):
    """A parameter, with its set and the strong convexity that is declared on it."""

    parameter: Tensor
    geometry: Geometry
    modulus: float
    driver: Driver


class Tangent(NamedTuple):
    """A closure's value, and for each member the point of the call and the gradient there."""

    value: Tensor
    #: The value, to all the digits with which it was computed.
    number: float
    points: Sequence[Tensor] = ()
    gradients: Sequence[Tensor | None] = ()
    nudged: bool = False
    #: For each driver, if the gradients were nudged and have been handed over.
    nudges: Sequence[Detour] = ()

    def in_float64(self) -> tuple[list[Tensor], list[Tensor]]:
        points = [point.detach().double() for point in self.points]
        pairs = zip(points, self.gradients, strict=True)
        return points, [
            torch.zeros_like(z) if g is None else g.to_dense().double() for z, g in pairs
        ]


def handed_over(tangent: Tangent, members: Sequence[Member], drivers: Sequence[Driver]) -> Tangent:
    """Give each player the gradient to book at its own point, and note what that costs."""
    shifts: dict[Driver, list[Tensor]] = {driver: [] for driver in drivers}
    costs = dict.fromkeys(drivers, 0.0)
    for member, nudged in zip(members, tangent.points, strict=True):
        parameter, geometry, modulus, driver = member
        played, nudged = parameter.detach().double(), nudged.detach().double()
        shifts[driver].append(shift := nudged - played)
        if (gradient := parameter.grad) is not None:
            sign, seen = -1 if driver.ascends else 1, gradient.to_dense().double()
            costs[driver] += sign * detour_cost(seen, shift)
            if modulus:
                field = carry_back(geometry, modulus, played, nudged, sign * seen)
                parameter.grad = (sign * field).to(parameter.dtype)
    return tangent._replace(nudges=[Detour(shifts[d], costs[d]) for d in drivers])


def members_of(driver: Driver) -> list[Member]:
    """Another library's optimizer has no sets, so its parameters are free."""
    pairs = zip(driver.sets(), driver.moduli(), strict=True)
    known = {id(parameter): (geometry, modulus) for (parameter, geometry), modulus in pairs}
    free = (Geometry(Euclidean()), 0.0)
    return [Member(p, *known.get(id(p), free), driver) for p in driver.parameters]
