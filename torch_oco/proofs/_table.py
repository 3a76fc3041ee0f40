"""What two mixed strategies prove about a table of payoffs."""

import dataclasses
import math
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_oco._precision import EPSILON, rounding
from torch_oco.proofs._result import MatrixGameResult

_TableResult = TypeVar("_TableResult", bound=MatrixGameResult)


def product_error(terms: int) -> float:
    """Bound the rounding when a strategy over `terms` choices multiplies entries in [-1, 1]."""
    # The strategy sums to 1, so the error is absolute: once for that sum, once for the product.
    return 2 * rounding(terms)


def table_bounds(
    earned: Tensor,
    paid: Tensor,
    errors: tuple[float, float],
    middle: Tensor | float = 0.0,
    scale: Tensor | float = 1.0,
) -> tuple[Tensor, Tensor]:
    """The least that the row strategy earns, and the most that the column strategy pays.

    Payoffs are `middle` + `scale`·entry. Any dimensions before the last number the games.

    Args:
        earned: The row strategy's mean entry in each column, in float64.
        paid: The column strategy's mean entry in each row.
        errors: Bounds on the rounding in those two, such as `product_error`'s.
        middle: One number, or one for each game.
        scale: Likewise.
    """
    lower = middle + scale * (earned.amin(-1) - errors[0])
    upper = middle + scale * (paid.amax(-1) + errors[1])
    outward = torch.full_like(upper, math.inf)
    return lower.nextafter(-outward), upper.nextafter(outward)


def allow_for_conversion(payoffs: Any, result: _TableResult) -> _TableResult:
    """`result`, widened so that it holds for `payoffs` as they were before they became float64.

    Each entry may have moved by half a unit in its last place. A bound's own margin covers that
    unless the entries that count are all about as large as the bound, so one of its units is
    enough. Whole numbers are rounded only from 2^53 up, wherever they were converted.
    """
    rounded = _may_round(getattr(payoffs, "share", payoffs))

    def widened(end: Any, outward: float) -> Any:
        return end + outward * 2 * EPSILON * abs(end) * (rounded | (abs(end) >= 2.0**52))

    history = tuple((t, v, widened(low, -1), widened(up, 1)) for t, v, low, up in result.history)
    lower, upper = widened(result.lower, -1), widened(result.upper, 1)
    return dataclasses.replace(result, lower=lower, upper=upper, history=history)


def _may_round(payoffs: Any) -> bool:
    """Whether the entries are of a type that has more digits than float64 at any size."""
    if isinstance(payoffs, Tensor) or hasattr(payoffs, "matvec"):
        return False
    dtype = payoffs.dtype if hasattr(payoffs, "dtype") else np.asarray(payoffs).dtype
    return bool(dtype.kind == "O" or dtype.itemsize > 8)
