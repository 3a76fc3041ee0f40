"""Ready-made problems, written on the public API."""

from torch_oco.apps._example_games import colonel_blotto, kuhn_poker
from torch_oco.apps._joint_portfolio import JointPortfolio, joint_portfolio
from torch_oco.apps._robust_portfolio import RobustPortfolio, robust_portfolio

__all__ = [
    "JointPortfolio",
    "RobustPortfolio",
    "colonel_blotto",
    "joint_portfolio",
    "kuhn_poker",
    "robust_portfolio",
]
