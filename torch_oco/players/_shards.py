"""Parameters that are spread over processes, as FSDP's are."""

from typing import Any

import torch
from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    # Importing DTensor takes a while, and whoever has one has already done so.
    return hasattr(tensor, "device_mesh") and hasattr(tensor, "to_local")


def local(tensor: Any) -> Tensor:
    """This process's part of `tensor`, sharing its memory."""
    part: Tensor = tensor.detach().to_local() if is_sharded(tensor) else tensor
    return part


def whole(tensor: Any) -> Tensor:
    """All of `tensor`. Every process must ask."""
    gathered: Tensor = tensor.detach().full_tensor() if is_sharded(tensor) else tensor
    return gathered


def part_of(value: Any, like: Any) -> Tensor:
    """The part of `value`, whole or sharded in any way, that matches this process's of `like`."""
    from torch.distributed.tensor import DTensor, Replicate

    mesh = like.device_mesh
    if not is_sharded(value):
        value = DTensor.from_local(value, mesh, [Replicate()] * mesh.ndim, run_check=False)
    return local(value.detach().redistribute(mesh, like.placements))


def joined(part: Tensor, like: Any) -> Tensor:
    """The tensor, sharded as `like`, of which this process holds `part`."""
    from torch.distributed.tensor import DTensor

    layout = {"shape": like.shape, "stride": like.stride(), "run_check": False}
    return DTensor.from_local(part, like.device_mesh, like.placements, **layout)


def reduce(values: Tensor, like: Any, how: str = "SUM") -> Tensor:
    """Combine `values`, in place, over the processes that hold different parts of `like`."""
    for axis, placement in enumerate(like.placements):
        if not placement.is_replicate():
            operation = getattr(torch.distributed.ReduceOp, how)
            torch.distributed.all_reduce(values, operation, like.device_mesh.get_group(axis))
    return values
