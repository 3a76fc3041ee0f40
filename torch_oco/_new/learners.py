from torch_oco.players import CoinBetting, RegretMatching, RuleState, Tracking

__all__ = ["CoinBetting", "RegretMatching", "RuleState", "Tracking"]
