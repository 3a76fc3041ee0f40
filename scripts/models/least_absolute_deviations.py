"""Regression that outliers cannot drag far: the least sum of absolute residuals."""

import numpy as np
import torch

import torch_oco as oco


def samples(rows=2500, columns=500):
    random = np.random.default_rng(0)
    features = random.normal(size=(rows, columns))
    return features, features @ random.normal(size=columns) + random.standard_t(2, rows)


def solve(features, targets, **options):
    features, targets = torch.as_tensor(features), torch.as_tensor(targets)
    return oco.RobustProblem(
        x0=torch.zeros(features.shape[1]),
        objective=lambda w: (features @ w - targets).abs().sum(),
    ).minimize(**options)


if __name__ == "__main__":
    result = solve(*samples())
    print(result)
    print("the first weights:", result.x[:5])
