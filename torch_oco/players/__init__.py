"""The optimizers, their step rules and weights, and the running sums behind regret."""

from torch_oco.players._descent import WeightedMirrorDescent
from torch_oco.players._optimistic import OptimisticMirrorDescent
from torch_oco.players._player import Player
from torch_oco.players._prox import OnlineMirrorProx
from torch_oco.players._rules import Adaptive, Lipschitz, Smooth, StepRule, StronglyConvex

__all__ = [
    "Adaptive",
    "Lipschitz",
    "OnlineMirrorProx",
    "OptimisticMirrorDescent",
    "Player",
    "Smooth",
    "StepRule",
    "StronglyConvex",
    "WeightedMirrorDescent",
]
