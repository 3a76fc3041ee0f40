"""The paper's pairings of a player for x with players for the scenarios."""

from torch_oco.robust.pairings._pairing import Pairing
from torch_oco.robust.pairings._run import PairedRun

__all__ = ["PairedRun", "Pairing"]
