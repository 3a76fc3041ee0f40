"""What two mixed strategies prove about a table of payoffs."""

import math

import torch
from torch import Tensor

from torch_oco._precision import rounding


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
