"""The level method (Lemaréchal, Nemirovskii and Nesterov), which wins digits at kinks."""

from torch_oco.search.level._minimum import Cut, MinimumLevels
from torch_oco.search.level._saddle import SaddleLevels

__all__ = ["Cut", "MinimumLevels", "SaddleLevels"]
