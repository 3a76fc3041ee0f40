from torch_oco.players import CoinBetting, OnlineLinear, RegretMatching, RuleState, Tracking

__all__ = ["CoinBetting", "OnlineLinear", "RegretMatching", "RuleState", "Tracking"]
