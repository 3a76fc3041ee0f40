"""The worst-case and constrained losses, beside exact optima and beside Cooper."""

import itertools
import math
import runpy
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measure import heading, row
from torch import Tensor
from torch.nn.functional import softplus

import torch_oco as oco

ROWS, BATCH, STEPS, SEEDS = 6000, 128, 3000, (0, 1, 2)


def trained(features: Tensor, loss: Callable, seed: int, rate: float = 0.03) -> Tensor:
    """A linear model's predictions after Adam, on a falling rate, has descended `loss`."""
    torch.manual_seed(seed)
    weights = torch.zeros(features.shape[1], requires_grad=True)
    optimizer = torch.optim.Adam([weights])
    for step, rows in enumerate(torch.randint(len(features), (STEPS, BATCH))):
        optimizer.param_groups[0]["lr"] = rate * (1 - step / STEPS)
        optimizer.zero_grad()
        loss(features[rows] @ weights, rows).backward()
        optimizer.step()
    return features @ weights.detach()


def table(seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Features, targets and groups. Each group has its own slope, and the rarest is 1.5%."""
    random = np.random.default_rng(seed)
    groups = random.choice(4, ROWS, p=[0.6, 0.3, 0.085, 0.015])
    features = np.c_[
        random.normal(size=(ROWS, 10)) + 0.5 * random.normal(size=(4, 10))[groups], np.ones(ROWS)
    ]
    slopes = random.normal(size=11) / 3 + 0.3 * random.normal(size=(4, 11))
    targets = (features * slopes[groups]).sum(1) + 0.5 * random.standard_t(5, ROWS)
    return torch.tensor(features).float(), torch.tensor(targets).float(), torch.tensor(groups)


def optimum(objective: Any, constraints: list[Any]) -> float:
    import cvxpy

    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(solver="CLARABEL")


def worst_fifth(seed: int, scale: float) -> tuple[float, float, float]:
    import cvxpy

    x, y, _ = table(seed)
    criterion = oco.WorstCaseLoss(oco.CVaRSet(0.2))
    found = trained(x, lambda guess, rows: criterion(scale * (guess - y[rows]) ** 2), seed)
    squares, level = cvxpy.square(x.numpy() @ cvxpy.Variable(11) - y.numpy()), cvxpy.Variable()
    best = optimum(level + 5 * cvxpy.mean(cvxpy.pos(squares - level)), [])
    return float(((found - y) ** 2).topk(ROWS // 5).values.mean()), best, 0.0


def worst_group(seed: int, scale: float) -> tuple[float, float, float]:
    import cvxpy

    x, y, groups = table(seed)
    criterion, masks = oco.WorstGroupLoss(4), [groups == group for group in range(4)]
    found = trained(x, lambda z, rows: criterion(scale * (z - y[rows]) ** 2, groups[rows]), seed)
    weights, level = cvxpy.Variable(11), cvxpy.Variable()
    means = [cvxpy.sum_squares(x[m].numpy() @ weights - y[m].numpy()) / int(m.sum()) for m in masks]
    worst = max(float(((found - y)[mask] ** 2).mean()) for mask in masks)
    return worst, optimum(level, [mean <= level for mean in means]), 0.0


def limited_class(seed: int, scale: float) -> tuple[float, float, float]:
    """The least logistic loss of the common class, with the rare one's at most 0.3."""
    import cvxpy

    x, y, _ = table(seed)
    rare, criterion = y > y.quantile(0.8), oco.ConstrainedLoss(1)

    def parts(scores: Tensor, rows: Any) -> tuple[Tensor, Tensor]:
        excess = (softplus(-scores) - 0.3) * rare[rows] / 0.2
        return (softplus(scores) * ~rare[rows]).mean() / 0.8, excess.mean()

    def lagrangian(scores: Tensor, rows: Tensor) -> Tensor:
        loss, excess = parts(scores, rows)
        return criterion(scale * loss, [excess / scale])

    loss, excess = parts(trained(x, lagrangian, seed), slice(None))
    weights = cvxpy.Variable(11)
    sides = x[~rare].numpy() @ weights, -x[rare].numpy() @ weights
    common, limited = (cvxpy.mean(cvxpy.logistic(side)) for side in sides)
    return float(loss), optimum(common, [limited <= 0.3]), float(excess) / 0.3


def linear(options: Namespace) -> None:
    """Linear models on 6,000 rows: 3,000 batches of 128, Adam on a falling rate, three seeds."""
    heading("Problem", "Loss times", "Above the optimum: mean", "Worst", "Worst excess over limit")
    for problem, scale in itertools.product((worst_fifth, worst_group, limited_class), (1, 1e4)):
        found, best, excess = np.array([problem(seed, scale) for seed in SEEDS]).T
        figures = (found / best - 1).mean(), (found / best - 1).max(), excess.max()
        row(problem.__name__, f"{scale:g}", *(f"{figure:.1%}" for figure in figures))


def with_cooper(count: int, rate: float) -> Callable[..., Tensor]:
    """Cooper's Lagrangian, called as `ConstrainedLoss` is. Its multipliers ascend at `rate`."""
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self, loss: Tensor, smooth: Tensor, true: Tensor | None) -> Any:
            state = cooper.ConstraintState(violation=smooth, strict_violation=true)
            return cooper.CMPState(loss=loss, observed_constraints={self.limits: state})

    problem, multiplier = Problem(), cooper.multipliers.DenseMultiplier(num_constraints=count)
    problem.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)
    ascent = torch.optim.SGD(problem.dual_parameters(), rate, maximize=True)

    def lagrangian(loss: Tensor, violations: Tensor, measured: Tensor | None = None) -> Tensor:
        state = problem.compute_cmp_state(loss, violations, measured)
        ascent.zero_grad()
        state.compute_dual_lagrangian().lagrangian.backward()
        ascent.step()
        multiplier.post_step_()
        return state.compute_primal_lagrangian().lagrangian

    return lagrangian


def adult(options: Namespace) -> None:
    """Logistic regression on Adult, by sex and income. Cooper's rates are tuned on seed 0.

    The rate constraint is demographic parity: the sexes' rates of positive answers differ by at
    most 0.05. The figures are on the training set, as means of three seeds.
    """
    load = runpy.run_path(str(Path(__file__).parents[1] / "worst_group.py"))["load"]
    x, labels, groups = load(options.data / "adult")[0]
    x, signs = torch.cat([x, torch.ones(len(x), 1)], 1), 2 * labels - 1
    members = torch.nn.functional.one_hot(groups).float()
    members, men = members / members.mean(0), (groups >= 2).float()
    contrast = men / men.mean() - (1 - men) / (1 - men.mean())

    def worst_group(dual: float | None, rate: float, seed: int) -> tuple[float, float]:
        ours, theirs = oco.WorstGroupLoss(4), dual and with_cooper(4, dual)
        level = torch.tensor(math.log(2), requires_grad=True)
        descent = torch.optim.Adam([level], rate)
        falling = torch.optim.lr_scheduler.LinearLR(descent, 1, 0, STEPS)

        def loss(scores: Tensor, rows: Tensor) -> Tensor:
            losses = softplus(-signs[rows] * scores)
            if not theirs:
                return ours(losses, groups[rows])
            # Cooper needs the epigraph: the least level that no group's loss exceeds.
            descent.step()
            falling.step()
            descent.zero_grad()
            return theirs(level, losses @ members[rows] / BATCH - level)

        margins = signs * trained(x, loss, seed, rate)
        means = torch.stack([softplus(-margins), (margins > 0).float()]) @ members / len(x)
        return float(means[0].max()), float(means[1].min())

    def parity(dual: float | None, rate: float, seed: int) -> tuple[float, float]:
        criterion = with_cooper(1, dual) if dual else oco.ConstrainedLoss(1)

        def loss(scores: Tensor, rows: Tensor) -> Tensor:
            answers = torch.stack([scores.sigmoid(), (scores > 0).float()])
            gaps = (answers * contrast[rows]).mean(1, keepdim=True) - 0.05
            return criterion(softplus(-signs[rows] * scores).mean(), *gaps)

        scores = trained(x, loss, seed, rate)
        return float(softplus(-signs * scores).mean()), float(((scores > 0) * contrast).mean())

    def merit(figures: tuple[float, float], constrained: bool) -> float:
        return figures[0] + (10 * max(figures[1] - 0.055, 0) if constrained else 0)

    heading("Problem", "Method", "Loss", "Worst accuracy, or gap", "Range of loss over the rates")
    for problem in worst_group, parity:
        grid = itertools.product((1e-3, 1e-2, 1e-1), (0.01, 0.03))
        tried = {rates: problem(*rates, 0) for rates in grid}
        best = min(tried, key=lambda rates: merit(tried[rates], problem is parity))
        losses = [figures[0] for figures in tried.values()]
        for name, rates, spread in (
            ("torch_oco", (None, 0.01), ""),
            (f"Cooper, rates {best}", best, f"{min(losses):.3f} to {max(losses):.3f}"),
        ):
            loss, other = np.mean([problem(*rates, seed) for seed in SEEDS], 0)
            row(problem.__name__, name, f"{loss:.3f}", f"{other:.3f}", spread)
