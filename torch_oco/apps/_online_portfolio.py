"""Online portfolio selection: exponentiated gradient, and the online Newton step."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch

from torch_oco._checks import ArrayLike, number
from torch_oco.apps._common import (
    REGRET_CHART,
    Array,
    filled,
    on_cpu,
    ridged,
    shared_out,
    simplex_minimiser,
    vertex,
    walk,
)
from torch_oco.apps._market import market
from torch_oco.files import SeriesTable
from torch_oco.maps import EuclideanSimplex, Simplex
from torch_oco.monitor import Curves, LogTarget, Panels
from torch_oco.players import WeightedMirrorDescent
from torch_oco.robust import RobustProblem, RobustResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DELTA = 1 / 8
_MOST_NEWTON_STEPS = 50
# Wealth that spans more than this ratio is drawn on a logarithmic axis.
_WIDE = 20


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
        benchmark_paths: Those three benchmarks' wealth at the end of each period, by name.
    """

    names: list[str]
    times: list[str]
    weights: Array
    next_weights: Array
    wealth_path: Array
    best_constant: RobustResult
    buy_and_hold_wealth: float
    best_stock_wealth: float
    benchmark_paths: dict[str, Array] | None = None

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

    def plot(self) -> "Figure":
        """A Matplotlib figure of the wealth against its benchmarks, and of the weights."""
        panels = Panels(f"Wealth {self.wealth:.5g} from 1, after {len(self.times):,} periods")
        paths = {"online": self.wealth_path, **(self.benchmark_paths or {})}
        spread = np.array(list(paths.values()))
        wide = bool(spread.max() > _WIDE * spread.min() > 0)
        panels.lines("Wealth against its benchmarks", paths, self.times, log=wide)
        panels.weights("Weights over time", self.weights, self.names, self.times)
        title = "The best constant mix, in hindsight"
        panels.bars(title, {"": self.best_constant.x}, self.names, shares=True)
        panels.bars("Weights for the next period", {"": self.next_weights}, self.names, shares=True)
        return panels.figure()


@on_cpu()
def online_portfolio(
    prices: "ArrayLike | SeriesTable",
    *,
    relatives: bool = False,
    returns: bool = False,
    percent_returns: bool = False,
    log_returns: bool = False,
    method: Literal["gradient", "newton"] = "gradient",
    lr: float | None = 0.05,
    delta: float | None = None,
    cost: float = 0.0,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
) -> OnlinePortfolio:
    """Rebalance each period to lower the loss -log(x·r), from equal weights.

    An asset can be held in a period only if it has a price at the period's start. The weight of any
    other is shared equally among those that do. A price is carried over a holiday; an asset whose
    prices stop for longer is sold at its last one. The benchmarks follow the same rule.

    Args:
        prices: A row for each time and a column for each asset, with NaN where there is no price.
        relatives: The table holds each price over the one before, not prices.
        returns: It holds returns, in which 0.01 is 1%.
        percent_returns: It holds returns in percent.
        log_returns: It holds the logarithms of relatives. Among any returns, -99.99 is missing.
        method: "gradient" for exponentiated gradient, or "newton" for the online Newton step of
            Agarwal, Hazan, Kale and Schapire (2006), with β = 1 and no mixing.
        lr: For "gradient", the constant step, or None for the adaptive one.
        delta: For "newton", its δ, by default 1/8. The wealth depends strongly on it.
        cost: The share of each amount bought or sold that is lost. The first purchase is free.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.

    >>> found = online_portfolio([[10.0, 10.0], [20.0, 10.0], [10.0, 10.0]], lr=0)
    >>> found.wealth, round(found.best_constant_wealth, 6)
    (1.125, 1.125)
    """
    if number(cost, "cost", zero=True) >= 0.5:
        raise ValueError(f"cost is a share of the amount traded, such as 0.001, not {cost}")
    if method not in ("gradient", "newton"):
        raise ValueError(f'method must be "gradient" or "newton", not {method!r}')
    if method == "newton" and lr != 0.05:
        raise ValueError("the newton method has no lr; set its delta instead")
    if method == "gradient" and delta is not None:
        raise ValueError("delta belongs to the newton method; choose that method, or set lr")
    delta = _DELTA if delta is None else number(delta, "delta")
    given = market(prices, relatives, returns, percent_returns, log_returns)
    names, ratios = given.table.names, np.nan_to_num(given.relatives, nan=1.0)
    earned = filled(ratios, given.tradable[:-1], 1.0)

    tags = ["portfolio/wealth", "portfolio/best_constant_wealth"]
    charts = {"wealth: ours and the best fixed mix": tags, **REGRET_CHART}
    settings = {"method": method, "cost": cost} | (
        {"delta": delta} if method == "newton" else {"lr": lr}
    )
    with Curves(
        log_dir, "portfolio", len(earned), progress=progress, charts=charts, settings=settings
    ) as curves:
        if method == "newton":
            weights = _newton_weights(earned, delta, curves)
        else:
            weights = walk(
                earned,
                lambda _, growth: -1 / growth,
                lambda x: WeightedMirrorDescent([x], lr, mirror_map=Simplex()),
                curves,
            )
        held, growth = shared_out(weights, given.tradable), (weights[:-1] * earned).sum(1)
        drifted = held[:-1] * ratios / growth[:, None]
        traded = np.r_[0.0, np.abs(held[1:-1] - drifted[:-1]).sum(1)]
        logs = np.log(growth * (1 - cost * traded)).cumsum()

        hindsight = _best_constant(earned)
        best_logs = np.log(earned @ hindsight.x.numpy()).cumsum()
        curves.add(dict(zip(tags, np.exp([logs, best_logs]), strict=True)))
        curves.add({"player/true_regret": (best_logs - logs) / np.arange(1, len(logs) + 1)})
        curves.add_weights("portfolio", held[:-1], names)
    alone = earned.cumprod(0)
    paths = {
        "best constant mix": np.exp(best_logs),
        "best single asset": alone[:, alone[-1].argmax()].copy(),
        "buy and hold": alone.mean(1),
    }
    return OnlinePortfolio(
        names,
        given.times,
        held[:-1],
        held[-1],
        np.exp(logs),
        hindsight,
        float(alone[-1].mean()),
        float(alone[-1].max()),
        paths,
    )


def _newton_weights(earned: Array, delta: float, curves: Curves) -> Array:
    """Each row projects δ·A⁻¹b in A's norm, where A = I + Σgg' and b = 2Σg over the gradients g."""
    periods, n = earned.shape
    weights = np.full((periods + 1, n), 1 / n)
    curvature, pull = np.eye(n), np.zeros(n)
    for t, row in enumerate(earned):
        gradient = row / (row @ weights[t])
        curvature += np.outer(gradient, gradient)
        pull += 2 * delta * gradient
        weights[t + 1] = simplex_minimiser(curvature, pull, weights[t])
        curves.step(t + 1)
    return weights


def _best_constant(earned: Array) -> RobustResult:
    """Newton's method finds the mix, which holds few assets, and the solver proves its interval."""
    x = vertex(earned.shape[1], int(np.log(earned).sum(0).argmax()))
    for _ in range(_MOST_NEWTON_STEPS):
        # The weights sum to 1, so taking 1 from each column changes nothing but the conditioning.
        excess = earned / (earned @ x)[:, None] - 1
        move = simplex_minimiser(ridged(excess.T @ excess), excess.sum(0), x) - x
        # The loss is self-concordant, so this damping keeps the wealth positive and growing.
        decrement = float(np.linalg.norm(excess @ move))
        x = x + move / (1 + decrement * (decrement > 0.25))
        if decrement < 1e-9:
            break
    gains = torch.from_numpy(earned)
    problem = RobustProblem(x, EuclideanSimplex(), lambda mix: (gains @ mix).log().sum())
    # The proof allows for rounding in every cell, so a large table cannot have so narrow a gap.
    return problem.maximize(1e-10, atol=1e-8 + 2e-13 * earned.size)
