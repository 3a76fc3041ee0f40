"""Mixing decisions so that one's slack pays for another's violation."""

from torch import Tensor

_MOST_ROWS = 2000


def blending_weights(costs: Tensor, rows: Tensor) -> Tensor | None:
    """The convex weights on the columns that cost least while `rows` @ weights ≤ 0.

    Iterates circle the optimum, so they break different rows.
    """
    from scipy.optimize import linprog

    rows = rows[(rows > 0).any(1)]
    if not 0 < len(rows) <= _MOST_ROWS or not (rows.isfinite().all() and costs.isfinite().all()):
        return None
    sizes = rows.abs().median(1, keepdim=True).values
    rows = rows / sizes.maximum(1e-9 * rows.abs().amax(1, keepdim=True))
    answer = linprog(
        costs.cpu().numpy(),
        A_ub=rows.cpu().numpy(),
        b_ub=[0.0] * len(rows),
        A_eq=[[1.0] * len(costs)],
        b_eq=[1.0],
    )
    return None if answer.x is None else costs.new_tensor(answer.x)
