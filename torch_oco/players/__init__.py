"""The optimizers. Each update stands in one file, with its public class.

| File | Update |
|---|---|
| `_descent.py` | Algorithm 1, mirror descent |
| `_prox.py` | Algorithm 2, mirror prox |
| `_optimistic.py` | Algorithm 2 with a prediction |
| `_betting.py`, `_tracking.py`, `_matching.py`, `_linear.py` | Those from beyond the paper |
| `_anytime.py` | The optimizer for networks, with its state in `_anytime_state.py` |

Beside them lie the prox step (`_mirror.py`), the step rules (`_rules.py`), the sums behind regret
(`_regret.py`), and what lets a round move all parameters at once or not at all (`_batch.py`).
"""

from torch_oco.players._anytime import AnytimeDescent
from torch_oco.players._betting import CoinBetting
from torch_oco.players._checkpoint import header, read_header
from torch_oco.players._descent import WeightedMirrorDescent
from torch_oco.players._driver import Driver, agree_on_weights
from torch_oco.players._guards import uncompiled
from torch_oco.players._linear import OnlineLinear
from torch_oco.players._matching import RegretMatcher, RegretMatching, Simplices, match_regrets
from torch_oco.players._optimistic import OptimisticMirrorDescent
from torch_oco.players._player import Player, guarantee_of
from torch_oco.players._prox import OnlineMirrorProx
from torch_oco.players._regret import gap_at
from torch_oco.players._rules import (
    Adaptive,
    Lipschitz,
    RuleState,
    Smooth,
    StepRule,
    StronglyConvex,
)
from torch_oco.players._tracking import Tracking

__all__ = [
    "Adaptive",
    "AnytimeDescent",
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
    "uncompiled",
]
