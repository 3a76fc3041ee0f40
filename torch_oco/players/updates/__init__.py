"""The update rules, each as a batch of parameters."""

from torch_oco.players.updates._betting import BettingStep, OptimisticBettingStep
from torch_oco.players.updates._custom import CustomStep
from torch_oco.players.updates._ensemble import EnsembleStep
from torch_oco.players.updates._matching import MatchingStep
from torch_oco.players.updates._mirror import MirrorProxStep, MirrorStep, OptimisticStep
from torch_oco.players.updates._second_order import Leader, derivative, value

__all__ = [
    "BettingStep",
    "CustomStep",
    "EnsembleStep",
    "Leader",
    "MatchingStep",
    "MirrorProxStep",
    "MirrorStep",
    "OptimisticBettingStep",
    "OptimisticStep",
    "derivative",
    "value",
]
