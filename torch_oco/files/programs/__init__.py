"""Linear programs in MPS and LP files."""

from torch_oco.files.programs._program import LinearProgram
from torch_oco.files.programs._read import read_mps

__all__ = ["LinearProgram", "read_mps"]
