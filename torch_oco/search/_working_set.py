"""The rows or variables that a finish works on: those in use, and some spares."""

import math

from torch import Tensor


def with_spares(used: Tensor, share: float) -> int:
    """How many choices `in_play` gives."""
    return min(len(used), int(int(used.sum()) * (1 + share)) + 20)


def in_play(used: Tensor, rewards: Tensor, share: float) -> Tensor:
    """The `used` choices, and about this `share` more: the best of the others by `rewards`."""
    ranked = rewards.masked_fill(used, math.inf).topk(with_spares(used, share), sorted=False)
    return used.index_fill(0, ranked.indices, True)
