"""The processes that share one problem, through torch.distributed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True, eq=False)
class SplitRows:
    """This process's share of rows that are split over the ranks of a process group.

    Every rank makes the same call, with its own share and otherwise equal arguments, and gets the
    same result. Rows are numbered in the order of the ranks.

    Args:
        share: For `solve_matrix_game`, some rows of the table, in any form that it takes. Among a
            `RobustProblem`'s constraints, an `Uncertain` or a plain function with a vector of rows.
            The shares of an objective, or of an `Uncertain` that returns one number, are summed
            instead. Such an `Uncertain` has the `shape` of this rank's samples, and is `over` the
            set of all the ranks' samples together.
        group: The process group. By default the one that `init_process_group` made.
    """

    share: Any
    group: Any = None


class Ranks:
    """Collective operations. Every rank must make the same ones in the same order."""

    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "SplitRows needs a process group; start the script with torchrun, and call "
                "torch.distributed.init_process_group() first"
            )
        self.group, self.rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("this process is not in SplitRows' group; call it on the members only")
        self._leader = dist.get_process_group_ranks(group or dist.group.WORLD)[0]
        self._device = "cuda" if dist.get_backend(group) == "nccl" else "cpu"

    def summed(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks. `tensor` is overwritten."""
        sent = tensor.to(self._device)
        dist.all_reduce(sent, group=self.group)
        return sent.to(tensor.device)

    def largest(self, tensor: Tensor) -> Tensor:
        sent = tensor.to(self._device, copy=True)
        dist.all_reduce(sent, dist.ReduceOp.MAX, group=self.group)
        return sent.to(tensor.device)

    def joined(self, part: Tensor, sizes: Sequence[int]) -> Tensor:
        """The ranks' vectors, of these `sizes`, end to end."""
        sent = torch.nn.functional.pad(part.to(self._device), (0, max(sizes) - len(part)))
        parts = [torch.empty_like(sent) for _ in sizes]
        dist.all_gather(parts, sent, group=self.group)
        return torch.cat([p[:size] for p, size in zip(parts, sizes, strict=True)]).to(part.device)

    def polled(self, *numbers: float) -> list[list[float]]:
        """For each of these numbers, its value on every rank."""
        ours = torch.tensor(numbers, dtype=torch.float64)
        return self.joined(ours, [len(ours)] * self.size).view(self.size, -1).T.tolist()

    def agreed(self, tensor: Tensor) -> Tensor:
        """The first rank's `tensor`."""
        sent = tensor.to(self._device, copy=True)
        dist.broadcast(sent, self._leader, group=self.group)
        return sent.to(tensor.device)

    def told(self, value: Any) -> Any:
        """The first rank's `value`, which may be any plain data."""
        box = [value]
        dist.broadcast_object_list(box, self._leader, group=self.group)
        return box[0]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make an error on one rank an error on all, so that none is left waiting."""
        try:
            yield
        except Exception:
            self.polled(1.0)
            raise
        require_none_failed(self.polled(0.0)[0])


def require_none_failed(flags: Sequence[float]) -> None:
    if failed := [rank for rank, flag in enumerate(flags) if flag]:
        raise RuntimeError(f"rank {failed[0]} failed on its share of the rows; see its own error")
