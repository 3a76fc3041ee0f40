"""Tests that catch a function which is not convex. Only a failure is proof."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_oco._precision import length
from torch_oco.maps import Geometry

# A shortfall below this share of the terms involved is put down to rounding.
_FORGIVEN = 1e-9
_CURVATURE_PROBES = 6


def random_like(point: Tensor, generator: torch.Generator) -> Tensor:
    """Normal noise that leaves the user's random stream alone."""
    noise = torch.randn(point.shape, generator=generator, dtype=torch.float64, device="cpu")
    return noise.to(point)


def below_tangent(rise: Tensor, slopes: tuple[Tensor, Tensor], size: Tensor | float) -> Tensor:
    """Where a function's `rise` along a segment is not between its `slopes` at the two ends.

    A convex function has slopes[0] ≤ rise ≤ slopes[1]. `size` is the magnitude of its terms.
    """
    slack = _FORGIVEN * (size + slopes[0].abs() + slopes[1].abs())
    return (rise < slopes[0] - slack) | (rise > slopes[1] + slack)


def not_convex(function: str, variable: str, concave: bool) -> ValueError:
    return ValueError(
        f"{function} is not {'concave' if concave else 'convex'} in {variable}, or autograd cannot "
        "follow all of it: its values contradict its gradients, so no bound would hold. Check the "
        "signs, and look for .detach(), .item(), NumPy or random numbers in it"
    )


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
    if all(parameter.grad is None for parameter in parameters):
        raise ValueError(
            f"{names[0]} gave {names[1]} no gradient, so no interval would hold; set "
            "requires_grad on its parameters and look for .detach(), or pass certify=False"
        )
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
