from torch_oco.monitor import Curves

__all__ = ["Curves"]
