"""Rounds that a user's own optimizers play on a closure, for games and for joint estimation."""

from torch_oco.search.rounds._closure import Closure
from torch_oco.search.rounds._reply import Reply, best_reply, probe, probe_changing, probe_reading
from torch_oco.search.rounds._run import play
from torch_oco.search.rounds._standing import holding
from torch_oco.search.rounds._tangent import Tangent

__all__ = [
    "Closure",
    "Reply",
    "Tangent",
    "best_reply",
    "holding",
    "play",
    "probe",
    "probe_changing",
    "probe_reading",
]
