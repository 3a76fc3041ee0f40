"""Parameter groups: their settings, and where their parameters start."""

import torch
from torch import Tensor

from torch_oco._checks import number, require_finite
from torch_oco.maps import VAST, Euclidean, MirrorMap
from torch_oco.players._move import Group
from torch_oco.players._rules import Adaptive, StepRule


def complete(group: Group) -> None:
    """Check a new group's settings, and fill in those left open."""
    for key in ("weights", "track"):
        if key in group:
            raise ValueError(f"{key} is common to all groups; pass it to the player itself")
    if group["mirror_map"] is None:
        group["mirror_map"] = Euclidean()
    if not isinstance(group["mirror_map"], MirrorMap):
        raise TypeError(
            f"mirror_map must be a map such as Simplex() or Ball(2.0), not {group['mirror_map']!r}"
        )
    if not isinstance(group["step_size"], StepRule | None):
        raise TypeError(
            f"step_size must be a rule such as Adaptive(), not {group['step_size']!r}; "
            "a constant step is lr=..."
        )
    if group["lr"] is None:
        group["lr"] = 1.0
        group["step_size"] = group["step_size"] or Adaptive()
    lr = number(group["lr"], "lr", zero=True)
    group["lr"] = group["lr"] if isinstance(group["lr"], Tensor) else lr


def start_of(parameter: Tensor, name: str, group: Group) -> Tensor:
    geometry, rule, point = group["mirror_map"], group["step_size"], parameter.detach()
    if not point.is_floating_point():
        raise TypeError(f"{name} has dtype {point.dtype}; give real floating-point parameters")
    require_finite(point, name)
    geometry._check(point)
    start: Tensor = geometry._enter(point, name)
    if rule is not None and rule._needs_width and not (geometry._radius(point) < VAST).all():
        raise ValueError(
            f"{type(rule).__name__} needs a bounded set, but {name} lives in {geometry!r}; "
            "give a Ball or a Box, or use Adaptive()"
        )
    return start


@torch.no_grad()
def assign(pairs: list[tuple[Tensor, Tensor]]) -> None:
    for parameter, value in pairs:
        # A start that is already right must not invalidate a graph built on it.
        if value.data_ptr() != parameter.data_ptr():
            parameter.copy_(value)
    torch.clear_autocast_cache()
