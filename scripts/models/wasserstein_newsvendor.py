"""Order 100 units of two products, for all distributions of demand near 50 samples."""

import numpy as np
import torch

import torch_oco as oco

random = np.random.default_rng(0)
price = torch.tensor(1 + 4 * random.random(2))
top = 100 * random.random(2) + 20
demands = top * random.random((50, 2))
# Each product sells either its order or its demand, so the loss is the largest of four pieces.
sold_out = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]])


def pieces(orders, demand):
    return -(sold_out * orders + (1 - sold_out) * demand[:, None]) @ price


def solve(**options):
    return oco.RobustProblem(
        x0=torch.zeros(2),
        x_map=oco.Orthant(),
        objective=oco.Wasserstein(pieces, demands, 0.01 * top.min(), over=oco.Box(0, top)),
        equalities=[lambda orders: orders.sum() - 100],
    ).minimize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("orders:", result.x)
