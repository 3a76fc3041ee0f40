"""A player's checkpoint as plain data, which the default `torch.load` accepts.

torch.distributed.checkpoint drops the top-level header. So each group repeats its own part of it,
and each parameter's state repeats the clock.
"""

import ast
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from torch_oco.maps import Geometry
from torch_oco.players._rules import Adaptive, CoinBetting
from torch_oco.players._weights import Clock
from torch_oco.players.rounds import VERSION, Group, State

FORMAT = 1


def header(owner: object) -> dict[str, Any]:
    """What every checkpoint of ours says about itself, under the key "torch_oco".

    `owner` is the object that is saved, or the name of a solver.
    """
    if isinstance(owner, str):
        return {"format": FORMAT, "class": owner}
    ours = next(
        cls for cls in type(owner).__mro__ if cls.__module__.partition(".")[0] == "torch_oco"
    )
    return {"format": FORMAT, "class": ours.__name__}


def read_header(checkpoint: object, owner: object) -> Mapping[str, Any]:
    """The checkpoint's header, once it is known to be of `owner`'s class and a known format."""
    name = header(owner)["class"]
    saved = checkpoint.get("torch_oco") if isinstance(checkpoint, Mapping) else None
    if not isinstance(saved, Mapping):
        raise ValueError(f"this is not a torch_oco checkpoint; pass one that {name} saved")
    if saved["format"] > FORMAT:
        raise ValueError(
            f"the checkpoint has format {saved['format']}, newer than this release's {FORMAT}; "
            "upgrade torch_oco"
        )
    if saved["class"] != name:
        raise ValueError(f"the checkpoint is of {saved['class']}, not {name}; resume it with that")
    return saved


class Loaded(NamedTuple):
    states: dict[Tensor, State]
    groups: list[Group]
    clock: Clock
    track: bool


def common_state(clock: Clock, track: bool) -> State:
    """What every parameter's state says of the whole player, as plain numbers."""
    return {f"clock_{key}": value for key, value in vars(clock).items()} | {"track": track}


def described(checkpoint: dict[str, Any], player: Optimizer, clock: Clock, track: bool) -> State:
    """torch's `checkpoint` of `player` as plain data that shares no memory with it."""
    shapes = _shapes(player.param_groups)
    groups = [
        _describe_group(group) | {"torch_oco": header(player) | {"shapes": repr(own)}}
        for group, own in zip(checkpoint["param_groups"], shapes, strict=True)
    ]
    whole = {"shapes": shapes, "clock": dataclasses.asdict(clock), "track": track}
    return checkpoint | {
        "state": {key: copied(state) for key, state in checkpoint["state"].items()},
        "param_groups": groups,
        "torch_oco": header(player) | whole,
    }


def read(checkpoint: Any, player: Optimizer) -> Loaded:
    """What `player` would hold after loading `checkpoint`. Raises unless that fits."""
    saved = _whole_header(checkpoint, player)
    shapes = _shapes(player.param_groups)
    if not _same_shapes(saved["shapes"], shapes):
        raise ValueError(
            f"the checkpoint's parameters have shapes {saved['shapes']}, but this player's have "
            f"{shapes}; build the player as it was when saved"
        )
    groups, states = [], {}
    pairs = zip(checkpoint["param_groups"], player.param_groups, strict=True)
    for index, (theirs, ours) in enumerate(pairs):
        # The default on free parameters was once `Adaptive()`, and such a run goes on with it.
        if ours["step_size"] == CoinBetting() and theirs["step_size"] == {"name": "Adaptive"}:
            ours = ours | {"step_size": Adaptive()}
        current = _describe_group(ours)
        for key in ("mirror_map", "step_size", "variant"):
            if not _same(theirs.get(key), current.get(key)):
                raise ValueError(
                    f"group {index} was saved with {key} {theirs.get(key)}, but this player has "
                    f"{ours.get(key)!r}; build the player as it was when saved"
                )
        group = {"weight_decay": ours["weight_decay"]} | theirs
        group.pop("torch_oco", None)
        groups.append(group | {key: ours[key] for key in ("mirror_map", "step_size")})
        for key, parameter in zip(theirs["params"], ours["params"], strict=True):
            states[parameter] = copied(checkpoint["state"].get(key, {}), parameter.device)
            if states[parameter].get("version", 0) > VERSION:
                raise ValueError(
                    f"the checkpoint's state has version {states[parameter]['version']}, newer "
                    f"than this release's {VERSION}; upgrade torch_oco"
                )
    return Loaded(states, groups, Clock(**saved["clock"]), bool(saved["track"]))


def copied(saved: Mapping[str, Any], device: torch.device | None = None) -> State:
    """A private copy of a parameter's state. Unlike torch's own loader, it keeps float64."""
    return {
        key: value.to(device, copy=True, memory_format=torch.contiguous_format)
        if isinstance(value, Tensor)
        else value
        for key, value in saved.items()
    }


def _whole_header(checkpoint: Any, player: Optimizer) -> Mapping[str, Any]:
    """The top-level header, pieced together from the groups and the state if it was dropped."""
    states = checkpoint.get("state", {}).values() if "torch_oco" not in checkpoint else ()
    if (state := next((each for each in states if "clock_rounds" in each), None)) is None:
        return read_header(checkpoint, player)
    groups = checkpoint["param_groups"]
    # A flattened checkpoint has lost the groups' headers too, and torch has checked the shapes.
    shapes = [
        ast.literal_eval(read_header(group, player)["shapes"])
        if "torch_oco" in group
        else [None] * len(group["params"])
        for group in groups
    ]
    clock = {field.name: state[f"clock_{field.name}"] for field in dataclasses.fields(Clock)}
    return {"shapes": shapes, "clock": clock, "track": state["track"]}


def _describe_group(group: Group) -> dict[str, Any]:
    """A parameter group with its map and its rule spelled out as data."""
    geometry, rule = group["mirror_map"], group["step_size"]
    settings = Geometry(geometry).settings()
    return group | {
        "mirror_map": {"name": type(geometry).__name__, "dim": geometry.dim, **copied(settings)},
        "step_size": rule and {"name": type(rule).__name__, **vars(rule)},
    }


def _shapes(groups: list[Group]) -> list[list[list[int] | None]]:
    return [[None if is_lazy(p) else list(p.shape) for p in group["params"]] for group in groups]


def _same_shapes(saved: Any, current: Any) -> bool:
    """A lazy parameter, whose shape is None, fits any."""
    if isinstance(saved, list) and isinstance(current, list):
        return len(saved) == len(current) and all(map(_same_shapes, saved, current))
    return saved is None or current is None or bool(saved == current)


def _same(saved: Any, current: Any) -> bool:
    if isinstance(saved, Mapping) and isinstance(current, Mapping):
        return saved.keys() == current.keys() and all(_same(saved[k], current[k]) for k in saved)
    if isinstance(saved, Tensor) and isinstance(current, Tensor):
        return torch.equal(saved.cpu(), current.cpu())
    return bool((tuple(saved) if isinstance(saved, list) else saved) == current)
