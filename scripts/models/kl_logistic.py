"""Logistic regression for the worst reweighting of its samples. It needs scikit-learn."""

import torch
from sklearn.datasets import load_breast_cancer

import torch_oco as oco

table, benign = load_breast_cancer(return_X_y=True)
features = torch.tensor((table - table.mean(0)) / table.std(0))
labels = torch.tensor(2.0 * benign - 1)


def weighted_loss(w, weights):
    return weights @ torch.nn.functional.softplus(-labels * (features @ w))


def solve(**options):
    loss = oco.Uncertain(weighted_loss, over=oco.KLBall(0.1), shape=labels.shape)
    return oco.RobustProblem(torch.zeros(30), oco.Ball(5), loss).minimize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("the heaviest sample counts", len(labels) * result.y[0].max().item(), "times")
