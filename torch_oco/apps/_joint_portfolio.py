"""Least-variance portfolios from prices with missing history."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor, number
from torch_oco._modes import plain_modes
from torch_oco.apps import _figures
from torch_oco.apps._market import Market, market
from torch_oco.files import SeriesTable, folded
from torch_oco.joint import JointEstimation, JointResult
from torch_oco.maps import EuclideanSimplex, PositiveSemidefinite
from torch_oco.monitor import LogTarget, NamedLog
from torch_oco.players import StronglyConvex, WeightedMirrorDescent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DAYS_A_YEAR = 252
_MOST_ROUNDS = 200_000
# Below this share of the largest variance, a floor gives too little curvature to step by.
_USEFUL_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class JointPortfolio:
    """`result.x` holds the weights and `result.estimate` the covariance, in yearly units."""

    names: list[str]
    result: JointResult
    holdings: Tensor

    @property
    def weights(self) -> Tensor:
        weights: Tensor = self.result.x
        return weights

    @property
    def variance(self) -> float:
        return float(self.weights @ self.result.estimate @ self.weights)

    @property
    def turnover(self) -> float:
        return float((self.weights - self.holdings).abs().sum())

    def plot(self) -> "Figure":
        """A Matplotlib figure of the weights beside the holdings, and of the solve."""
        return _figures.joint_portfolio_figure(self)


@plain_modes(grad=True)
def joint_portfolio(
    prices: "ArrayLike | SeriesTable",
    *,
    relatives: bool = False,
    returns: bool = False,
    percent_returns: bool = False,
    floor: float = 0.0,
    turnover_cost: float = 0.0,
    holdings: "Mapping[str, float] | ArrayLike | None" = None,
    tol: float = 1e-5,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
) -> JointPortfolio:
    """Minimise x'U*x + turnover_cost·‖x - holdings‖₁ over long-only weights x.

    S is 252 times the covariance of each pair's shared daily returns. U* minimises
    ½·Σ W_ij·(U_ij - S_ij)² over U ⪰ floor·I, where W is each pair's share of the most days. The
    weights and U are improved together, and the default engine finishes the weights. The interval
    is for the true U*.

    Args:
        prices: A row for each day and a column for each asset, with NaN where there is no price.
        relatives: The table holds each price over the one before, not prices.
        returns: It holds returns, in which 0.01 is 1%.
        percent_returns: It holds returns in percent. In either, -99.99 is missing.
        floor: The least eigenvalue of the covariance.
        turnover_cost: The cost of each unit of weight bought or sold.
        holdings: Present amounts, by name or in order, scaled to sum to 1. By default equal.
        tol: The relative gap to reach.
        time_limit: Stop after about this many seconds, with the best interval so far.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.
    """
    floor, cost = (
        number(floor, "floor", zero=True),
        number(turnover_cost, "turnover_cost", zero=True),
    )
    given = market(prices, relatives, returns, percent_returns)
    table, tol = given.table, number(tol, "tol", zero=True)
    sample, shares = _pairwise_covariance(given)
    held = _holdings(holdings, table.names)
    x, covariance = held.clone().requires_grad_(), sample.clone().requires_grad_()

    def risk(weights: Tensor) -> Tensor:
        return weights @ covariance @ weights + cost * (weights - held).abs().sum()

    rule = StronglyConvex(2 * floor) if floor > _USEFUL_FLOOR * float(sample.max()) else None
    joint = JointEstimation(
        lambda: risk(x),
        lambda: (shares * (covariance - sample).square()).sum() / 2,
        WeightedMirrorDescent([x], mirror_map=EuclideanSimplex(), step_size=rule, weights="linear"),
        # The largest share is 1, so a step of 1 is projected gradient descent's 1/L.
        WeightedMirrorDescent(
            [covariance], lr=1.0, mirror_map=PositiveSemidefinite(floor), track=False
        ),
        NamedLog(log_dir, x_player=table.names),
        # On the simplex ‖x‖ ≤ 1, so |x'(U - V)x| ≤ ‖U - V‖ and ‖2(U - V)x‖ ≤ 2‖U - V‖.
        lipschitz=1.0,
        gradient_lipschitz=2.0,
        strong_convexity=float(shares.min()),
    )
    result = joint.solve(tol, max_rounds=_MOST_ROUNDS, time_limit=time_limit, progress=progress)
    return JointPortfolio(table.names, result, held)


def _pairwise_covariance(given: Market) -> tuple[Tensor, Tensor]:
    table, returns = given.table, given.relatives - 1
    known = (~np.isnan(returns)).astype(float)
    days = known.T @ known
    if days.min() < 2:
        first, second = (table.names[i] for i in np.argwhere(days < 2)[0])
        raise table.error(
            f"{first!r} and {second!r} have fewer than 2 days of returns in common, so nothing "
            "fixes their covariance; remove one of them"
        )
    # Centring first spares a cancellation. sums[i, j] adds i's returns on the days that j has too.
    centred = np.nan_to_num(returns - np.nanmean(returns, 0))
    sums = centred.T @ known
    sample = _DAYS_A_YEAR * (centred.T @ centred - sums * sums.T / days) / (days - 1)
    return torch.tensor(sample), torch.tensor(days / days.max())


def _holdings(holdings: "Mapping[str, float] | ArrayLike | None", names: list[str]) -> Tensor:
    if holdings is None:
        holdings = [1.0] * len(names)
    elif hasattr(holdings, "items"):
        places = {folded(name): i for i, name in enumerate(names)} | {
            n: i for i, n in enumerate(names)
        }
        amounts = [0.0] * len(names)
        for name, amount in holdings.items():
            if (place := places.get(str(name), places.get(folded(str(name))))) is None:
                raise ValueError(f"the holdings name {name!r}, which has no prices; remove it")
            amounts[place] += amount
        holdings = amounts
    held = finite_tensor(holdings, "holdings").cpu()
    if held.shape != (len(names),) or (held < 0).any() or not held.any():
        raise ValueError(f"holdings must be {len(names)} amounts of at least 0, not all of them 0")
    return held / held.sum()
