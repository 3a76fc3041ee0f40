"""Problems as large as their data, beside the short program that an expert would write for each.

All run on one thread, ours and the specialist's alike.
"""

import functools
import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from measure import alternately, apart, heading, mebibytes, peak_growth, row, seconds, timed, times
from scipy import optimize, special
from threadpoolctl import threadpool_limits
from torch.nn.functional import softplus

import torch_oco as oco

RADIUS, TAIL = 0.1, 0.05


def margins(samples: int) -> np.ndarray:
    """Each sample's features, times its label."""
    random = np.random.default_rng(0)
    features = random.normal(size=(samples, 50))
    scores = features @ random.normal(size=50) / math.sqrt(50) + 0.5 * random.normal(size=samples)
    features *= np.sign(scores)[:, None]
    return features


def market(days: int) -> np.ndarray:
    random = np.random.default_rng(0)
    loadings = 0.5 * random.normal(size=(5, 50))
    loadings[0] += 1
    returns = 0.006 * random.normal(size=(days, 5)) @ loadings
    returns += 0.01 * random.standard_t(5, (days, 50))
    return returns + random.uniform(0, 1e-3, 50)


def logistic(over: oco.MirrorMap) -> Callable[[np.ndarray], oco.Result]:
    def solve(data: np.ndarray) -> oco.Result:
        signed = torch.from_numpy(data)
        loss = oco.Uncertain(lambda w, q: q @ softplus(-(signed @ w)), over, (len(data),))
        return oco.RobustProblem(torch.zeros(50), oco.Ball(10), loss).minimize()

    return solve


def cvar(data: np.ndarray) -> oco.Result:
    returns = torch.from_numpy(data)
    loss = oco.Uncertain(lambda w, q: -q @ (returns @ w), oco.CVaRSet(TAIL), (len(data),))
    return oco.RobustProblem(torch.full((50,), 0.02), oco.Simplex(), loss).minimize()


def by_lbfgs(data: np.ndarray, dual: Callable[..., Any], start: float) -> float:
    """Minimise the worst case's dual, which has one more variable."""

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        scores = data @ point[:-1]
        value, weights, slope = dual(np.logaddexp(0, -scores), point[-1])
        return value, np.r_[-(weights * special.expit(-scores)) @ data, slope]

    first, options = np.r_[np.zeros(50), start], {"ftol": 1e-12, "gtol": 1e-7}
    return optimize.minimize(
        value_and_gradient, first, jac=True, method="L-BFGS-B", options=options
    ).fun


def kl_dual(losses: np.ndarray, log_temperature: float) -> tuple[float, np.ndarray, float]:
    temperature, top = math.exp(log_temperature), losses.max()
    weights = np.exp((losses - top) / temperature)
    value = top + temperature * (math.log(weights.mean()) + RADIUS)
    weights /= weights.sum()
    return value, weights, value - weights @ losses


def chi_square_dual(losses: np.ndarray, level: float) -> tuple[float, np.ndarray, float]:
    excess = (losses - level).clip(min=0)
    spread = math.sqrt((1 + RADIUS) * (excess @ excess) / len(losses))
    weights = (1 + RADIUS) / len(losses) / spread * excess
    return level + spread, weights, 1 - weights.sum()


def by_cutting_planes(returns: np.ndarray) -> float:
    """Cuts in HiGHS, each taken at 0.8·the best point + 0.2·the cuts' minimiser."""
    import highspy

    size, tail = returns.shape[1], round(TAIL * len(returns))
    solver, columns = highspy.Highs(), np.arange(size + 1, dtype=np.int32)
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("primal_feasibility_tolerance", 1e-10)
    solver.addVars(size + 1, np.r_[np.zeros(size), -1], np.ones(size + 1))
    solver.changeColCost(size, 1.0)
    solver.addRow(1, 1, size, columns[:-1], np.ones(size))
    best = point = np.full(size, 1 / size)
    lower, upper = -math.inf, math.inf
    while not upper - lower <= 1e-6 * abs(lower) < math.inf:
        slope = -returns[np.argpartition(returns @ point, tail)[:tail]].mean(0)
        if slope @ point < upper:
            best, upper = point, slope @ point
        solver.addRow(-math.inf, 0, size + 1, columns, np.r_[slope, -1])
        solver.run()
        *least, lower = solver.getSolution().col_value
        point = 0.8 * best + 0.2 * np.array(least)
    return upper


MODELS = {
    "Logistic, KL ball": (
        margins,
        logistic(oco.KLBall(RADIUS)),
        lambda data: by_lbfgs(data, kl_dual, 0.0),
    ),
    "Logistic, χ² ball": (
        margins,
        logistic(oco.ChiSquareBall(RADIUS)),
        lambda data: by_lbfgs(data, chi_square_dual, -1.0),
    ),
    "CVaR": (market, cvar, by_cutting_planes),
}


def beside_specialist(name: str, samples: int, repeats: int) -> tuple[object, ...]:
    make, ours, specialist = MODELS[name]
    torch.set_num_threads(1)
    with threadpool_limits(1):
        ours(make(3000)), specialist(make(3000))
        data = make(samples)
        growth, _, (taken, result) = peak_growth(lambda: timed(lambda: ours(data), repeats))
        theirs, value = timed(lambda: specialist(data), repeats)
    outcome = " and ".join(result.proved) if result.status == "optimal" else result.status
    shown = seconds(taken), result.rounds, seconds(theirs), times(taken / theirs)
    memory = f"{mebibytes(growth)}, {growth / data.nbytes:.1f} of the data"
    return *shown, outcome, f"{result.value:.8f}", f"{value:.8f}", memory


def samples(options: Namespace) -> None:
    """Worst cases over many samples of 50 features, to 1e-6, each in a fresh process."""
    titles = "Ours", "Evaluations", "Specialist", "Ours / theirs", "Proved", "Value", "Theirs"
    heading("Model", "Samples", *titles, "Added memory")
    for name in MODELS:
        for count, repeats in ((100_000, min(options.repeats, 3)), (1_000_000, 1)):
            row(name, f"{count:,}", *apart(beside_specialist, name, count, repeats))


def by_cvxpy(name: str, samples: int) -> float | None:
    """Its time, or None if it fails."""
    import cvxpy as cp

    data, w, level = MODELS[name][0](samples), cp.Variable(50), cp.Variable()
    if name == "CVaR":
        worst = level + cp.sum(cp.pos(-data @ w - level)) / (TAIL * samples)
        constraints = [w >= 0, cp.sum(w) == 1]
    elif "KL" in name:
        losses, terms, heat = cp.Variable(samples), cp.Variable(samples), cp.Variable()
        worst = level + RADIUS * heat
        cone = cp.constraints.ExpCone(losses - level, heat * np.ones(samples), terms)
        constraints = [losses >= cp.logistic(-data @ w), cone, cp.mean(terms) <= heat]
    else:
        excess = cp.pos(cp.logistic(-data @ w) - level)
        worst, constraints = level + math.sqrt((1 + RADIUS) / samples) * cp.norm(excess), []
    problem = cp.Problem(cp.Minimize(worst), [*constraints, cp.norm(w) <= 10])
    try:
        return timed(lambda: problem.solve(cp.CLARABEL, max_threads=1), 1)[0]
    except cp.SolverError:
        return None


def modelling(options: Namespace) -> None:
    """The same models in CVXPY with Clarabel, at the largest of these sizes that it solves."""
    heading("Model", "Samples", "CVXPY", "Ours", "CVXPY / ours")
    for name in MODELS:
        for count in (100_000, 30_000, 10_000, 3_000):
            if theirs := apart(by_cvxpy, name, count, cap=min(options.cap, 40)):
                make, solve, _ = MODELS[name]
                torch.set_num_threads(1)
                taken = timed(functools.partial(solve, make(count)), 3)[0]
                row(name, f"{count:,}", seconds(theirs), seconds(taken), times(theirs / taken))
                break


def jamming_game(size: int) -> tuple[object, ...]:
    torch.set_num_threads(1)
    random = np.random.default_rng(0)
    gains, noise = (torch.from_numpy(random.uniform(*ends, size)) for ends in ((0.5, 2), (0.1, 1)))

    def capacity(jammer: torch.Tensor, power: torch.Tensor) -> torch.Tensor:
        return torch.log(1 + gains * size * power / (noise + size * jammer / 2)).mean()

    even = [torch.full((size,), 1 / size, dtype=torch.float64).requires_grad_() for _ in range(2)]
    (gradient,) = alternately([lambda: torch.autograd.grad(capacity(*even), even)], 9)
    taken, result = timed(
        lambda: oco.solve_saddle(capacity, *even, oco.Simplex(), oco.Simplex()), 1
    )
    ends = f"[{result.lower:.8f}, {result.upper:.8f}]"
    return seconds(taken), result.rounds, f"{taken / gradient:.0f}", ends, result.convexity


def jamming(options: Namespace) -> None:
    """Boyd and Vandenberghe's jamming game on two simplices, to 1e-6."""
    heading("Channels", "Time", "Rounds", "In gradients", "Interval", "Convexity")
    for size in (10_000, 1_000_000):
        row(f"{size:,}", *apart(jamming_game, size))
