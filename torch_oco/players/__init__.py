"""The optimizers, their step rules and weights, and the running sums behind regret."""

from torch_oco.players._driver import Driver, agree_on_weights
from torch_oco.players._matching import RegretMatcher, Simplices, match_regrets
from torch_oco.players._rules import (
    Adaptive,
    CoinBetting,
    Lipschitz,
    RuleState,
    Smooth,
    StepRule,
    StronglyConvex,
)
from torch_oco.players.optimizers import (
    OnlineLinear,
    OnlineMirrorProx,
    OptimisticMirrorDescent,
    Player,
    RegretMatching,
    Tracking,
    WeightedMirrorDescent,
    guarantee_of,
    header,
    read_header,
)
from torch_oco.players.rounds import gap_at

__all__ = [
    "Adaptive",
    "CoinBetting",
    "Driver",
    "Lipschitz",
    "OnlineLinear",
    "OnlineMirrorProx",
    "OptimisticMirrorDescent",
    "Player",
    "RegretMatcher",
    "RegretMatching",
    "RuleState",
    "Simplices",
    "Smooth",
    "StepRule",
    "StronglyConvex",
    "Tracking",
    "WeightedMirrorDescent",
    "agree_on_weights",
    "gap_at",
    "guarantee_of",
    "header",
    "match_regrets",
    "read_header",
]
