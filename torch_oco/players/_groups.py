"""Parameter groups: their settings, and where their parameters start."""

import difflib
import re
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_oco._checks import ArrayLike, finite_tensor, number, require_finite
from torch_oco.maps import VAST, Box, Euclidean, Geometry, MirrorMap, Orthant
from torch_oco.players._batch import Group, is_frozen, members
from torch_oco.players._betting import CoinBetting
from torch_oco.players._layout import Member, on_wide_device
from torch_oco.players._rules import Adaptive, StepRule
from torch_oco.players._shards import is_sharded, local, part_of, whole

# Other optimizers' options that change the update. Any other key may be the user's own label.
_FOREIGN = re.compile(
    "alpha|amsgrad|beta[12s]|centered|dampening|decoupled_weight_decay|differentiable|eps|etas"
    "|lambd|lr_decay|momentum|momentum_decay|nesterov|rho|step_sizes"
)


def complete(group: Group, player: Any, *, bets: bool, rules: bool) -> None:
    """Check a new group's settings, and fill in those left open.

    `bets` and `rules` say whether the player can follow `CoinBetting`, and a `StepRule`.
    """
    for key in ("weights", "track"):
        if key in group:
            raise ValueError(f"{key} is common to all groups; pass it to the player itself")
    if group["mirror_map"] is None:
        group["mirror_map"] = Euclidean()
    geometry, rule, name = group["mirror_map"], group["step_size"], type(player).__name__
    if not isinstance(geometry, MirrorMap):
        raise TypeError(
            f"mirror_map must be a map such as Simplex() or Ball(2.0), not {geometry!r}"
        )
    if not isinstance(rule, StepRule | CoinBetting | None):
        raise TypeError(
            f"step_size must be a rule such as Adaptive(), not {rule!r}; a constant step is lr=..."
        )
    if rule is not None and not rules:
        raise ValueError(
            f"{name} finds its own steps, so it cannot follow {rule!r}; drop step_size"
        )
    bets = bets and type(geometry) is Euclidean
    if isinstance(rule, CoinBetting) and not bets:
        raise ValueError(
            "CoinBetting is for free parameters under WeightedMirrorDescent or "
            f"OptimisticMirrorDescent, but this is {name} in {geometry!r}; use Adaptive()"
        )
    if group["lr"] is None:
        group["lr"] = 1.0
        if rule is None and rules:
            group["step_size"] = CoinBetting() if bets else Adaptive()
    lr = number(group["lr"], "lr", zero=True)
    group["lr"] = group["lr"] if isinstance(group["lr"], Tensor) else lr
    group["weight_decay"] = number(group["weight_decay"], "weight_decay", zero=True)
    warn_of_ignored(group, player)


def warn_of_ignored(group: Group, player: Any) -> None:
    """Warn once of each option that is another optimizer's, or looks like one of ours misspelt."""
    for key in group.keys() - player.defaults.keys() - player._warned:
        near = difflib.get_close_matches(str(key), list(player.defaults), 1, 0.85)
        unset = group[key] is None or (isinstance(group[key], int | float) and not group[key])
        # A subclass of the user's may well read the key.
        ours = type(player).__module__.partition(".")[0] == "torch_oco"
        if ours and (_FOREIGN.fullmatch(str(key)) or near) and not unset:
            mend = f"did you mean {near[0]}?" if near else "drop it, or use torch.optim's own"
            name = type(player).__name__
            warnings.warn(f"{name} ignores {key}={group[key]!r}; {mend}", stacklevel=4)
        if not unset:
            player._warned |= {key}


def warn_of_aliases(groups: list[Group]) -> None:
    """Warn if a parameter of the last group is another's memory under a second name."""
    owners: dict[tuple[torch.device, int], Member] = {}
    for group, listed in members(groups):
        for member in listed:
            parameter = member.parameter
            if is_lazy(parameter) or parameter.is_meta or is_sharded(parameter):
                continue
            owner = owners.setdefault((parameter.device, parameter.data_ptr()), member)
            added = group is groups[-1] and not is_frozen(parameter)
            if added and owner.parameter is not parameter:
                warnings.warn(
                    f"{member.name} shares its memory with {owner.name}, so the step of one will "
                    "overwrite the other's; to tie weights, use one parameter in both places",
                    stacklevel=3,
                )


def starts(listed: Sequence[Member], group: Group) -> list[tuple[Tensor, Tensor]]:
    """The parameters that lie outside the set, with their starts. A lazy one has none yet."""
    geometry, rule, moved = Geometry(group["mirror_map"]), group["step_size"], []
    for parameter, name in listed:
        if not parameter.dtype.is_floating_point:
            raise TypeError(
                f"{name} has dtype {parameter.dtype}; give real floating-point parameters"
            )
        if is_sharded(parameter) and type(geometry.map) not in (Box, Euclidean, Orthant):
            raise ValueError(
                f"{name} is sharded, as under FSDP, and {geometry!r} needs a whole tensor; use no "
                "map or a Box, or leave that parameter unsharded"
            )
        if is_lazy(parameter) or parameter.is_meta:
            continue
        free = type(geometry.map) is Euclidean
        point = on_wide_device((local if free else whole)(parameter).detach())
        require_finite(point, name)
        geometry.check(point)
        start = point if free else geometry.enter(point, name)
        bounded = isinstance(rule, StepRule) and rule.needs_bounded_set
        if bounded and not (geometry.radius(point) < VAST).all():
            raise ValueError(
                f"{type(rule).__name__} needs a bounded set, but {name} lives in {geometry!r}; "
                "give a Ball or a Box, or use Adaptive()"
            )
        # A start that is already right must not invalidate a graph built on it.
        if start is not point:
            moved.append((parameter, start))
    return moved


@torch.no_grad()
def assign(pairs: list[tuple[Tensor, Tensor]]) -> None:
    """Write each value into its parameter."""
    for parameter, value in pairs:
        local(parameter).copy_(part_of(value, parameter) if is_sharded(parameter) else value)
    torch.clear_autocast_cache()


def per_parameter(groups: list[Group], value: ArrayLike, name: str) -> dict[Tensor, Tensor] | None:
    """An array, or a list with one for each parameter, in float64 on a device that has it."""
    if value is None:
        return None
    parameters = [member.parameter for _, listed in members(groups) for member in listed]
    every = [parameter for group in groups for parameter in group["params"]]
    several = isinstance(value, list | tuple) and (
        len(parameters) > 1 or (len(value) in (1, len(every)) and isinstance(value[0], Tensor))
    )
    if several and len(value) == len(every) > len(parameters):
        playable = set(parameters)
        value = [x for x, parameter in zip(value, every, strict=True) if parameter in playable]
    arrays = [
        on_wide_device(whole(x)) if isinstance(x, Tensor) else x
        for x in (value if several else [value])
    ]
    points = [finite_tensor(x, name) for x in arrays]
    if len(points) > len(parameters):
        points = [point for point in points if point.numel()]
    given, wanted = ([tuple(x.shape) for x in xs] for xs in (points, parameters))
    if given != wanted:
        raise ValueError(f"the {name} has shapes {given}; give one for each parameter: {wanted}")
    pairs = zip(parameters, points, strict=True)
    return {p: x.to("cpu" if p.is_mps else p.device) for p, x in pairs}
