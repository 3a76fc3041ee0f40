"""Portfolios from estimated moments: robust to error in the means, or from patchy history."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_oco._checks import ArrayLike, finite_tensor, number, real_tensor
from torch_oco.apps._common import nominal_and_robust, on_cpu
from torch_oco.apps._market import Market, market
from torch_oco.files import FileWarning, SeriesTable, folded
from torch_oco.joint import JointEstimation, JointResult
from torch_oco.maps import Ball, CappedSimplex, EuclideanSimplex, PositiveSemidefinite, Simplex
from torch_oco.monitor import LogTarget, NamedLog, Panels
from torch_oco.players import StronglyConvex, WeightedMirrorDescent
from torch_oco.robust import RobustProblem, RobustResult, Uncertain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DAYS_A_YEAR = 252
_MOST_ROUNDS = 200_000
# Below this share of the largest variance, a floor gives too little curvature to step by.
_USEFUL_FLOOR = 1e-3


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
        panels = Panels(
            f"Worst-case utility {self.result.value:.5g} a period ({self.result.status})"
        )
        weights = {"robust": self.weights, "nominal": self.nominal_weights}
        panels.bars("Weights", weights, self.names, shares=True)
        loss = float((self.mean_returns - self.worst_returns) @ self.weights)
        utilities = {
            "robust": [self.result.value + loss, self.result.value],
            "nominal": [self.nominal_value, self.nominal_worst_value],
        }
        cases = ["if the means are exact", "in its worst case"]
        panels.bars("Each portfolio's utility a period", utilities, cases, rank=[1, 0])
        panels.convergence(self.result, "The worst-case utility")
        return panels.figure()


@on_cpu()
def robust_portfolio(
    prices: "ArrayLike | SeriesTable",
    *,
    relatives: bool = False,
    returns: bool = False,
    percent_returns: bool = False,
    log_returns: bool = False,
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
        percent_returns: It holds returns in percent.
        log_returns: It holds the logarithms of relatives. Among any returns, -99.99 is missing.
        radius: By default 2.
        confidence: Instead of `radius`, the chance that the region holds the true means.
        risk_aversion: The weight of the variance.
        max_weight: The most that one asset may have.
        tol: The relative gap to reach.
        time_limit: Stop after this many seconds, with the best interval so far.
        log_dir: A folder or a `SummaryWriter` for the curves.
        progress: Show a progress bar.
    """
    given = market(prices, relatives, returns, percent_returns, log_returns)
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
    exact, problem = RobustProblem(start, allowed, utility), RobustProblem(start, allowed, doubted)
    log = NamedLog(log_dir, decision=table.names)
    nominal, result = nominal_and_robust(
        exact, problem, True, tol, time_limit, log_dir=log, progress=progress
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
        warnings.warn(f"{table.source}: {message}", FileWarning, stacklevel=4)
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
        panels = Panels(
            f"Yearly variance {self.variance:.5g}, at a turnover of {self.turnover:.3g}"
        )
        weights = {"new": self.weights, "held before": self.holdings}
        panels.bars("Weights", weights, self.names, shares=True, rank=self.weights)
        axes = panels.axes("Weight against each asset's own risk")
        risks = self.result.estimate.diagonal().clamp(min=0).sqrt()
        axes.plot(risks.tolist(), self.weights.tolist(), ".")
        axes.set(xlabel="yearly standard deviation", ylabel="weight")
        panels.convergence(self.result, "Variance + cost")
        return panels.figure()


@on_cpu(grad=True)
def joint_portfolio(
    prices: "ArrayLike | SeriesTable",
    *,
    relatives: bool = False,
    returns: bool = False,
    percent_returns: bool = False,
    log_returns: bool = False,
    periods_per_year: float | None = None,
    floor: float = 0.0,
    turnover_cost: float = 0.0,
    holdings: "Mapping[str, float] | ArrayLike | None" = None,
    tol: float = 1e-5,
    time_limit: float | None = None,
    log_dir: "LogTarget | None" = None,
    progress: bool = False,
) -> JointPortfolio:
    """Minimise x'U*x + turnover_cost·‖x - holdings‖₁ over long-only weights x.

    S is the yearly covariance of each pair's shared returns. U* minimises
    ½·Σ W_ij·(U_ij - S_ij)² over U ⪰ floor·I, where W is each pair's share of the most periods. The
    weights and U are improved together, and the default search polishes the weights. The interval
    is for the true U*. Each round takes an eigendecomposition; a few dozen are usual.

    Args:
        prices: A row for each time and a column for each asset, with NaN where there is no price.
        relatives: The table holds each price over the one before, not prices.
        returns: It holds returns, in which 0.01 is 1%.
        percent_returns: It holds returns in percent.
        log_returns: It holds the logarithms of relatives. Among any returns, -99.99 is missing.
        periods_per_year: How many rows make a year, such as 52 or 12. By default 252.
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
    given = market(prices, relatives, returns, percent_returns, log_returns)
    table, tol = given.table, number(tol, "tol", zero=True)
    sample, shares = _pairwise_covariance(given, _year(table, periods_per_year))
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


def _year(table: SeriesTable, periods_per_year: float | None) -> float:
    """The periods in a year. The default gets a note if the dates are not those of trading days."""
    if periods_per_year is not None:
        return number(periods_per_year, "periods_per_year")
    if table.days is not None and len(table.days) > 2:
        steps = np.diff(table.days)
        usual = float(np.median(steps))
        # Four weeks in a row with no weekend are those of a market that never closes.
        if not 0.5 < usual < 2 or (len(steps) >= 28 and (steps < 1.5).all()):
            warnings.warn(
                f"{table.source}: a year was taken as {_DAYS_A_YEAR} rows, but at the usual step "
                f"between its dates it has about {365 / usual:,.0f}; pass --periods-per-year "
                "(periods_per_year=)",
                FileWarning,
                stacklevel=4,
            )
    return _DAYS_A_YEAR


def _pairwise_covariance(given: Market, year: float) -> tuple[Tensor, Tensor]:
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
    sample = year * (centred.T @ centred - sums * sums.T / days) / (days - 1)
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
                raise ValueError(
                    f"the holdings name {name!r}, which has no prices; remove it, or spell it "
                    f"as in {names[:8]}"
                )
            amounts[place] += amount
        holdings = amounts
    held = finite_tensor(real_tensor(holdings, "holdings").cpu(), "holdings")
    if held.shape != (len(names),) or (held < 0).any() or not held.any():
        raise ValueError(f"holdings must be {len(names)} amounts of at least 0, not all of them 0")
    return held / held.sum()
