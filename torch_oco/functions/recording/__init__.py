"""Records one call of a function, and translates its torch operations into a graph."""

from torch_oco.functions.recording._calls import record, support_atom
from torch_oco.functions.recording._recorder import Record

__all__ = ["Record", "record", "support_atom"]
