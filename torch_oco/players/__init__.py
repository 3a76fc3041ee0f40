"""The optimizers, their step rules and weights, and the running sums behind regret."""

from torch_oco.players._checkpoint import header, read_header
from torch_oco.players._descent import WeightedMirrorDescent
from torch_oco.players._driver import Driver, agree_on_weights
from torch_oco.players._ledger import gap_at
from torch_oco.players._matching import RegretMatcher, Simplices, match_regrets
from torch_oco.players._optimistic import OptimisticMirrorDescent
from torch_oco.players._player import Player, guarantee_of
from torch_oco.players._prox import OnlineMirrorProx
from torch_oco.players._rules import Adaptive, Lipschitz, Smooth, StepRule, StronglyConvex

__all__ = [
    "Adaptive",
    "Driver",
    "Lipschitz",
    "OnlineMirrorProx",
    "OptimisticMirrorDescent",
    "Player",
    "RegretMatcher",
    "Simplices",
    "Smooth",
    "StepRule",
    "StronglyConvex",
    "WeightedMirrorDescent",
    "agree_on_weights",
    "gap_at",
    "guarantee_of",
    "header",
    "match_regrets",
    "read_header",
]
