"""Long-only weights with the least sum of the mean loss and the mean of the worst 5% of losses."""

import numpy as np
import torch

import torch_oco as oco

TAIL = 0.05


def scenarios(count=2000, assets=1000):
    """Returns from five common factors and each asset's own noise."""
    random = np.random.default_rng(0)
    common = random.normal(size=(count, 5)) @ random.normal(0.002, 0.004, size=(5, assets))
    return random.uniform(0, 0.002, assets) + common + 0.02 * random.normal(size=(count, assets))


def solve(returns, **options):
    returns = torch.as_tensor(returns)
    count, assets = returns.shape
    risk = oco.Uncertain(
        lambda weights, tail: -(1 / count + tail) @ (returns @ weights),
        over=oco.CappedSimplex(1 / (TAIL * count)),
        shape=(count,),
    )
    return oco.RobustProblem(torch.zeros(assets), oco.Simplex(), risk).minimize(**options)


if __name__ == "__main__":
    result = solve(scenarios())
    print(result)
    print("assets held:", (result.x > 1e-6).sum().item())
