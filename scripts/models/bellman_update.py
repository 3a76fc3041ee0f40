"""One state's Bellman update, when the transitions of its 10 actions share a budget of error."""

import numpy as np
import torch

import torch_oco as oco

random = np.random.default_rng(0)
estimates = torch.tensor(random.dirichlet(np.ones(100), 10))
returns = torch.tensor(0.2 * random.random((10, 1)) + 0.95 * random.random(100))


def solve(**options):
    value = oco.Uncertain(
        lambda policy, transitions: policy @ (transitions * returns).sum(1),
        over=oco.Simplex(),
        shape=(10, 100),
        where=[lambda transitions: (transitions - estimates).abs().sum() - 0.5],
    )
    return oco.RobustProblem(torch.full((10,), 0.1), oco.Simplex(), value).maximize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("policy:", result.x)
