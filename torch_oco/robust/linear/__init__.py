"""Dense robust linear programs: an interior-point solve on a working set.

It only proposes. Its points are judged by the user's own functions, like any of the engine's.
"""

from torch_oco.robust.linear._working_set import LinearFinish

__all__ = ["LinearFinish"]
