"""A support vector machine for samples that may each have moved by 0.1. It needs scikit-learn."""

import torch
from sklearn.datasets import load_breast_cancer

import torch_oco as oco

table, benign = load_breast_cancer(return_X_y=True)
features = torch.tensor((table - table.mean(0)) / table.std(0))
labels = torch.tensor(2.0 * benign - 1)


def margins(x, moves):
    return labels * ((features + moves) @ x["w"] + x["b"])


def solve(**options):
    slack = oco.Uncertain(lambda x, u: 1 - margins(x, u), over=oco.Ball(0.1), shape=features.shape)
    return oco.RobustProblem(
        x0={"w": torch.zeros(30), "b": 0.0},
        objective=lambda x: slack.worst(x).relu().mean(),
    ).minimize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("accuracy:", (margins(result.x, 0) > 0).double().mean().item())
