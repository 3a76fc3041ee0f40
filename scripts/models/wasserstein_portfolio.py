"""Mean-CVaR weights for all distributions near 30 samples (Mohajerin Esfahani and Kuhn)."""

import numpy as np
import torch

import torch_oco as oco

random, assets = np.random.RandomState(1), np.arange(1, 11)
returns = 0.02 * random.normal(size=(30, 10)) + 0.03 * assets
returns = np.maximum(returns + 0.025 * assets * random.normal(size=(30, 10)), -1)


def pieces(x, z):
    gain, tau = z @ x["weights"], x["tau"]
    return torch.stack([10 * tau - gain, -40 * tau - 51 * gain], dim=1)


def solve(**options):
    return oco.RobustProblem(
        x0={"weights": torch.full((10,), 0.1), "tau": 0.0},
        x_map={"weights": oco.Simplex()},
        objective=oco.Wasserstein(pieces, returns, 0.01, norm=1, over=oco.Box(-1, torch.inf)),
    ).minimize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("weights:", result.x["weights"])
