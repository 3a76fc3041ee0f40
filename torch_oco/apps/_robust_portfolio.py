"""Mean-variance portfolios that allow for error in the estimated means."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, number
from torch_oco._modes import plain_modes
from torch_oco.apps import _figures
from torch_oco.apps._market import Market, market
from torch_oco.files import SeriesTable
from torch_oco.maps import Ball, CappedSimplex, Simplex
from torch_oco.monitor import LogTarget, NamedLog
from torch_oco.robust import RobustProblem, RobustResult, Uncertain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class RobustPortfolio:
    """A robust portfolio beside the nominal one. Returns are per period.

    Attributes:
        names: The assets.
        result: The solve. Its `x` holds the weights, and its interval the best worst-case utility.
        mean_returns: The sample means.
        worst_returns: The means that are worst for these weights.
        nominal_weights: The best weights if the sample means were exact.
        nominal_value: Their utility under the sample means.
        nominal_worst_value: Their utility under the means that are worst for them.
        radius: The Mahalanobis radius that was used.
        periods: The number of returns behind the estimates.
    """

    names: list[str]
    result: RobustResult
    mean_returns: Tensor
    worst_returns: Tensor
    nominal_weights: Tensor
    nominal_value: float
    nominal_worst_value: float
    radius: float
    periods: int

    @property
    def weights(self) -> Tensor:
        weights: Tensor = self.result.x
        return weights

    def plot(self) -> "Figure":
        """A Matplotlib figure of the robust and the nominal weights, and what each earns."""
        return _figures.robust_portfolio_figure(self)


@plain_modes()
def robust_portfolio(
    prices: "ArrayLike | SeriesTable",
    *,
    relatives: bool = False,
    returns: bool = False,
    percent_returns: bool = False,
    radius: float | None = None,
    confidence: float | None = None,
    risk_aversion: float = 1.0,
    max_weight: float | None = None,
    tol: float = 1e-6,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
) -> RobustPortfolio:
    """Maximise over long-only weights x the worst m·x - risk_aversion·x'Cx.

    C is the sample covariance of T returns, and m lies within Mahalanobis distance `radius` of
    their mean under C/T. Only the periods in which every asset has a return are used.

    Args:
        prices: A row for each time and a column for each asset.
        relatives: The table holds each price over the one before, not prices.
        returns: It holds returns, in which 0.01 is 1%.
        percent_returns: It holds returns in percent. In either, -99.99 is missing.
        radius: By default 2.
        confidence: Instead of `radius`, the chance that the region holds the true means.
        risk_aversion: The weight of the variance.
        max_weight: The most that one asset may have.
        tol: The relative gap to reach.
        time_limit: Stop after this many seconds, with the best interval so far.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.
    """
    given = market(prices, relatives, returns, percent_returns)
    table, sample = given.table, _complete_returns(given)
    periods, n = sample.shape
    mean = sample.mean(0)
    # root'·root is C, whatever its rank.
    root = torch.linalg.qr((sample - mean) / math.sqrt(periods - 1), mode="r").R
    radius = _radius(radius, confidence, min(n, periods - 1))
    aversion, error = number(risk_aversion, "risk_aversion", zero=True), radius / math.sqrt(periods)
    if max_weight is not None and number(max_weight, "max_weight") * n < 1 - 1e-12:
        raise ValueError(
            f"{n} weights of at most {max_weight:g} cannot sum to 1; allow at least 1/{n}"
        )
    allowed = Simplex() if max_weight is None else CappedSimplex(max_weight)

    def utility(x: Tensor) -> Tensor:
        value: Tensor = mean @ x - aversion * (root @ x).square().sum()
        return value

    doubted = Uncertain(lambda x, u: utility(x) + error * u @ (root @ x), Ball(), (len(root),))
    start = mean.new_full((n,), 1 / n)
    nominal = RobustProblem(start, allowed, utility).maximize(
        tol, time_limit=time_limit and time_limit / 2
    )
    problem = RobustProblem(start, allowed, doubted)
    result = problem.maximize(
        tol,
        max_rounds=0 if nominal.message == "interrupted" else 100_000,
        time_limit=time_limit and time_limit / 2,
        log_dir=NamedLog(log_dir, decision=table.names),
        progress=progress,
    )
    ours, theirs = result.worst_case.objective, problem.worst_case(nominal.x).objective
    assert theirs is not None
    assert ours is not None
    assert ours.scenario is not None
    return RobustPortfolio(
        names=table.names,
        result=result,
        mean_returns=mean,
        worst_returns=mean + error * ours.scenario @ root,
        nominal_weights=nominal.x,
        nominal_value=nominal.value,
        nominal_worst_value=float(theirs.value),
        radius=radius,
        periods=periods,
    )


def _complete_returns(given: Market) -> Tensor:
    table, ratios = given.table, given.relatives
    complete = ~np.isnan(ratios).any(1)
    if complete.sum() < 2:
        raise table.error(
            f"has {complete.sum()} periods in which every asset has a return, and a covariance "
            "needs 2; add rows, or remove the assets with the shortest history"
        )
    if not complete.all():
        message = f"only the {complete.sum()} of {len(ratios)} periods with every price were used"
        warnings.warn(f"{table.source}: {message}", stacklevel=4)
    return torch.from_numpy(ratios[complete] - 1)


def _radius(radius: float | None, confidence: float | None, freedom: int) -> float:
    from scipy.special import chdtri

    if confidence is None:
        return 2.0 if radius is None else number(radius, "radius", zero=True)
    if radius is not None:
        raise ValueError("give radius or confidence, not both")
    if number(confidence, "confidence") >= 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}")
    return math.sqrt(chdtri(freedom, 1 - confidence))
