"""Ready-made problems, written on the public API."""

from torch_oco.apps._example_games import colonel_blotto, kuhn_poker
from torch_oco.apps._robust_portfolio import RobustPortfolio, robust_portfolio

__all__ = ["RobustPortfolio", "colonel_blotto", "kuhn_poker", "robust_portfolio"]
