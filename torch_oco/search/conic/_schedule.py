"""Whether a problem gets a finish, and when."""

from typing import Literal

from torch_oco.functions.lifting import Data
from torch_oco.search import _tuning

Method = Literal["auto", "players"]


def wants_finish(method: Method) -> bool:
    if method not in ("auto", "players"):
        raise ValueError(f'method must be "auto" or "players", not {method!r}')
    return method == "auto"


def rounds_before_finish(data: Data, rival: bool) -> int:
    """How long the players get. `rival` says that another finish serves large dense data."""
    small = data.nonzeros <= _tuning.SMALL_PROBLEM
    sparse = data.nonzeros <= _tuning.SPARSE_SHARE * data.entries
    # The players crawl at kinks and on linear programs, which the dense interior point solves.
    hard = data.penalised or (not data.steep and (data.kinks or not (data.curved or rival)))
    if data.costly or (hard and not small):
        return 0
    if small or sparse:
        # A few rounds cost little, often suffice, and give the curves a start.
        return _tuning.CHECK_EVERY
    return data.nonzeros // _tuning.COEFFICIENTS_A_ROUND
