"""Ready-made problems, written on the public API."""

from torch_oco.apps._combine import Combination, combine_forecasts
from torch_oco.apps._examples import (
    colonel_blotto,
    demonstrations,
    kuhn_poker,
    kuhn_poker_tree,
    leduc_poker_tree,
)
from torch_oco.apps._online_portfolio import OnlinePortfolio, online_portfolio
from torch_oco.apps._portfolios import (
    JointPortfolio,
    RobustPortfolio,
    joint_portfolio,
    robust_portfolio,
)
from torch_oco.apps._robust_lp import RobustLP, robust_lp

__all__ = [
    "Combination",
    "JointPortfolio",
    "OnlinePortfolio",
    "RobustLP",
    "RobustPortfolio",
    "colonel_blotto",
    "combine_forecasts",
    "demonstrations",
    "joint_portfolio",
    "kuhn_poker",
    "kuhn_poker_tree",
    "leduc_poker_tree",
    "online_portfolio",
    "robust_lp",
    "robust_portfolio",
]
