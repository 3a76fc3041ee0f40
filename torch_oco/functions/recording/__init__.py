"""Records one call of a function, and translates its torch operations into a graph."""

from torch_oco.functions.recording._recorder import (
    Record,
    doubt,
    is_recording,
    record,
    support_atom,
    unobserved,
)

__all__ = ["Record", "doubt", "is_recording", "record", "support_atom", "unobserved"]
