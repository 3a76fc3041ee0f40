"""One round for all of a player's parameters at once, and the running sums behind regret."""

from torch_oco.players._shards import is_sharded, local, part_of, reduce, whole
from torch_oco.players.rounds._batch import Batch, Group, on_wide_device
from torch_oco.players.rounds._batches import VERSION, Batches, is_constant, is_frozen, members
from torch_oco.players.rounds._layout import Member
from torch_oco.players.rounds._ledger import State, gap_at, regret_against
from torch_oco.players.rounds._round import Round, refusal
from torch_oco.players.rounds._sets import is_spelled_out

__all__ = [
    "VERSION",
    "Batch",
    "Batches",
    "Group",
    "Member",
    "Round",
    "State",
    "gap_at",
    "is_constant",
    "is_frozen",
    "is_sharded",
    "is_spelled_out",
    "local",
    "members",
    "on_wide_device",
    "part_of",
    "reduce",
    "refusal",
    "regret_against",
    "whole",
]
