"""Open sites and assign customers to them, when any five demands may be 30% off."""

import numpy as np
import torch

import torch_oco as oco


def instance(sites, customers):
    random = np.random.default_rng(0)
    distance = np.linalg.norm(random.random((customers, 1, 2)) - random.random((sites, 2)), axis=2)
    return distance, random.uniform(5, 35, customers), random.uniform(50, 150, sites)


def solve(sites=10, customers=50, **options):
    distance, demand, fixed = map(torch.tensor, instance(sites, customers))
    capacity = 3 * demand.sum() / sites

    def cost(x, u):
        return fixed @ x["open"] + (demand * (1 + 0.3 * u)) @ (distance * x["assigned"]).sum(1)

    def overload(x, u):
        return (demand * (1 + 0.3 * u)) @ x["assigned"] - capacity * x["open"]

    return oco.RobustProblem(
        x0={"open": torch.zeros(sites), "assigned": torch.zeros(customers, sites)},
        x_map={"open": oco.Box(0, 1), "assigned": oco.Orthant()},
        objective=oco.Uncertain(cost, over=oco.Budget(5), shape=(customers,)),
        constraints=[
            oco.Uncertain(overload, over=oco.Budget(5), shape=(customers,), shared=True),
            lambda x: x["assigned"] - x["open"],
        ],
        equalities=[lambda x: x["assigned"].sum(1) - 1],
    ).minimize(**options)


if __name__ == "__main__":
    result = solve()
    print(result)
    print("open:", result.x["open"])
