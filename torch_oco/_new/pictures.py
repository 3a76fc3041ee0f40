from torch_oco.monitor import Curves, NamedLog, Panels

__all__ = ["Curves", "NamedLog", "Panels"]
