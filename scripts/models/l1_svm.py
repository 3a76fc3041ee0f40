"""A support vector machine whose ℓ1 penalty leaves most weights at 0."""

import numpy as np
import torch

import torch_oco as oco

PENALTY = 0.01


def samples(rows=2500, columns=500):
    random = np.random.default_rng(0)
    features = random.normal(size=(rows, columns))
    truth = random.normal(size=columns) * (random.random(columns) < 0.1)
    return features, np.sign(features @ truth + random.normal(size=rows))


def solve(features, labels, **options):
    features, labels = torch.as_tensor(features), torch.as_tensor(labels)

    def loss(x):
        hinge = torch.relu(1 - labels * (features @ x["w"] + x["b"]))
        return hinge.mean() + PENALTY * x["w"].abs().sum()

    start = {"w": torch.zeros(features.shape[1]), "b": 0.0}
    return oco.RobustProblem(start, objective=loss).minimize(**options)


if __name__ == "__main__":
    result = solve(*samples())
    print(result)
    print("weights in use:", (result.x["w"].abs() > 1e-6).sum().item())
