"""The players as torch optimizers: their arguments, reports and checkpoints."""

from torch_oco.players.optimizers._checkpoint import header, read_header
from torch_oco.players.optimizers._checkpoint import read as read_checkpoint
from torch_oco.players.optimizers._descent import WeightedMirrorDescent
from torch_oco.players.optimizers._linear import OnlineLinear
from torch_oco.players.optimizers._optimistic import OptimisticMirrorDescent
from torch_oco.players.optimizers._player import Player, guarantee_of
from torch_oco.players.optimizers._prox import OnlineMirrorProx
from torch_oco.players.optimizers._regret_matching import RegretMatching
from torch_oco.players.optimizers._tracking import Tracking

__all__ = [
    "OnlineLinear",
    "OnlineMirrorProx",
    "OptimisticMirrorDescent",
    "Player",
    "RegretMatching",
    "Tracking",
    "WeightedMirrorDescent",
    "guarantee_of",
    "header",
    "read_checkpoint",
    "read_header",
]
