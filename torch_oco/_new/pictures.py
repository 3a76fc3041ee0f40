from torch_oco.monitor import Curves, NamedLog

__all__ = ["Curves", "NamedLog"]
