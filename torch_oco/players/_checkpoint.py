"""A player's checkpoint as plain data, which the default `torch.load` accepts."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_oco.maps import MirrorMap
from torch_oco.players._rules import StepRule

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


def describe_group(group: dict[str, Any]) -> dict[str, Any]:
    """A parameter group with its map and its rule spelled out as data."""
    geometry: MirrorMap = group["mirror_map"]
    rule: StepRule | None = group["step_size"]
    return group | {
        "mirror_map": {
            "name": type(geometry).__name__,
            "dim": geometry.dim,
            **geometry._settings(),
        },
        "step_size": rule and {"name": type(rule).__name__, **vars(rule)},
    }


def require_same_groups(checkpoint: Mapping[str, Any], groups: list[dict[str, Any]]) -> None:
    """Raise unless the checkpoint was saved with these shapes, sets and step rules."""
    saved_groups = checkpoint["param_groups"]
    shapes = [[list(parameter.shape) for parameter in group["params"]] for group in groups]
    if checkpoint["torch_oco"]["shapes"] != shapes:
        raise ValueError(
            f"the checkpoint's parameters have shapes {checkpoint['torch_oco']['shapes']}, but "
            f"this player's have {shapes}; build the player as it was when saved"
        )
    for index, (saved, group) in enumerate(zip(saved_groups, groups, strict=True)):
        current = describe_group(group)
        for key in ("mirror_map", "step_size"):
            if not _same(saved[key], current[key]):
                raise ValueError(
                    f"group {index} was saved with {key} {saved[key]}, but this player has "
                    f"{group[key]!r}; build the player as it was when saved"
                )


def copied(saved: Mapping[str, Any], device: torch.device | None = None) -> dict[str, Any]:
    """A private copy of a parameter's state. Unlike torch's own loader, it keeps float64."""
    return {
        key: value.to(device, copy=True) if isinstance(value, Tensor) else value
        for key, value in saved.items()
    }


def _same(saved: Any, current: Any) -> bool:
    if isinstance(saved, Mapping) and isinstance(current, Mapping):
        return saved.keys() == current.keys() and all(_same(saved[k], current[k]) for k in saved)
    if isinstance(saved, Tensor) and isinstance(current, Tensor):
        return torch.equal(saved.cpu(), current.cpu())
    return bool((tuple(saved) if isinstance(saved, list) else saved) == current)
