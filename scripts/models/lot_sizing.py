"""Stock stores now, and ship between them once demand is known (Bertsimas and de Ruiter)."""

import numpy as np
import torch

import torch_oco as oco


def distances(n):
    places = torch.tensor(10 * np.random.default_rng(0).random((n, 2)))
    return (places[:, None] - places).norm(dim=-1)


def solve(n=10, **options):
    distance = distances(n)

    def shipments(x, demand):
        return x["base"] + x["response"] @ demand

    def cost(x, demand):
        return 20 * x["stock"].sum() + (distance * shipments(x, demand)).sum()

    def shortage(x, demand):
        shipped = shipments(x, demand)
        return demand - (x["stock"] + shipped.sum(0) - shipped.sum(1))

    demands = {"over": oco.Box(0, 20), "shape": (n,), "where": [lambda d: d.sum() - 20 * n**0.5]}
    return oco.RobustProblem(
        x0={"stock": torch.zeros(n), "base": torch.zeros(n, n), "response": torch.zeros(n, n, n)},
        x_map={"stock": oco.Box(0, 20)},
        objective=oco.Uncertain(cost, **demands),
        constraints=[
            oco.Uncertain(shortage, shared=True, **demands),
            oco.Uncertain(lambda x, demand: -shipments(x, demand), shared=True, **demands),
        ],
    ).minimize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("stock:", result.x["stock"])
