"""Records one call of a function, and translates its torch operations into a graph."""

from torch_oco.functions.recording._calls import (
    doubt,
    is_recording,
    record,
    support_atom,
    unobserved,
)
from torch_oco.functions.recording._recorder import Record

__all__ = ["Record", "doubt", "is_recording", "record", "support_atom", "unobserved"]
