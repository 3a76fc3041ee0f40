"""Online portfolio selection by exponentiated gradient."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from torch_oco._checks import ArrayLike, number
from torch_oco.apps._online import Walk, filled, shared_out
from torch_oco.apps._tables import Array, as_series, price_relatives
from torch_oco.files import SeriesTable
from torch_oco.maps import Simplex
from torch_oco.monitor import LogTarget
from torch_oco.robust import RobustProblem, RobustResult


@dataclass(frozen=True, eq=False)
class OnlinePortfolio:
    """Wealth is a multiple of the starting wealth. Only `wealth` pays costs.

    Attributes:
        names: The assets.
        times: The time at which each period ends.
        weights: Row t is held during period t, and was chosen before that period began.
        next_weights: What to hold after the last row.
        wealth_path: The wealth at the end of each period.
        best_constant: The best mix to rebalance to in hindsight; its interval is for log wealth.
        buy_and_hold_wealth: The wealth from equal amounts, never rebalanced.
        best_stock_wealth: The wealth from the best single asset in hindsight.
    """

    names: list[str]
    times: list[str]
    weights: Array
    next_weights: Array
    wealth_path: Array
    best_constant: RobustResult
    buy_and_hold_wealth: float
    best_stock_wealth: float

    @property
    def wealth(self) -> float:
        return float(self.wealth_path[-1])

    @property
    def best_constant_wealth(self) -> float:
        return float(np.exp(self.best_constant.value))

    @property
    def regret(self) -> float:
        """log(best_constant_wealth / wealth), over the whole run."""
        return self.best_constant.value - math.log(self.wealth)


def online_portfolio(
    prices: "ArrayLike | SeriesTable",
    *,
    relatives: bool = False,
    lr: float | None = 0.05,
    cost: float = 0.0,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
) -> OnlinePortfolio:
    """Rebalance each period by entropic mirror descent on -log(x·r), from equal weights.

    An asset can be held in a period only if it has a price at the period's start. The weight of any
    other is shared equally among those that do. An asset whose next price is missing is sold at its
    last one. The benchmarks follow the same rule.

    Args:
        prices: A row for each time and a column for each asset, with NaN where there is no price.
        relatives: The table holds each price over the one before, not prices.
        lr: The constant step, or None for the adaptive one.
        cost: The share of each amount bought or sold that is lost. The first purchase is free.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.

    >>> found = online_portfolio([[10.0, 10.0], [20.0, 10.0], [10.0, 10.0]], lr=0)
    >>> found.wealth, round(found.best_constant_wealth, 6)
    (1.125, 1.125)
    """
    if number(cost, "cost", zero=True) >= 0.5:
        raise ValueError(f"cost is a share of the amount traded, such as 0.001, not {cost}")
    table = as_series(prices, "prices")
    ratios, times = price_relatives(table, relatives)
    tradable = _tradable(table, relatives)
    ratios = np.nan_to_num(ratios, nan=1.0)
    earned = filled(ratios, tradable[:-1], 1.0)

    walk = Walk(earned, lambda _, growth: -1 / growth, lr)
    dashboard = walk.dashboard(log_dir, "portfolio", ["wealth", "best_constant_wealth"])
    walk.play(dashboard, progress)
    held, growth = shared_out(walk.weights, tradable), (walk.weights[:-1] * earned).sum(1)
    drifted = held[:-1] * ratios / growth[:, None]
    traded = np.r_[0.0, np.abs(held[1:-1] - drifted[:-1]).sum(1)]
    logs = np.log(growth * (1 - cost * traded)).cumsum()

    gains = torch.from_numpy(earned)
    best = RobustProblem(walk.weights[0], Simplex(), lambda x: (gains @ x).log().sum())
    hindsight = best.maximize(1e-10, atol=1e-8)
    best_logs = np.log(earned @ hindsight.x.numpy()).cumsum()
    curves = {"portfolio/wealth": np.exp(logs), "portfolio/best_constant_wealth": np.exp(best_logs)}
    walk.draw(
        dashboard, curves | {"player/true_regret": (best_logs - logs) / np.arange(1, len(logs) + 1)}
    )
    alone = earned.prod(0)
    return OnlinePortfolio(
        table.names,
        times,
        held[:-1],
        held[-1],
        np.exp(logs),
        hindsight,
        float(alone.mean()),
        float(alone.max()),
    )


def _tradable(table: SeriesTable, relatives: bool) -> NDArray[np.bool_]:
    """Which assets have a price at the start of each period, and of the one to come."""
    known = ~np.isnan(table.values)
    # A relative shows that there was a price at its period's end, and the first one at its start.
    return np.concatenate([known[:1], known]) if relatives else known
