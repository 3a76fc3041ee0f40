"""The finish of a robust linear program: an interior-point solve on the rows and variables in play.

It only proposes. Its points are judged by the user's own functions, like any of the engine's.
"""

from torch_oco.robust.linear._finish import LinearFinish

__all__ = ["LinearFinish"]
