"""Logistic regression that picks a few of many correlated features."""

import numpy as np
import torch
from torch.nn import functional

import torch_oco as oco

PENALTY = 0.01


def samples(rows=2500, columns=500):
    """Features with one common factor, of which the first twenty decide the label."""
    random = np.random.default_rng(0)
    table = random.normal(size=(rows, columns)) + random.normal(size=(rows, 1))
    scores = table[:, :20] @ random.normal(size=20) + random.logistic(size=rows)
    return table, (scores > 0).astype(float)


def solve(table, outcomes, **options):
    table, outcomes = torch.as_tensor(table), torch.as_tensor(outcomes)

    def loss(x):
        fit = functional.binary_cross_entropy_with_logits(table @ x["w"] + x["b"], outcomes)
        return fit + PENALTY * x["w"].norm(1)

    problem = oco.RobustProblem({"w": torch.zeros(table.shape[1]), "b": 0.0}, objective=loss)
    return problem.minimize(**options)


if __name__ == "__main__":
    result = solve(*samples())
    print(result, "\nfeatures in use:", result.x["w"].nonzero().flatten().tolist())
